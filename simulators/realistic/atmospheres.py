"""A family of centre-to-limb curves that is wider than a line's five FAL atmospheres.

A curve is a random mixture of the five, plus random smooth terms. The polarization is linear in
the anisotropy, so every curve is kept as a few coefficients on one basis: a simulated Sun can
then be seen in any line and atmosphere at the cost of a small matrix product.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ctr_sbi.simulators.draws import normal, uniform
from ctr_sbi.simulators.physics.line import ATMOSPHERES, LINES, Line, line_strength

BASIS_CURVES = 7
_STEPS = 512
# The larger, the more often an atmosphere dominates the mixture. FAL-C is the average quiet Sun,
# and FAL-X only its cool component.
_CONCENTRATION = (0.35, 0.5, 0.35, 0.35, 0.3)
# Of the constant and the slope, against the anisotropy's root mean square. Complete in place of
# partial redistribution changes it by 15 % in Lyman-alpha and by 35 % in Ca I.
_SHAPE_SCATTER = {"ly-alpha": 0.09, "mg-ii-k": 0.15, "ca-i-4227": 0.2}
# A factor on that scatter, mostly near its lower end. Several slits measure the shape of the mean
# Q/I so well that the rare, very different curves decide whether their intervals hold.
_SCATTER_FACTOR = (0.75, 2.0)
# Most tables end at mu = 0.05, so the signal of an edge-on facet is the least certain of all.
_LIMB_SCATTER, _LIMB_WIDTH = 0.4, 0.03


class Atmospheres:
    """The families of some lines. A line of the user's own varies about its one curve.

    Attributes:
        strengths: (lines,), the root mean square of each line's anisotropy over Lyman-alpha's.
        sizes: (lines,), that root mean square in percent.
        constant: (BASIS_CURVES,), the curve that is 1 at every angle.
        largest_polarization: (lines,), in percent. Hardly any curve of a family goes beyond it.
    """

    def __init__(self, lines: Sequence[Line]) -> None:
        mu = (torch.arange(_STEPS, dtype=torch.float64) + 0.5) / _STEPS
        curves = torch.stack([_five_curves(line, mu) for line in lines])
        sizes = torch.stack([_rms(line.curve.anisotropy(mu)) for line in lines])
        self.strengths = torch.tensor([line_strength(line) for line in lines])
        x = 2 * mu - 1
        limb = _LIMB_SCATTER * (-mu / _LIMB_WIDTH).exp()
        terms = torch.stack([x**0, math.sqrt(3) * x, math.sqrt(5) / 4 * (3 * x**2 - 1), limb])
        spanned = torch.cat([(curves / sizes[:, None, None]).flatten(0, 1), terms])
        basis = torch.linalg.svd(spanned, full_matrices=False).Vh[:BASIS_CURVES].T
        widest = max(_SHAPE_SCATTER.values())
        scatter = [[_SHAPE_SCATTER.get(line.name, widest)] * 3 + [1] for line in lines]
        spread = sizes[:, None] * sizes.new_tensor(scatter)
        highest = curves.abs().amax((1, 2)) + 4 * math.sqrt(5) * spread[:, 0]
        self.largest_polarization = highest / math.sqrt(8)
        self.sizes, self.constant = sizes.float(), basis.sum(0).float()
        self._basis = basis.float().contiguous()
        self._curves = (curves @ basis).float()
        self._terms = (spread[..., None] * (terms @ basis)).float()

    def basis(self, mu: Tensor) -> Tensor:
        """(...) -> (..., BASIS_CURVES), at the angle under which each facet is seen."""
        step = (mu * _STEPS).int().clamp_(0, _STEPS - 1)
        return self._basis.to(mu).index_select(0, step.flatten()).view(*mu.shape, -1)

    def summed_on_basis(self, mu: Tensor, *weights: Tensor) -> list[Tensor]:
        """For each of the weights, its sum over the rows times the basis.

        All arguments are (S, rows, T), and each result is (S, T, BASIS_CURVES).
        """
        slits, rows, _ = mu.shape
        step = (mu * _STEPS).int().clamp_(0, _STEPS - 1).mT.reshape(-1, rows)
        # torch's fused look-up and weighted sum.
        sums = (
            torch.nn.functional.embedding_bag(
                step, self._basis.to(mu), mode="sum", per_sample_weights=each.mT.reshape(-1, rows)
            )
            for each in weights
        )
        return [each.view(slits, -1, BASIS_CURVES) for each in sums]

    def draw(self, line: Tensor, generator: torch.Generator) -> Tensor:
        """(S, BASIS_CURVES): a random J20/J00 in percent for each number of a line, (S,)."""
        first, second = uniform(generator, 2, len(line), 1, len(ATMOSPHERES), within=(1e-6, 0.999))
        # Close to a Dirichlet law, for which torch takes no generator.
        weights = -first.log() * second ** (1 / second.new_tensor(_CONCENTRATION))
        mixture = weights / weights.sum(-1, keepdim=True) @ self._curves.to(weights)[line]
        terms = self._terms.to(weights)[line]
        least, most = _SCATTER_FACTOR
        factor = least + (most - least) * uniform(generator, len(line), 1, 1) ** 3
        return (mixture + factor * normal(generator, len(line), 1, terms.shape[1]) @ terms)[:, 0]


def _five_curves(line: Line, mu: Tensor) -> Tensor:
    shipped = line.name in LINES and line.atmosphere in ATMOSPHERES
    members = [Line.named(line.name, name) if shipped else line for name in ATMOSPHERES]
    return torch.stack([member.curve.anisotropy(mu) for member in members])


def _rms(values: Tensor) -> Tensor:
    return values.square().mean().sqrt()
