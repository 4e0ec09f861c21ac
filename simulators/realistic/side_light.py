"""Light from the side, which polarizes the core of a line without any field.

The CTR's radiation field is symmetric about a facet's normal, so its only anisotropy is J^2_0. Any
symmetry breaking adds the other components of J^2_Q, in which Q and U are linear. In Cartesian form
J^2_Q is a symmetric, traceless tensor. Here it is a sum of dyads, each a J^2_0 about an axis of its
own, and each passes through the Hanle effect as the CTR's own does:

- A random part, of zero mean, stands for patches of brightness and gradients of velocity (Stepan
  et al. 2015, arXiv:1501.06382; Jaume Bestard et al. 2021, arXiv:2101.04421).
- A mean part stands for the neighbouring slopes. They shine on a facet from near the horizon and
  near its own plane, and most of all from the side that it faces.

Sizes are in units of the root mean square of the line's own anisotropy.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ctr_sbi.simulators.draws import Draws
from ctr_sbi.simulators.physics.hanle import Vector, scatter, sine, unit_vector

# The share of Suns that are three-dimensional. The others are lit and seen as the paper's are.
THREE_DIMENSIONAL = 0.62
# The share of those that have each part.
_PRESENT = 0.88
# In Lyman-alpha the random part runs from below CLASP's 0.1 % to above a 3D model's 1 %.
_RANDOM_SIZE, _MOST_MEAN_SIZE = (0.08, 2.3), 2.4
# True 3D transfer can give a still brighter mean part: the share of such Suns, and its size.
_BRIGHT, _MOST_BRIGHT_SIZE = 0.25, 4.5
# The scatter in ln of each dyad of the mean part.
_SHAPE_SCATTER = 0.3


def largest(bright: bool) -> float:
    """Hardly any pixel has more light from the side than this."""
    return 2 * _RANDOM_SIZE[1] + (_MOST_BRIGHT_SIZE if bright else _MOST_MEAN_SIZE)


class SideLight(NamedTuple):
    """The size of each dyad on S Suns. That about the `normal` adds to the line's own curve."""

    random: Tensor
    vertical: Tensor
    facing: Tensor
    normal: Tensor

    @staticmethod
    def draw(
        a: Tensor, three_dimensional: Tensor, draws: Draws, *, bright: bool = False
    ) -> "SideLight":
        """With `bright`, some Suns have a mean part above the usual range."""
        mean = draws.uniform((0, _MOST_MEAN_SIZE))
        if bright:
            brighter = draws.uniform((_MOST_MEAN_SIZE, _MOST_BRIGHT_SIZE))
            mean = brighter.where(draws.chance(_BRIGHT), mean)
        mean = mean * (three_dimensional & draws.chance(_PRESENT))
        random = draws.log_uniform(_RANDOM_SIZE) * (three_dimensional & draws.chance(_PRESENT))
        # From light that knows only the horizon, at 0, to light that follows each facet's tilt.
        following = draws.uniform((-0.5, 2)).clamp(0, 1)
        return SideLight(
            random=random * draws.normal().sign(),
            vertical=-mean * roughness(a) * (1 - 0.6 * following),
            facing=0.55 * mean * following * draws.normal(_SHAPE_SCATTER).exp(),
            normal=-0.75 * mean * roughness(a) * following * draws.normal(_SHAPE_SCATTER).exp(),
        )


def roughness(a: Tensor) -> Tensor:
    """The root mean square of the sine of the tilt, under the CTR law (equation A3)."""
    return (2 / (3 + a.abs())).where(a >= 0, 1 - 2 / ((2 + a.abs()) * (3 + a.abs()))).sqrt()


def random_dyad(level: Tensor, turn: Tensor) -> Vector:
    """An isotropic axis, from numbers that are uniform on (0, 1) and (-1, 1)."""
    return unit_vector(2 * level - 1, torch.pi * turn)


def polarizations(
    normal: Vector,
    mu: Tensor,
    random: tuple[Vector, Tensor],
    field: tuple[Vector, Tensor],
    intensity: Tensor,
) -> list[tuple[Tensor, Tensor]]:
    """Stokes Q and U of the random, the vertical and the facing dyad, each for a size of 1.

    `random` is an axis and a weight, and `field` a direction and B / B_H. The facing dyad is
    horizontal, points where the facet does, and grows with the sine of its tilt.
    """
    vertical = (0 * mu, sine(mu), mu)
    upright = vertical[1] * normal[1] + mu * normal[2]
    facing = (normal[0], normal[1] - upright * vertical[1], normal[2] - upright * mu)
    tilt = sine(upright).clamp_min(1e-4)
    return [
        scatter(random[0], *field, intensity * random[1]),
        scatter(vertical, *field, intensity),
        # The vector's length is the sine, and a dyad holds its square.
        scatter(facing, *field, intensity / tilt),
    ]
