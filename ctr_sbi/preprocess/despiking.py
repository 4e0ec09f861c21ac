"""Pixels of B_LOS or of the intensity that no Sun behind this telescope can make.

One such pixel would pass for a flux tube, and give a field-free Sun a detection.
"""

import functools

import numpy as np

from ctr_sbi.simulators.physics.optics import FWHM_PER_SIGMA

_FEWEST_PIXELS = 8
# In standard deviations of the noise.
_SIGNIFICANT, _OPPOSED = 5.0, 3.5
# A PSF may be this much narrower than stated, and the Sun this much sharper than a point source.
_NARROWER, _MARGIN = 0.85, 1.15
# The few highest pixels are lone if they stand this many times above all others.
_LONE, _FEW = 4.0, 0.01
_FOURTH_DIFFERENCE = np.array([1.0, -4, 6, -4, 1])
_ROUNDS, _LONGEST_RUN = 12, 6


def spikes(values: np.ndarray, noise: np.ndarray, places: np.ndarray, blur: float) -> np.ndarray:
    """For pixels at these whole `places`, behind a PSF whose FWHM is `blur` pixels."""
    found = np.zeros(len(values), bool)
    if len(values) < _FEWEST_PIXELS:
        return found
    order = places.argsort()
    values, noise, places = values[order] - _median(values), noise[order], places[order]
    if (np.abs(values) < _SIGNIFICANT * noise).all():
        return found
    # A noise that is understated in all pixels is for the fit check to find.
    scatter = 1.48 * _median(np.abs(np.diff(values)) / np.hypot(noise[1:], noise[:-1]))
    noise = noise * max(scatter / 2, 1)
    found |= _fill_values(values, noise)
    for _ in range(_ROUNDS):
        kept = np.flatnonzero(~found)
        if len(kept) < _FEWEST_PIXELS or not len(
            new := _too_sharp(values[kept], noise[kept], places[kept], blur)
        ):
            break
        found[kept[new]] = True
    found |= _plateaus(np.where(found, 0, values), noise, blur)
    found |= _lone(np.where(found, 0, np.abs(values)), noise)
    return found[order.argsort()]


def own_noise(values: np.ndarray) -> float:
    """The robust scatter from pixel to pixel, beyond what changes smoothly."""
    if len(values) < _FEWEST_PIXELS:
        return 0.0
    return 1.48 * _median(np.abs(np.diff(values, 4))) / float(np.linalg.norm(_FOURTH_DIFFERENCE))


def _median(values: np.ndarray) -> float:
    """The upper one, at a tenth of numpy's cost."""
    return float(np.sort(values)[len(values) // 2])


def _fill_values(values: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Noise never gives one extreme value twice."""
    found = np.zeros(len(values), bool)
    for extreme in (values.min(), values.max()):
        same = values == extreme
        if 1 < same.sum() < len(values) and np.abs(values - extreme)[~same].min() > noise[same][0]:
            found |= same & (abs(extreme) > _SIGNIFICANT * noise)
    return found


def _too_sharp(
    values: np.ndarray, noise: np.ndarray, places: np.ndarray, blur: float
) -> np.ndarray:
    """Where the fourth difference is more than the blur lets through, the pixel that stands out."""
    error = np.sqrt(np.convolve(noise**2, _FOURTH_DIFFERENCE**2, "valid"))
    excess = np.abs(np.convolve(values, _FOURTH_DIFFERENCE, "valid")) - _SIGNIFICANT * error
    if not len(windows := np.flatnonzero(excess > 0)):
        return windows
    around = (windows[:, None] + np.arange(-1, 6)).clip(0, len(values) - 1)
    near, heights = around[:, 1:-1], np.abs(values[around[:, 1:-1]])
    sharp = excess[windows] > _sharpest(round(blur, 1)) * np.ptp(values[around], axis=1)
    # Across a gap the Sun may change at will, so there only a single odd pixel counts.
    whole = (np.ptp(places[near], axis=1) == 4) | (np.sort(heights)[:, -2] < 0.5 * error[windows])
    return np.unique((windows + (heights / noise[near]).argmax(1))[sharp & whole])


@functools.lru_cache(64)
def _sharpest(blur: float) -> float:
    """The fourth difference of a point source over its height. For a bare spike it is 6."""
    fine = np.linspace(-0.45, 0.45, 10) + np.arange(-2, 3)[:, None]
    image = np.exp(-0.5 * (fine / _width(blur)) ** 2).sum(1)
    return _MARGIN * float(image @ _FOURTH_DIFFERENCE / image[2])


def _plateaus(values: np.ndarray, noise: np.ndarray, blur: float) -> np.ndarray:
    """Short runs that rise out of the noise more steeply, on both sides, than the blur allows.

    Behind a Gaussian of variance v, sources of one sign give y[k-1] y[k+1] >= y[k]^2 exp(-1 / v).
    """
    found, least = np.zeros(len(values), bool), np.exp(-1 / (_width(blur) ** 2 + 1 / 12))
    high = np.pad(np.abs(values) > _SIGNIFICANT * noise, 1)
    for start, stop in np.flatnonzero(np.diff(high)).reshape(-1, 2):
        if not 2 <= stop - start <= _LONGEST_RUN or start < 1 or stop >= len(values):
            continue
        inner, edge, outer = np.array([[start + 1, stop - 2], [start, stop - 1], [start - 1, stop]])
        # A patch of the other polarity beside the run cancels what it spills.
        beyond = np.array([start - 2, stop + 1]).clip(0, len(values) - 1)
        if (values[beyond] * np.sign(values[edge]) < -_OPPOSED * noise[beyond]).any():
            continue
        spilt = least * values[edge] ** 2 / np.abs(values[inner])
        missing = (spilt - values[outer] * np.sign(values[edge])) / noise[outer]
        found[start:stop] = missing.min() > 2 and missing.sum() > _SIGNIFICANT * 2**0.5
    return found


def _width(blur: float) -> float:
    """The least standard deviation of the PSF, in pixels."""
    return max(_NARROWER * blur / FWHM_PER_SIGMA, 0.05)


def _lone(height: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Behind a sharp PSF a spike looks like a flux tube. But a Sun has weaker ones too."""
    significant = np.where(height > _SIGNIFICANT * noise, height, 0)
    rest = np.sort(np.maximum(significant, np.minimum(height, 2 * _median(noise))))
    return significant > _LONE * rest[-2 - int(_FEW * len(height))]
