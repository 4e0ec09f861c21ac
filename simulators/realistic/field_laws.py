"""The law of the patchy magnetic field, which nobody knows: each Sun draws its own.

The paper's law is isotropic with Rayleigh strengths (Stepan et al. 2018, equation A4, whose
footnote suggests log-normal ones). Under every law here b gives the mean strength over the area.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ctr_sbi.simulators.draws import Draws, Range
from ctr_sbi.simulators.physics.hanle import Vector, to_observer_frame, unit_vector

# Shares are of the Suns that do not have the paper's law.
_LOG_NORMAL = 0.5
# Patches that cover a share of the area, and are so many times as strong as the rest.
_FILLING, _PATCH_RATIO, _SCATTER_IN_PATCHES = (0.04, 0.5), (3, 40), (0.1, 0.7)
_LEANING = 0.75
_NET_POLARITY, _NET_AZIMUTH = 0.35, 0.1
# The correlation between the Gaussian fields behind the strength and the intensity.
_LINKED, _LINK = 0.5, (0.2, 1.0)
# The strength is tabulated against a standard normal number.
_STEPS, _REACH = 256, 4.0


class Population(NamedTuple):
    """How far the laws stray from the paper's.

    Attributes:
        papers: The share of Suns with the paper's law.
        intermittent: The share of the others with strong patches.
        log_scatter: Of log-normal strengths.
        log_lean: |cos| of the inclination is raised to exp of this. Below 0 the field is upright.
    """

    papers: float
    intermittent: float
    log_scatter: Range
    log_lean: Range


POPULATIONS = {
    "wide": Population(0.24, 0.28, (0.25, 1.6), (-3.0, 2.2)),
    "narrow": Population(0.3, 0.25, (0.25, 1.35), (-2.2, 2.2)),
}


class FieldLaw(NamedTuple):
    """The laws of S Suns.

    Attributes:
        strengths: (S, steps), against a standard normal number. Their mean is 1.
        lean: (S,), the power of |cos| of the inclination. Above 1 is a canopy.
        downward: (S,), the share of the area whose field points into the Sun.
        azimuth: (S,), the middle of their range, and `azimuth_reach` its half-width.
        follows_light: (S,), how far the strength follows the intensity; `brightens` the reverse.
    """

    strengths: Tensor
    lean: Tensor
    downward: Tensor
    azimuth: Tensor
    azimuth_reach: Tensor
    follows_light: Tensor
    brightens: Tensor

    @staticmethod
    def draw(population: Population, draws: Draws) -> "FieldLaw":
        other = ~draws.chance(population.papers)
        log_lean = draws.uniform(population.log_lean) * (other & draws.chance(_LEANING))
        polarity = draws.uniform((-0.6, 0.6)) * (other & draws.chance(_NET_POLARITY))
        reach = draws.uniform((0.1, 1)).where(other & draws.chance(_NET_AZIMUTH), 1)
        link, follows = draws.uniform(_LINK) * (other & draws.chance(_LINKED)), draws.chance(0.6)
        return FieldLaw(
            strengths=_strengths(population, draws, other),
            lean=log_lean.exp(),
            downward=(0.5 + polarity).clamp(1e-4, 1 - 1e-4),
            azimuth=draws.uniform((0, 2 * math.pi)),
            azimuth_reach=math.pi * reach,
            follows_light=link * follows,
            brightens=link * ~follows,
        )

    def rows(self, index: Tensor | slice) -> "FieldLaw":
        return FieldLaw(*(each[index] for each in self))

    def linked(self, brightness: Tensor, strength: Tensor) -> tuple[Tensor, Tensor]:
        """Two independent standard normal fields (S, ROWS, T), now correlated, still standard."""
        forward, backward = self.follows_light[:, None, None], self.brightens[:, None, None]
        return (
            (brightness * (1 - backward**2).sqrt()).addcmul_(backward, strength),
            (strength * (1 - forward**2).sqrt()).addcmul_(forward, brightness),
        )

    def strength(self, gaussian: Tensor) -> Tensor:
        """B over its mean, for standard normal numbers (S, ROWS, T)."""
        step = (_STEPS / 2 * (1 + gaussian / _REACH)).clamp_(0, _STEPS - 1).long()
        return self.strengths.gather(1, step.flatten(1)).view(gaussian.shape)

    def direction(self, level: Tensor, turn: Tensor, mu: Tensor) -> Vector:
        """In the observer's frame, from numbers that are uniform on (0, 1) and on (-1, 1)."""
        lean, downward, middle, half_width = (
            each[:, None, None]
            for each in (self.lean, self.downward, self.azimuth, self.azimuth_reach)
        )
        signed = level - downward
        # Uniform on (0, 1) in either polarity.
        steepness = torch.maximum(signed * (1 / (1 - downward)), signed * (-1 / downward))
        cosine = steepness.clamp_(1e-6, 1).log_().mul_(lean).exp_().mul_(signed.sign_())
        return to_observer_frame(unit_vector(cosine, (turn * half_width).add_(middle)), mu)


def _strengths(population: Population, draws: Draws, other: Tensor) -> Tensor:
    """(S, steps): Rayleigh, log-normal or intermittent, at each quantile of a normal number z."""
    edges = torch.linspace(-_REACH, _REACH, _STEPS + 1, device=other.device)
    z, mass = (edges[1:, None] + edges[:-1, None]) / 2, torch.special.ndtr(edges).diff()
    above, kind = torch.special.ndtr(-z), draws.uniform()
    rayleigh = (-above.log()).sqrt()
    log_normal = (draws.uniform(population.log_scatter) * z).exp()
    patchy = draws.log_uniform(_PATCH_RATIO).where(above < draws.log_uniform(_FILLING), 1)
    patchy = patchy * (draws.uniform(_SCATTER_IN_PATCHES) * z).exp()
    table = log_normal.where(other & (kind < _LOG_NORMAL), rayleigh)
    table = patchy.where(other & (kind > 1 - population.intermittent), table)
    return (table / (mass / mass.sum() @ table)).T.contiguous()
