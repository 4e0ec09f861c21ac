"""The field below the line's core, which Stokes V sees and the Hanle effect does not.

V's inner lobes form a few hundred km below the core, and its outer lobes lower still. Under a
uniform field that changes nothing. Over low loops both lobes see a field that is stronger than the
core's and hardly correlated with it, and the outer ones see more of it. A potential field decays
upwards over about its own size, so small loops hide far more below the core than large ones.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ctr_sbi.simulators.draws import Draws

# The share of Suns with low loops, and their mean strength at the height of the inner lobes over
# that of the resolved field in the core.
_LAYERED, _STRENGTH = 0.45, (0.1, 1.6)
# A factor on that for small and for large loops, and the sizes in arcsec between which it changes.
_STEEPNESS, _SMALL_AND_LARGE = (1.9, 0.9), (1.5, 6.0)
# For each unit of that, the lobes lose this share of the core's own patches.
_HIDDEN = 0.2
# How much stronger the loops are in the outer lobes, and the correlation between the two heights.
_DEEPER, _SAME_LOOPS = (1.5, 3.5), (0.6, 1.0)
# The share of Suns with loops so low that only the outer lobes see them, and their strength.
_BURIED, _BURIED_STRENGTH = 0.2, (1.0, 8.0)
# The scatter in ln of the core's field as the outer lobes see it.
_GRADIENT_SCATTER = 0.1
# The size of the loops over that of the patches above them.
SIZE = (0.5, 1.2)
# The rms of one component of an isotropic field with Rayleigh strengths, over their mean.
_COMPONENT = 0.65
_MOST_LOG_SCATTER = 0.7


class LowerLayer(NamedTuple):
    """Each is (S,). `strength` and `buried` are zero on a Sun without such loops."""

    strength: Tensor
    deeper: Tensor
    same_loops: Tensor
    gradient: Tensor
    buried: Tensor
    log_scatter: Tensor

    @staticmethod
    def draw(draws: Draws, size: Tensor) -> "LowerLayer":
        """`size` (S,) is that of the loops, in arcsec."""
        (small, large), (steep, shallow) = _SMALL_AND_LARGE, _STEEPNESS
        largeness = ((size / small).log() / math.log(large / small)).clamp(0, 1)
        steepness = steep + (shallow - steep) * largeness
        return LowerLayer(
            strength=draws.chance(_LAYERED) * draws.uniform(_STRENGTH) * steepness,
            deeper=draws.uniform(_DEEPER),
            same_loops=draws.uniform(_SAME_LOOPS),
            gradient=draws.normal(_GRADIENT_SCATTER).exp(),
            buried=draws.chance(_BURIED) * draws.log_uniform(_BURIED_STRENGTH),
            log_scatter=draws.uniform((0, _MOST_LOG_SCATTER)),
        )

    def rows(self, index: Tensor | slice) -> "LowerLayer":
        return LowerLayer(*(each[index] for each in self))

    def loops(self, fields: Tensor) -> Tensor:
        """(S, 2, ROWS, T): B_LOS of two independent sets of loops with a mean strength of 1, from
        three Gaussian fields."""
        scatter = self.log_scatter[:, None, None, None]
        return (fields[:, 2:] * scatter).sub_(scatter**2 / 2).exp_().mul_(_COMPONENT) * fields[
            :, :2
        ]

    def lobes(self, patchy: Tensor, smooth: Tensor, loops: Tensor) -> tuple[Tensor, Tensor]:
        """B_LOS in the inner and the outer lobes, each (S, T).

        `patchy` and `smooth` are the core's own parts, and `loops` is (S, 2, T).
        """
        strength, deeper, same, gradient, buried = (each[:, None] for each in self[:5])
        core = smooth + (1 - _HIDDEN * strength) * patchy
        own = torch.hypot(deeper * strength * (1 - same**2).sqrt(), buried)
        lowest = torch.addcmul(deeper * strength * same * loops[:, 0], own, loops[:, 1])
        return core + strength * loops[:, 0], gradient * core + lowest
