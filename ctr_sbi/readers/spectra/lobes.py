"""Where the inner and the outer lobes of Stokes V lie.

V follows dI/dlambda, so in a line with a central reversal it changes sign at the k2 peaks. The
lobes between the peaks form just below the core, and those beyond them lower. The peaks move from
pixel to pixel, and a fixed window would mix the two heights.
"""

from typing import Any, NamedTuple

import numpy as np

from ctr_sbi.readers.spectra.centre import Window
from ctr_sbi.simulators.physics.line import Constants
from ctr_sbi.support.errors import InputError, positive

# For a line of the user's own: V's lobes, in half-widths of the core.
_OWN_LOBES = 3
FEWEST_SAMPLES, _FEWEST_BETWEEN_PEAKS = 5, 3
# A reversal is this deep against the lower peak, and so many times the noise.
_LEAST_DEPTH, _SIGNIFICANT = 0.02, 4.0


class Lobes(NamedTuple):
    """Slices of the samples. With `at_peaks`, `inner` holds only where there is no reversal."""

    inner: slice
    both: slice
    centre: int
    at_peaks: bool

    def counted_from(self, start: int) -> "Lobes":
        inner, both = (slice(x.start - start, x.stop - start) for x in self[:2])
        return Lobes(inner, both, self.centre - start, self.at_peaks)

    def masks(self, intensity: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For profiles (P, S): the samples of the inner and of the outer lobes, and (P,) whether
        peaks part them. A pixel that shows none takes those of the mean profile."""
        samples, count = np.arange(intensity.shape[1]), len(intensity)
        ends = np.tile([self.inner.start - 1, self.inner.stop], (count, 1))
        found = np.zeros(count, bool)
        if self.at_peaks:
            for profiles in (np.nanmean(intensity, 0, keepdims=True), intensity):
                peaks, seen = self._peaks(profiles)
                ends, found = np.where(seen[:, None], peaks, ends), found | seen
        inner = (samples > ends[:, :1]) & (samples < ends[:, 1:])
        # The peak itself belongs to neither.
        at_peak = found[:, None] & (samples == ends[..., None]).any(1)
        outer = (samples >= self.both.start) & (samples < self.both.stop) & ~inner & ~at_peak
        return inner, outer, found

    def _peaks(self, intensity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(P, 2) samples of the highest point on each side, and (P,) whether a dip parts them."""
        near, middle = intensity[:, self.both], self.centre - self.both.start
        noise = np.nan_to_num(np.nanmedian(np.abs(np.diff(near, 4)), 1)) / 0.675 / 70**0.5
        high = np.nan_to_num(near, nan=-np.inf)
        peaks = np.stack([high[:, : middle + 1].argmax(1), middle + high[:, middle:].argmax(1)], 1)
        samples = np.arange(near.shape[1])
        between = (samples > peaks[:, :1]) & (samples < peaks[:, 1:]) & np.isfinite(near)
        lower = np.take_along_axis(high, peaks, 1).min(1)
        depth = lower - np.where(between, near, np.inf).min(1)
        inside = (peaks[:, 0] > 0) & (peaks[:, 1] < near.shape[1] - 1)
        deep = depth > np.maximum(_LEAST_DEPTH * lower, _SIGNIFICANT * noise)
        return self.both.start + peaks, inside & deep & (between.sum(1) >= _FEWEST_BETWEEN_PEAKS)


def find_lobes(
    window: Window, known: Constants | None, given: Any, notes: list[str]
) -> Lobes | None:
    """`given` are the half-widths of the inner and of the outer lobes, or None for the line's.

    Only a shipped line has `known` constants.
    """
    core, step = window.axis[window.samples], np.abs(np.diff(window.axis)).min()
    inner = (known and known.lobes) or _OWN_LOBES * max(np.ptp(core) / 2, step)
    outer = (known and known.outer_lobes) or 0
    inner, outer = (inner, outer) if given is None else _half_widths(given)
    distance = np.abs(window.axis - core.mean()) / (1 + 1e-6)
    near, far = (np.flatnonzero(distance <= x) for x in (inner, max(inner, outer)))
    if len(near) < (FEWEST_SAMPLES if given is None else _FEWEST_BETWEEN_PEAKS):
        if given is not None:
            raise InputError(f"Fewer than 3 samples lie within {inner:g} Å. Widen --lobes.")
        notes.append(f"V was not used: fewer than 5 samples lie within {inner:g} Å of the centre.")
        return None
    slices = (slice(int(x[0]), int(x[-1]) + 1) for x in (near, far))
    at_peaks = given is None and bool(known and known.has_reversal)
    return Lobes(next(slices), next(slices), int(distance.argmin()), at_peaks)


def _half_widths(given: Any) -> tuple[float, float]:
    try:
        first, second = given
    except (TypeError, ValueError):
        raise InputError("--lobes takes two half-widths in Å: INNER OUTER.") from None
    inner = positive("--lobes", first, "Angstrom") or 0
    outer = 0 if np.all(second == 0) else positive("--lobes", second, "Angstrom") or 0
    if 0 < outer <= inner:
        raise InputError("--lobes needs INNER < OUTER, or 0 as OUTER for no outer lobes.")
    return inner, outer
