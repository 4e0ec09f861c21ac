"""Could all that B_LOS shows have leaked in from the other Stokes parameters?

The Sun's own field has a pattern that none of the others has. But a short or noisy slit shows so
little of it that Q and U may fit it by chance, and the Hanle effect ties U to the field as well.
So a fit counts only if hardly any replicate has one as good.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctr_sbi.observing.slit import Slit
from ctr_sbi.posterior.prediction import Prediction

_BLOCK, _FEWEST_BLOCKS = 4, 8
# A cause explains B_LOS if it leaves at most this share of its excess, and that is only noise.
_MOST_LEFT, _NOISE_DEVIATIONS, _NOISE_ERROR = 0.15, 3.0, 0.15
# In chi squared: the least that Q and U must explain beyond a constant and the intensity.
_CLEAR_GAIN = 25.0
# The share of the replicates that may look as much like crosstalk.
_BY_CHANCE = 0.015


class _Misfits(NamedTuple):
    """Chi squared of B_LOS beyond its expectation, in so many `blocks` of pixels.

    It is taken about zero (`excess`), about a level that follows I, and about Q and U too.
    `unexplained` is the last before any allowance for the noise of Q and U.
    """

    excess: float
    level: float
    leaked: float
    unexplained: float
    blocks: float

    @property
    def noise(self) -> float:
        return _NOISE_DEVIATIONS * math.sqrt(2 * self.blocks) + _NOISE_ERROR * self.blocks

    @property
    def allowed(self) -> float:
        """What a cause may leave. Where there is nothing to explain, none can."""
        return min(self.noise, _MOST_LEFT * self.excess) if self.excess > self.noise else -math.inf

    @property
    def leaks(self) -> bool:
        return self.leaked < self.allowed < self.level and self.level - self.leaked > _CLEAR_GAIN

    @property
    def share_left(self) -> float:
        return (self.unexplained + self.blocks) / (self.level + self.blocks)


def is_level(slits: Sequence[Slit]) -> bool:
    """Whether B_LOS is the same in every pixel, or follows the intensity."""
    found = _summed([_observed(x) for x in slits if _can_tell(x)])
    return found.level < found.allowed


def copies_intensity(slits: Sequence[Slit]) -> bool:
    """Whether B_LOS is a multiple of the intensity, and clearly more so than a constant."""
    lit = [x for x in slits if _can_tell(x) and x.intensity is not None]
    constant = sum(_left_by(x, torch.ones(len(x))) for x in lit)
    copy = sum(_left_by(x, x.intensity) for x in lit if x.intensity is not None)
    return copy < _summed([_observed(x) for x in lit]).allowed and constant - copy > _CLEAR_GAIN


def is_one_vector(slits: Sequence[Slit]) -> bool:
    """Whether B_LOS runs with mu as the projection of a uniform field does."""
    told = [x for x in slits if _can_tell(x)]
    left = sum(_left_by(x, x.mu, (1 - x.mu**2).sqrt()) for x in told)
    return left < _summed([_observed(x) for x in told]).noise


def is_crosstalk(slits: Sequence[Slit], predictions: Sequence[Prediction]) -> bool:
    if not (observed := _summed([_observed(x) for x in slits if _can_tell(x)])).leaks:
        return False
    each = [_replicated(x.enlarged()) for x in predictions if _can_tell(x.slit)]
    replicates = [_summed(x) for x in zip(*each, strict=False)]
    alike = sum(x.leaks and x.share_left <= observed.share_left for x in replicates)
    return alike <= _BY_CHANCE * len(replicates)


def outer_lobes_show_a_field(slits: Sequence[Slit]) -> bool:
    """Whether they have a pattern that neither Q, U nor the intensity explains."""
    both = (x for x in slits if _can_tell(x) and x.b_los_outer is not None)
    found = _summed([_observed(x, "b_los_outer") for x in both])
    return found.leaked > found.noise


def _can_tell(slit: Slit) -> bool:
    return slit.b_los is not None and len(slit) >= _BLOCK * _FEWEST_BLOCKS


def _summed(misfits: Sequence[_Misfits]) -> _Misfits:
    return _Misfits(*np.reshape(misfits, (-1, len(_Misfits._fields))).sum(0))


def _observed(slit: Slit, lobe: str = "b_los") -> _Misfits:
    light = [] if slit.intensity is None else [slit.intensity / slit.intensity.mean()]
    rows = (getattr(slit, lobe), slit.q, slit.u, *light)
    return _misfits(slit, np.array([np.asarray(x) for x in rows]), lobe)


def _replicated(prediction: Prediction) -> list[_Misfits]:
    light = [x for name, x in prediction.channels.items() if name == "intensity"]
    rows = np.stack([x.numpy() for x in (prediction.channels["b_los"], *prediction.values, *light)])
    return [_misfits(prediction.slit, each) for each in rows.swapaxes(0, 1)[1:]]


def _blocks(slit: Slit, lobe: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The block of each pixel and its weight, and the total weight of each block."""
    place = slit.mu if slit.position is None else slit.position
    block = place.numpy().argsort().argsort() // _BLOCK
    weight = np.asarray(getattr(slit, f"{lobe}_sigma")) ** -2
    return block, weight, np.bincount(block, weight)


def _left_by(slit: Slit, *patterns: Tensor) -> float:
    """Chi squared of B_LOS beyond its expectation, about the best sum of these."""
    block, weight, total = _blocks(slit, "b_los")
    rows = (np.bincount(block, weight * np.asarray(x)) for x in (slit.b_los, *patterns))
    field, *terms = (x / total**0.5 for x in rows)
    gains, _, rank, _ = np.linalg.lstsq(np.stack(terms, 1), field)
    return float(((field - gains @ np.stack(terms)) ** 2).sum()) - (len(field) - int(rank))


def _misfits(slit: Slit, rows: np.ndarray, lobe: str = "b_los") -> _Misfits:
    """`rows` are B_LOS, q, u and perhaps the intensity, on the pixels of this slit."""
    block, weight, total = _blocks(slit, lobe)
    field, *causes = (np.bincount(block, weight * x) / total for x in rows)
    noise_of_q = np.bincount(block, (weight * slit.sigma.numpy()) ** 2) / total**2
    misfits = [float(total @ field**2) - len(field)]
    level = [np.ones(len(field)), *causes[2:]]
    for terms in map(np.stack, (level, level + causes[:2])):
        gains = np.linalg.lstsq((terms * total**0.5).T, field * total**0.5)[0]
        variance = 1 / total + (gains[len(level) :] ** 2).sum() * noise_of_q
        left, freedom = (field - gains @ terms) ** 2, len(field) - len(terms)
        misfits.append(float((left / variance).sum()) - freedom)
    return _Misfits._make([*misfits, float(left @ total) - freedom, len(field)])
