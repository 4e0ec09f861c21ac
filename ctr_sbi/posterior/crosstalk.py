"""Could all that B_LOS shows have leaked in from the other Stokes parameters?"""

import math
from collections.abc import Sequence

import numpy as np

from ctr_sbi.observing.slit import Slit
from ctr_sbi.support.findings import CAUTION, GRAVE, Finding

_BLOCK, _FEWEST_BLOCKS = 4, 8
# A cause explains B_LOS if it leaves at most this share of its excess, and that is only noise.
_MOST_LEFT, _NOISE_DEVIATIONS, _NOISE_ERROR = 0.15, 3.0, 0.15
# In chi squared: the least that Q and U must explain beyond a constant and the intensity.
_CLEAR_GAIN = 25.0


def crosstalk(slits: Sequence[Slit]) -> list[Finding]:
    """For a detection. The Sun's own field has a pattern that none of the others has."""
    fits = [_misfits(x) for x in slits if x.b_los is not None and len(x) >= _BLOCK * _FEWEST_BLOCKS]
    if not fits:
        return []
    (excess, level, leaked), blocks = np.sum([x for x, _ in fits], 0), sum(n for _, n in fits)
    noise = _NOISE_DEVIATIONS * math.sqrt(2 * blocks) + _NOISE_ERROR * blocks
    allowed = min(noise, _MOST_LEFT * excess)
    if excess > noise and leaked < allowed < level and level - leaked > _CLEAR_GAIN:
        text = (
            "B_LOS is a copy of Q/I or U/I, plus noise. That is crosstalk and no "
            "field: correct V for it, or leave V out."
        )
        return [Finding("crosstalk", GRAVE, text)]
    if excess > noise and level < allowed:
        text = (
            "B_LOS is the same in every pixel, or follows the intensity, so the detection rests "
            "on its zero level. An unresolved field of one polarity looks so, but so does "
            "crosstalk: check V's zero level."
        )
        return [Finding("zero-level", CAUTION, text)]
    return []


def _misfits(slit: Slit) -> tuple[list[float], int]:
    """Chi squared beyond its expectation: about zero, a level that follows I, and Q and U too."""
    assert slit.b_los is not None and slit.b_los_sigma is not None
    place = slit.mu if slit.position is None else slit.position
    block, weight = place.numpy().argsort().argsort() // _BLOCK, slit.b_los_sigma.numpy() ** -2
    total = np.bincount(block, weight)
    light = [] if slit.intensity is None else [slit.intensity / slit.intensity.mean()]
    field, *causes = (
        np.bincount(block, weight * x.numpy()) / total for x in (slit.b_los, slit.q, slit.u, *light)
    )
    noise_of_q = np.bincount(block, (weight * slit.sigma.numpy()) ** 2) / total**2
    misfits = [float(total @ field**2) - len(field)]
    level = [np.ones(len(field)), *causes[2:]]
    for terms in map(np.stack, (level, level + causes[:2])):
        gains = np.linalg.lstsq((terms * total**0.5).T, field * total**0.5)[0]
        variance = 1 / total + (gains[len(level) :] ** 2).sum() * noise_of_q
        misfits.append(
            float(((field - gains @ terms) ** 2 / variance).sum()) - len(field) + len(terms)
        )
    return misfits, len(field)
