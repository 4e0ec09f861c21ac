"""The photon noise of spectra, from their own scatter.

The variance of Q/I in one sample is c / I, with one factor c for each pixel. Fourth differences
between neighbouring samples remove the smooth signal, however strongly the wings are polarized,
and leave c.
"""

import numpy as np

_DIFFERENCE = np.array([1, -4, 6, -4, 1])
# A sample fainter than this share of the core is left out: its ratio is no longer Gaussian.
_FAINTEST = 0.1
# The signal shows where a profile is sharp, so differences beyond this many sigma are left out.
_CLIP = 3.2
_SHARP = 0.1
# What remains of a Gaussian's variance after that.
_CLIPPED_VARIANCE = 0.985
# Neighbouring differences overlap, so this many of them count as one.
_OVERLAP = 2.6
_MEDIAN_OF_SQUARE = 0.455


def squared_differences(ratios: np.ndarray, intensity: np.ndarray, core: np.ndarray) -> np.ndarray:
    """(pixels, many), each an estimate of c or NaN, from Q/I and U/I (2, pixels, samples)."""
    inverse = np.where(intensity > _FAINTEST * core[:, None], 1 / intensity, np.nan)
    if intensity.shape[1] < len(_DIFFERENCE):
        return np.full((len(core), 1), np.nan)
    windows = np.lib.stride_tricks.sliding_window_view(inverse, len(_DIFFERENCE), 1)
    return np.hstack(np.diff(ratios, 4) ** 2 / (windows @ _DIFFERENCE**2))


def clipped_mean(squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """c of each pixel, and the number of independent differences behind it."""
    factor = 2 * np.nanmedian(squares, 1) / _MEDIAN_OF_SQUARE
    for _ in range(6):
        relative = squares / factor[:, None]
        known = np.isfinite(relative)
        # A sharp feature also shows as a sample whose differences are too large along the slit.
        pixels = known.sum(0)
        excess = np.where(known, relative.clip(max=_CLIP**2), 0).sum(0) / pixels - 1
        kept = (relative <= _CLIP**2) & (excess < _SHARP + _CLIP * np.sqrt(2 / pixels))
        factor = np.where(kept, squares, 0).sum(1) / kept.sum(1) / _CLIPPED_VARIANCE
    return factor, kept.sum(1) / _OVERLAP


def pooled(factor: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each c drawn towards the slit's own, as far as their differences are only chance."""
    known = np.isfinite(factor) & (factor > 0)
    if known.sum() < 2:
        return factor
    chance = 2 / counts
    # The logarithm of a mean of squares is low by half its variance.
    logs = np.log(factor) + chance / 2
    common = logs[known].mean()
    real = max(logs[known].var(ddof=1) - chance[known].mean(), 0)
    return np.exp(np.where(known, common + (logs - common) * real / (real + chance), common))
