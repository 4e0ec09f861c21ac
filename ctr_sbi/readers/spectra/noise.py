"""The photon noise of spectra, from their own scatter.

The variance of Q/I in one sample is c / I, with one factor c for each pixel. Fourth differences
between neighbouring samples remove the smooth signal, however strongly the wings are polarized,
and leave c.
"""

from typing import NamedTuple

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
# For the correlation: the longest stride, the pixels, the share of the samples that is used, and
# the least growth from one stride to the next that counts.
_LONGEST_STRIDE, _FEWEST_PIXELS, _MOST_PIXELS, _QUIET_SHARE, _LEAST_EXCESS = 12, 8, 400, 0.4, 0.08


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


class Correlation(NamedTuple):
    """The noise's covariance between samples 0, 1, ... apart, in units of the c estimated above.

    Resampling shares noise between neighbours. That hides it from fourth differences, while it
    stays in a sum over many samples.
    """

    covariance: np.ndarray

    def inflation(self, weights: np.ndarray, *, stated: bool) -> float:
        """The variance of a weighted sum over what c, or the `stated` errors, alone would give."""
        overlaps = np.correlate(weights, weights, "full")[len(weights) - 1 :][
            : len(self.covariance)
        ]
        terms = overlaps * self.covariance[: len(overlaps)]
        total = max(2 * terms.sum() - terms[0], 0.1 * terms[0]) / overlaps[0]
        return float(total / (self.covariance[0] if stated else 1))


def correlation(ratios: np.ndarray, intensity: np.ndarray) -> Correlation:
    """From second differences at growing strides, where the Sun varies least along the slit."""
    white, (pixels, samples) = Correlation(np.ones(1)), intensity.shape
    longest = min(_LONGEST_STRIDE, (samples - 3) // 4)
    if pixels < _FEWEST_PIXELS or longest < 3:
        return white
    ratios, intensity = (
        ratios[:, :: -(-pixels // _MOST_PIXELS)],
        intensity[:: -(-pixels // _MOST_PIXELS)],
    )
    scaled = (ratios - np.nanmedian(ratios, 1, keepdims=True)) * np.sqrt(intensity)
    middle = slice(longest, samples - longest)

    def power(values: np.ndarray) -> np.ndarray:
        """(Stokes, place), with outliers capped."""
        squares = values**2
        return np.nanmean(
            np.fmin(squares, 25 * np.nanmedian(squares, 1, keepdims=True) + 0 * squares), 1
        )

    strides = range(1, longest + 1)
    bends = np.stack(
        [
            power((np.roll(scaled, n, 2) - 2 * scaled + np.roll(scaled, -n, 2))[..., middle])
            for n in strides
        ]
    )
    fourth = (
        power(np.diff(scaled, 4)[..., longest - 2 : samples - longest - 2]) / (_DIFFERENCE**2).sum()
    )
    growth = bends[longest // 2 :].mean(0) / bends[:2].mean(0)
    usable = np.isfinite(growth) & (fourth > 0)
    if not usable.any():
        return white
    quiet = usable & (growth <= np.quantile(growth[usable], _QUIET_SHARE))
    bend = np.array([np.mean(each[quiet] / fourth[quiet]) for each in bends / 6])
    error = 3 * np.sqrt(2 * _OVERLAP / (quiet.sum() * len(intensity)))
    if bend[1] < 1 + _LEAST_EXCESS + error:
        return white
    # Noise levels off at the stride that it no longer spans. The Sun's own signal never does.
    level = (n for n in range(1, longest - 1) if bend[n + 1] < bend[n] * (1 + _LEAST_EXCESS))
    if (reach := next(level, None)) is None:
        return white
    covariance = np.zeros(2 * reach + 1)
    covariance[0] = bend[reach]
    for lag in range(reach, 0, -1):
        covariance[lag] = (6 * (covariance[0] - bend[lag - 1]) + 2 * covariance[2 * lag]) / 8
    return Correlation(covariance[: reach + 1])
