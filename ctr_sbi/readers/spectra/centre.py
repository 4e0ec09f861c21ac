"""The centre of a line, and the window of samples around it.

The centre is the point about which the slit's mean profile is most symmetric. That holds for
absorption, emission and self-reversed profiles alike, and a peak of a reversed one does not pass.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ctr_sbi.readers.spectra.scale import AIR_ABOVE, Scale, in_air
from ctr_sbi.simulators.physics.line import LINES, Line
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.findings import CAUTION, Finding

# Both in half-widths of the core: how far the centre may lie from where it should, and how much
# of the profile is compared with its mirror image.
_SEARCH, _WINGS = 7, 8
_LEAST_SYMMETRY = 0.5
# The share of a line's depth or height beyond which its profile is flattened.
_FLATTENED = 0.35
# Against the line at the wavelength in the other medium, a neighbouring blend is this weak.
_WEAK_BLEND = 0.5
Profile = Callable[[slice], np.ndarray]


@dataclass(frozen=True)
class Window:
    """The samples to average, and the wavelength in Å, or else the number, of every sample."""

    samples: slice
    axis: np.ndarray
    label: str
    centre: float | None = None
    half_width: float | None = None


def given_window(samples: tuple[int, int], count: int, notes: list[str]) -> Window:
    first, last = samples
    if not 0 <= first <= last < count:
        raise InputError(f"--samples needs 0 <= FIRST <= LAST <= {count - 1}, not {first} {last}.")
    notes.append(f"The samples {first} to {last} were averaged, counting from 0.")
    return Window(slice(first, last + 1), np.arange(count), "sample")


def find_window(
    scale: Scale,
    line: Line,
    profile: Profile,
    centre: float | None,
    half_width: float | None,
    notes: list[str],
    warnings: list[str],
) -> Window:
    """The samples within `half_width` of the centre. `profile` gives the slit's mean intensity."""
    usual = LINES[line.name].half_width if line.name in LINES else half_width
    if usual is None or (centre is None and line.wavelength is None):
        raise InputError(f"The line {line.name} needs --centre and --half-width, or --samples.")
    wavelength = scale.angstrom(line.wavelength if centre is None else centre, notes)
    if centre is None:
        centre = _search(wavelength, scale.medium, line, usual, profile, notes, warnings)
    _check_covered(wavelength, centre, "--centre")
    reach = half_width or usual
    inside = np.flatnonzero(np.abs(wavelength - centre) <= reach * (1 + 1e-6))
    if not len(inside):
        raise InputError(f"No sample lies within {reach:g} Å of the centre. Raise --half-width.")
    if not wavelength.min() <= centre - reach <= centre + reach <= wavelength.max():
        warnings.append("The spectrum ends inside the window, so its average is one-sided.")
    notes.append(
        f"{len(inside)} samples within {reach:g} Å{'' if half_width else ' (the default)'} of "
        f"{centre:.3f} Å were averaged."
    )
    return Window(slice(inside[0], inside[-1] + 1), wavelength, "wavelength (Å)", centre, reach)


def _search(
    wavelength: np.ndarray,
    medium: str | None,
    line: Line,
    core: float,
    profile: Profile,
    notes: list[str],
    warnings: list[str],
) -> float:
    assert line.wavelength is not None
    expected, other = in_air(line.wavelength), line.wavelength
    if medium == "vacuum":
        expected, other = other, expected
    elif medium is None and line.wavelength > AIR_ABOVE:
        notes.append("The wavelengths are not labelled, and were taken to be in air.")
    core = max(core, 0.7 * float(np.abs(np.diff(wavelength)).min()))
    centre, contrast = _most_symmetric(wavelength, profile, expected, core)
    if other != expected:
        rival, rival_contrast = _most_symmetric(wavelength, profile, other, core)
        if contrast < _WEAK_BLEND * rival_contrast:
            raise InputError(
                f"{line.name} should lie at {expected:.3f} Å in {medium or 'air'}, but the "
                f"strongest line is at {rival:.3f} Å, as if air and vacuum were confused. Give "
                "the centre with --centre."
            )
    _check_covered(wavelength, expected, line.name)
    if not contrast:
        warnings.append(
            Finding(
                "line-not-found",
                CAUTION,
                f"No line was found near {expected:.3f} Å, so that wavelength itself was taken as "
                "the centre. Look at the picture, and give --centre.",
            )
        )
    return centre


def _most_symmetric(
    wavelength: np.ndarray, profile: Profile, expected: float, core: float
) -> tuple[float, float]:
    """The centre, and the profile's contrast about it; `expected` and 0 if there is no line."""
    near = np.flatnonzero(np.abs(wavelength - expected) <= (_SEARCH + _WINGS) * core)
    if len(near) < 5:
        return expected, 0.0
    intensity = profile(slice(near[0], near[-1] + 1))
    order = np.argsort(wavelength[near])
    order = order[np.isfinite(intensity[order])]
    x, y = wavelength[near][order], intensity[order]
    centres = expected + core * np.linspace(-_SEARCH, _SEARCH, 281)
    if len(x) < 5 or not len(
        centres := centres[(x[0] < centres - core) & (centres + core < x[-1])]
    ):
        return expected, 0.0
    reach = np.minimum(_WINGS * core, np.minimum(centres - x[0], x[-1] - centres))
    offsets = reach[:, None] * np.linspace(0, 1, 41)
    # Flattening the extremes lets the flanks decide, and not the brighter of two peaks.
    base = (y[0] + y[-1]) / 2
    scale = _FLATTENED * np.abs(y - base).max() + 1e-9 * abs(base) + 1e-300
    shape = base + scale * np.tanh((y - base) / scale)
    left, right = (np.interp(centres[:, None] + side * offsets, x, shape) for side in (-1, 1))
    even, odd = ((left + right) / 2).var(1), (((left - right) / 2) ** 2).mean(1)
    symmetry = (even - odd) / (even + odd + 1e-12 * (y**2).mean() + 1e-300)
    best = int(np.argmax(symmetry * even**0.25 * reach**0.5))
    # Noise alone is never this much larger than its own steps from sample to sample.
    is_noise = even[best] < np.median(np.diff(shape, 2) ** 2) / 2
    if symmetry[best] < _LEAST_SYMMETRY or best in (0, len(centres) - 1) or is_noise:
        return expected, 0.0
    contrast = float(np.sqrt(even[best]) / np.abs(left[best] + right[best]).mean())
    return _nearest_extremum(x, y, float(centres[best]), core), contrast


def _nearest_extremum(x: np.ndarray, y: np.ndarray, centre: float, core: float) -> float:
    """Unequal peaks pull the point of symmetry aside, and the dip between them marks the core."""
    for _ in range(3):
        near = np.argsort(np.abs(x - centre))[: max(int((np.abs(x - centre) <= core).sum()), 3)]
        bend, slope, _ = np.polyfit((x[near] - centre) / core, y[near], 2)
        if not abs(slope) < 2 * abs(bend):
            break
        centre -= core * slope / (2 * bend)
    return centre


def _check_covered(wavelength: np.ndarray, centre: float, what: str) -> None:
    if not wavelength.min() <= centre <= wavelength.max():
        raise InputError(
            f"The spectra cover {wavelength.min():.6g} to {wavelength.max():.6g} Å, and {what} "
            f"lies at {centre:.3f} Å. Check --line, or give --centre or --samples."
        )
