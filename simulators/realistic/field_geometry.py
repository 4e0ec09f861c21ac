"""The geometry of the magnetic field: the sum of a patchy, an ordered and a tangled part.

- The patchy part changes from place to place, by a `FieldLaw`.
- The ordered part is one vector over the whole slit, as in a canopy or a coronal hole.
- The tangled part turns within the pixel and along the ray. It cancels in Stokes V, and only the
  Hanle effect feels it.

Whatever the mixture, b gives the mean strength of the sum.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ctr_sbi.simulators.draws import Draws
from ctr_sbi.simulators.physics.hanle import Vector, to_observer_frame, unit_vector
from ctr_sbi.simulators.protocol import GEOMETRIES
from ctr_sbi.simulators.realistic.field_laws import FieldLaw

# The shares of Suns of each geometry: the prior behind geometry="any".
SHARES = {"patchy": 0.44, "ordered": 0.24, "tangled": 0.32}
# Without Suns that have no other part, a network never learns that a silent V proves nothing.
_PURELY_TANGLED = 0.42
# The other parts against the leading one: of a tangled field, and of an ordered one.
_RESOLVED_PART, _DISORDER = (0.03, 1.3), (0.04, 0.7)
# How often the third part is there too.
_THIRD_PART = 0.25
# An ordered field is isotropic, but for these shares near the vertical and near the horizontal.
_UPRIGHT, _LEVEL = 0.22, 0.22
# Where the mean field is so many times that of the slit's median pixel, the excess is a plage or a
# spot: on this share of the Suns it has one polarity, and a cosine of inclination in this range.
_SPOT_CONTRAST, _UNIPOLAR, _SPOT_COSINE = 3.0, 0.6, (0.6, 1.0)
_QUADRATURE_POINTS = 256


class FieldGeometry(NamedTuple):
    """The geometries of S Suns.

    Attributes:
        kind: (S,), the number of each in GEOMETRIES.
        patchy: (S,), the mean strength of that part over that of the sum; likewise `ordered` and
            `tangled`.
        axis: (S, 3), the ordered part's direction about the local vertical.
        unevenness: (S,), how far the strength of the other parts follows the patchy one's.
        unipolar: (S,), whether its strongest places point along `spot_axis` (S, 3).
    """

    kind: Tensor
    patchy: Tensor
    ordered: Tensor
    tangled: Tensor
    axis: Tensor
    unevenness: Tensor
    unipolar: Tensor
    spot_axis: Tensor

    @staticmethod
    def draw(law: FieldLaw, draws: Draws, stated: Tensor | None = None) -> "FieldGeometry":
        """`stated` (S,) is the kind of each. By default it is drawn by SHARES."""
        chosen = draws.uniform()
        edges = chosen.new_tensor([SHARES[name] for name in GEOMETRIES]).cumsum(0)[:-1]
        kind = torch.bucketize(chosen, edges) if stated is None else stated
        is_ordered, is_tangled = (kind == GEOMETRIES.index(x) for x in ("ordered", "tangled"))
        resolved = draws.log_uniform(_RESOLVED_PART).maximum(draws.uniform((-1, _RESOLVED_PART[1])))
        resolved = resolved * ~draws.chance(_PURELY_TANGLED)
        third = draws.chance(_THIRD_PART) * draws.uniform((0, _DISORDER[1]))
        patchy = resolved.where(is_tangled, draws.log_uniform(_DISORDER).where(is_ordered, 1))
        lean, cosine = draws.uniform(), draws.uniform()
        cosine = (1 - 0.1 * cosine).where(lean < _UPRIGHT, cosine)
        cosine = (0.2 * cosine).where(lean > 1 - _LEVEL, cosine)
        geometry = FieldGeometry(
            kind,
            patchy,
            ordered=is_ordered + is_tangled * third * resolved,
            tangled=is_tangled + is_ordered * third,
            axis=_axis(cosine, draws),
            unevenness=draws.uniform((-0.5, 1)).clamp_min(0),
            unipolar=draws.chance(_UNIPOLAR),
            spot_axis=_axis(draws.uniform(_SPOT_COSINE), draws),
        )
        mean = geometry.mean_strength(law)
        parts = {name: getattr(geometry, name) / mean for name in GEOMETRIES}
        return geometry._replace(**parts)

    @property
    def inclination(self) -> Tensor:
        """Of the ordered part, in degrees from the vertical. Its polarity does not count."""
        return self.axis[:, 2].abs().acos().rad2deg()

    def rows(self, index: Tensor | slice) -> "FieldGeometry":
        return FieldGeometry(*(each[index] for each in self))

    def spot_share(self, mean_field: Tensor) -> Tensor:
        """(S, N): the share of each pixel's area that belongs to a plage or a spot."""
        quiet = mean_field.sort(1).values[:, mean_field.shape[1] // 2, None]
        excess = 1 - _SPOT_CONTRAST * quiet / mean_field.clamp_min(1e-12)
        return excess.clamp_min(0) * self.unipolar[:, None]

    def summed(
        self, direction: Vector, strength: Tensor, tangle: Vector, mu: Tensor
    ) -> tuple[Vector, Tensor, Tensor]:
        """The field of each facet in the observer's frame, over the mean strength; and the patchy
        and the ordered part of it towards the observer.

        `direction` and `strength` are the patchy law's, and `tangle` is isotropic.
        """
        patchy, ordered, tangled, uneven = (
            each[:, None, None]
            for each in (self.patchy, self.ordered, self.tangled, self.unevenness)
        )
        axis = _seen(ordered * self.axis[:, :, None], mu)
        others, own = (strength * uneven).add_(1 - uneven), strength * patchy
        x, y, z = (
            along.addcmul(tangled, turning).mul_(others).addcmul_(own, patch)
            for along, turning, patch in zip(axis, tangle, direction, strict=True)
        )
        return (x, y, z), own.mul_(direction[2]), others.mul_(axis[2])

    def spot_direction(self, mu: Tensor) -> Vector:
        return _seen(self.spot_axis[:, :, None], mu)

    def mean_strength(self, law: FieldLaw) -> Tensor:
        """(S,), of the sum over the area.

        The law's rare strong patches would make a plain mean noisy. So the points give only how
        much the parts cancel, and the parts' own means are known.
        """
        points = _quadrature(self.kind.device).expand(-1, len(self.kind), 1, -1)
        level, turn, height, azimuth, size = points
        overhead, strength = torch.ones_like(level), law.strength(torch.special.ndtri(size))
        tangle = unit_vector(2 * height - 1, 2 * math.pi * azimuth)
        field, _, _ = self.summed(
            law.direction(level, 2 * turn - 1, overhead), strength, tangle, overhead
        )
        sampled, others = strength.mean((1, 2)), self.ordered + self.tangled
        aligned = self.patchy * sampled + others * (1 + self.unevenness * (sampled - 1))
        return length(field).mean((1, 2)) / aligned * (self.patchy + others)


def length(vector: Vector) -> Tensor:
    x, y, z = vector
    return (x * x).addcmul_(y, y).addcmul_(z, z).sqrt_().clamp_min_(1e-12)


def _seen(vector: Tensor, mu: Tensor) -> Vector:
    """(S, 3, 1) about the local vertical, in the observer's frame at each mu (S, 1, T)."""
    x, y, z = vector[..., None].unbind(1)
    return to_observer_frame((x, y, z), mu)


def _axis(cosine: Tensor, draws: Draws) -> Tensor:
    """(S, 3), of either polarity and any azimuth."""
    return torch.stack(
        unit_vector(cosine * draws.normal().sign(), draws.uniform((0, 2 * math.pi))), 1
    )


@functools.lru_cache(2)
def _quadrature(device: torch.device) -> Tensor:
    points = torch.quasirandom.SobolEngine(5, scramble=True, seed=0).draw(_QUADRATURE_POINTS)
    return points.float().clamp(1e-6, 1 - 1e-6).T[:, None, None].contiguous().to(device)
