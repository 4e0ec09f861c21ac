"""What is not the Sun: particle hits, the shadows of hairlines, and the sky beyond the limb.

Each test is relative to what this slit's own Sun does, so that network and dark cells stay.
"""

import numpy as np
from scipy import ndimage

from ctr_sbi.readers.spectra.blocks import Block

# Fewer pixels cannot tell a fault from the Sun.
_FEWEST_PIXELS = 12
# A hit stands out by this many times the scatter along the slit, and the spectrum's own steps.
_HIT_SCATTER, _HIT_STEPS, _HIT_REACH = 7.0, 6.0, 4
# A hairline is at most this wide in arcsec, or in pixels, and at least this deep in ln I.
_HAIRLINE_ARCSEC, _HAIRLINE_PIXELS, _LEAST_DEPTH = 3.0, 7, 0.35
# It is so many times as deep as the slit's usual dark features, its highest bright one, and its
# largest step from pixel to pixel.
_OVER_DARK, _OVER_BRIGHT, _OVER_EDGES = 3.0, 1.5, 1.5
# The sky has less than this share of the disk's intensity.
_SKY = 0.12


def particle_hits(block: Block) -> np.ndarray:
    """Shaped like `stokes`: samples that stand out both along the slit and in the spectrum."""
    hits, (pixels, samples) = np.zeros(block.stokes.shape, bool), block.i.shape
    if pixels < _FEWEST_PIXELS or samples < 2 * _HIT_REACH + 1:
        return hits
    level = np.nanmedian(block.i, 1, keepdims=True)
    shape = block.i / level
    shape = shape / np.nanmedian(shape, 0)
    # All with about one noise along the slit.
    planes = np.concatenate([[shape - 1], block.stokes / block.i]) * np.sqrt(level)
    padded = np.pad(planes, ((0, 0), (0, 0), (_HIT_REACH, _HIT_REACH)), "reflect")
    bend = planes - (padded[..., 1 : samples + 1] + padded[..., -samples - 1 : -1]) / 2
    bend = np.nan_to_num(bend)
    bend -= np.median(bend[:, :: -(-pixels // 300)], 1, keepdims=True)
    scatter = 1.48 * np.median(np.abs(bend[:, :: -(-pixels // 300)]), 1, keepdims=True)
    plane, pixel, sample = np.nonzero((np.abs(bend) > _HIT_SCATTER * scatter) & (scatter > 0))
    near = padded[plane[:, None], pixel[:, None], sample[:, None] + np.arange(2 * _HIT_REACH + 1)]
    height = np.abs(near[:, _HIT_REACH] - np.nanmedian(near, 1))
    sharp = height > np.maximum(
        _HIT_STEPS * np.nanmedian(np.abs(np.diff(near)), 1),
        0.8 * _HIT_SCATTER * scatter[plane, 0, sample],
    )
    # A hit in I spoils every ratio.
    hits[(plane[sharp] - 1).clip(0), pixel[sharp], sample[sharp]] = True
    return hits


def sky(core: np.ndarray, wings: np.ndarray) -> np.ndarray:
    """The dark run at either end of the slit, up to where the light reaches half of the disk's."""
    dark = np.zeros(len(core), bool)
    if len(core) < _FEWEST_PIXELS:
        return dark
    # Spicules shine beyond the limb in the core of a strong line, but not in its wings.
    relative = [x / level for x in (core, wings) if (level := np.nanquantile(x, 0.8)) > 0]
    relative = [x for x in relative if np.nanmedian(np.abs(np.diff(x))) < 0.15] or relative[:1]
    if not relative:
        return dark
    light = ndimage.median_filter(np.nan_to_num(np.fmin.reduce(relative)), 3, mode="nearest")
    for values, marks in ((light, dark), (light[::-1], dark[::-1])):
        bright = int(np.argmax(values > 3 * _SKY))
        if bright >= 2 and np.median(values[:bright]) < _SKY:
            disk = np.median(values[bright : bright + max(10, len(values) // 20)])
            marks[: int(np.argmax(values > max(disk / 2, 2 * _SKY)))] = True
    return dark


def hairlines(light: np.ndarray, pixel_scale: float | None) -> np.ndarray:
    """Shadows that are far deeper than anything else of their width on this slit.

    `light` is NaN off the disk. The Sun's own bright and dark features set the scale.
    """
    found, known = np.zeros(len(light), bool), np.flatnonzero(light > 0)
    widest = max(_HAIRLINE_PIXELS, round(_HAIRLINE_ARCSEC / (pixel_scale or np.inf)))
    logs, width = np.log(light[known]), 3
    while width <= min(widest, len(known) / 5):
        depth = _closed(logs, width) - logs
        height = logs - ndimage.grey_opening(logs, width, mode="nearest")
        usual = max(_OVER_DARK * np.quantile(depth, 0.94), _OVER_BRIGHT * height.max())
        deep = depth > max(_LEAST_DEPTH, usual)
        # Where the Sun has sharp edges elsewhere, a narrow dark cell is no surprise. The slit's
        # own ends are no edges of the Sun.
        elsewhere = ~ndimage.binary_dilation(deep | found[known], iterations=2 * widest)[1:]
        elsewhere[:2] = elsewhere[-2:] = False
        deep &= depth > _OVER_EDGES * np.abs(np.diff(logs))[elsewhere].max(initial=0)
        whole = _closed(logs, 2 * width + 1) - logs
        shaded = whole > 0.2 * ndimage.maximum_filter1d(whole * deep, 2 * width + 1)
        found[known] |= ndimage.binary_dilation(deep, iterations=width // 2 + 1, mask=shaded | deep)
        width = round(1.4 * width) | 1
    # Their edges carry spurious polarization too.
    return ndimage.binary_dilation(found) & (light > 0)


def _closed(values: np.ndarray, width: int) -> np.ndarray:
    """With its dips up to this width filled. A dark end has light on one side only, and stays."""
    return ndimage.grey_closing(np.pad(values, width, "edge"), width)[width:-width]
