"""Faults in one step's V that it hides when taken alone, and that its neighbours show.

An offset passes for an ordered field, and a little too much noise for a fine one.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ctr_sbi.observing.slit import Slit
from ctr_sbi.posterior.check_statistics import roughness
from ctr_sbi.simulators.realistic.detector import FIELD_OFFSET_SCATTER
from ctr_sbi.support.findings import GRAVE, Finding

# So many neighbours, within so many arcsec, of slits with at least so many pixels.
_NEIGHBOURS, _NEAR, _FEWEST_PIXELS = 4, 30.0, 16
# In standard deviations: how far a step's zero level and its noise may lie from theirs.
_LEVEL_JUMP, _NOISE_JUMP = 5.0, 4.0
# Noise is as rough in the fifth difference as in the first. A blurred Sun is far smoother.
_WHITE = 0.85


def unlike_neighbours(slits: Sequence[Slit]) -> Iterator[tuple[int, Finding]]:
    """The number of each slit whose zero level or noise of B_LOS stands out, with the reason."""
    with_v = {n: x for n, x in enumerate(slits) if x.b_los is not None and len(x) >= _FEWEST_PIXELS}
    if len(with_v) <= _NEIGHBOURS:
        return
    levels, coarse, fine = np.array(list(map(_figures, with_v.values()))).T
    places = np.array(list(map(_place, with_v.values())))
    for row, (number, slit) in enumerate(with_v.items()):
        others = np.abs(np.arange(len(levels)) - row).argsort(stable=True)[1 : 1 + _NEIGHBOURS]
        if np.abs(places[others] - places[row]).max() > _NEAR:
            continue
        if jump := _jump(levels, row, others, _LEVEL_JUMP, 2**0.5 * FIELD_OFFSET_SCATTER):
            text = (
                f"Its B_LOS lies {jump:+.0f} G from that of its neighbours along its whole length. "
                "Check V's zero level, and its crosstalk from I."
            )
            yield number, Finding("zero-level-jump", GRAVE, text)
        # That is the scatter of ln of the roughness for noise alone.
        excess = _jump(np.log(coarse), row, others, _NOISE_JUMP, 1.05 / len(slit) ** 0.5)
        if excess > 0 and fine[row] > _WHITE * coarse[row] and _is_blurred(slit):
            text = (
                f"Against its stated noise, its B_LOS scatters {np.exp(excess):.2g} times as much "
                "as that of its neighbours. Check b_los_sigma."
            )
            yield number, Finding("noise-jump", GRAVE, text)


def _jump(values: np.ndarray, row: int, others: np.ndarray, most: float, least: float) -> float:
    """From the neighbours, if it is more than `most` times the usual step, and otherwise 0."""
    usual = max(1.05 * np.median(np.abs(np.diff(np.delete(values, row)))), least)
    jump = values[row] - np.median(values[others])
    # It must differ from both of its nearest too, or it may lie at the edge of a plage.
    nearest = np.abs(values[row] - values[others[:2]]).min()
    return float(jump) if abs(jump) > most * usual and nearest > abs(jump) / 2 else 0


def _figures(slit: Slit) -> list[float]:
    """Its median B_LOS, and the roughness of that in the first and in the fifth difference."""
    assert slit.b_los is not None and slit.b_los_sigma is not None
    order = (slit.mu if slit.position is None else slit.position).argsort(stable=True)
    values, noise = slit.b_los[order].float(), slit.b_los_sigma[order].float()
    rough = (max(float(roughness(values, noise, n)), 1e-6) for n in (1, 5))
    return [float(values.median()), *rough]


def _is_blurred(slit: Slit) -> bool:
    """Whether the PSF spans enough pixels to tell the Sun from noise."""
    if slit.position is None or not slit.psf_fwhm:
        return False
    return slit.psf_fwhm > 1.5 * float(slit.position.sort().values.diff().median())


def _place(slit: Slit) -> complex:
    """Slits that state none are taken to be the neighbours that their order makes them."""
    if slit.solar_x is None or slit.solar_y is None:
        return 0j
    return complex(slit.solar_x.mean(), slit.solar_y.mean())
