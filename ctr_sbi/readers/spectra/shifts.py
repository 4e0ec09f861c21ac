"""How far the line moves along the slit, by the spectrograph's curvature or the Sun's own flows."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

# In half-widths of the window: how far a line may move, and how much of its profile is compared.
SEARCH, WINGS = 5, 8
# A line that nowhere moves by this many half-widths keeps one window.
_NOTABLE = 0.3
_LEAST_LIKENESS, _FEWEST_PIXELS = 0.7, 8
# In samples. Noisier shifts are averaged over neighbours until they are this good.
_WANTED_ERROR = 0.2


def line_shifts(intensity: np.ndarray, window: slice) -> np.ndarray:
    """Whole samples for each pixel of (P, S), from the correlation with the slit's mean profile."""
    pixels, samples = intensity.shape
    half, centre = (window.stop - window.start) / 2, (window.start + window.stop) // 2
    room = min(centre, samples - 1 - centre)
    search = min(round(SEARCH * half), room // 2)
    wings, none = min(round(WINGS * half), room - search), np.zeros(pixels, int)
    if pixels < _FEWEST_PIXELS or search < 1 or wings < 3:
        return none
    part = intensity[:, centre - wings - search : centre + wings + search + 1]
    mean = np.nanmean(part, 0)
    scale = np.nansum(part, 1) / (np.isfinite(part) * np.nan_to_num(mean)).sum(1)
    # The median of three takes out particle hits, and the mean profile fills the gaps.
    part = ndimage.median_filter(np.where(np.isfinite(part), part, scale[:, None] * mean), (1, 3))
    profile = np.nanmean(part, 0)[search:-search]
    profile = (profile - profile.mean()) / profile.std()
    moved = sliding_window_view(part, len(profile), 1)
    means = (ndimage.uniform_filter1d(np.nan_to_num(x), len(profile), 1) for x in (part, part**2))
    first, second = (each[:, wings:-wings] for each in means)
    likeness = np.nan_to_num(
        moved @ profile / len(profile) / np.sqrt(second - first**2), posinf=0, neginf=0
    )
    best, rows = likeness.argmax(1).clip(1, 2 * search - 1), np.arange(pixels)
    left, peak, right = (likeness[rows, best + side] for side in (-1, 0, 1))
    found = (peak > _LEAST_LIKENESS) & (peak >= np.maximum(left, right)) & (2 * peak > left + right)
    if found.sum() < pixels / 4:
        return none
    shift = (best - search + (right - left) / (4 * peak - 2 * left - 2 * right))[found]
    error = np.median(np.abs(np.diff(shift, 2))) / 1.65 if len(shift) > 2 else 0
    width = 2 * int((error / _WANTED_ERROR) ** 2 / 2) + 1
    shift = ndimage.uniform_filter1d(
        ndimage.median_filter(shift, 3, mode="mirror"), width, mode="nearest"
    )
    if np.quantile(np.abs(shift), 0.98) < max(_NOTABLE * half, 0.6):
        return none
    return np.rint(np.interp(rows, rows[found], shift)).astype(int)
