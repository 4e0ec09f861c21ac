"""Sums over the window at the line centre, a few pixels at a time so that memory stays bounded."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ctr_sbi.errors import InputError
from ctr_sbi.reading import units
from ctr_sbi.reading.units import UNITS
from ctr_sbi.spectra import noise
from ctr_sbi.spectra.storage import Plane
from ctr_sbi.tables.names import names_a_ratio, split_unit

_VALUES_A_PASS = 200_000
# The noise comes from this many windows to each side, within these numbers of samples.
_NOISE_REACH, _NOISE_SAMPLES = 3, (30, 200)
_FILL_VALUES = (-200, -999, -9999, -32768)
Planes = Mapping[str, Plane]


@dataclass(frozen=True)
class Core:
    """Sums over the window for each pixel: I, 100 Q, 100 U, and the variance of the last two."""

    i: np.ndarray
    q: np.ndarray
    u: np.ndarray
    variance: np.ndarray


def surroundings(window: slice, count: int) -> slice:
    reach = int(np.clip(_NOISE_REACH * (window.stop - window.start), *_NOISE_SAMPLES))
    return slice(max(window.start - reach, 0), min(window.stop + reach, count))


def passes(pixels: int, samples: slice) -> Iterator[slice]:
    size = max(_VALUES_A_PASS // (samples.stop - samples.start), 1)
    return (slice(start, min(start + size, pixels)) for start in range(0, pixels, size))


def mean_intensity(planes: Planes, samples: slice) -> np.ndarray:
    total, count = np.zeros((2, samples.stop - samples.start))
    for pixels in passes(planes["i"].shape[0], samples):
        values = _without_fills(planes["i"].read(pixels, samples))
        total, count = total + np.nansum(values, 0), count + np.isfinite(values).sum(0)
    return total / count


def read_ratios(
    planes: Planes, pixels: slice, samples: slice, factor: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """I, then 100 Q and 100 U as (2, pixels, samples), then the file's errors of those two.

    `factor` turns a stored ratio into percent, and is None for Stokes values.
    """
    read = {role: plane.read(pixels, samples) for role, plane in planes.items()}
    intensity, stokes = _without_fills(read["i"]), np.stack([read["q"], read["u"]])
    # A Stokes value in counts may be any number, but not one beyond its own intensity.
    stokes[np.isin(stokes, _FILL_VALUES) & (factor is not None or np.abs(stokes) > intensity)] = (
        np.nan
    )
    stokes[np.abs(stokes) >= 1e20] = np.nan
    if "mask_q" in read:
        stokes[np.stack([read["mask_q"], read["mask_u"]]) != 0] = np.nan
    scale = 100 if factor is None else factor * intensity
    errors = np.stack([read["sigma_q"], read["sigma_u"]]) * scale if "sigma_q" in read else None
    return intensity, stokes * scale, errors


def sum_core(planes: Planes, window: slice, factor: float | None, notes: list[str]) -> Core:
    count, samples = planes["i"].shape
    around = surroundings(window, samples)
    inside = slice(window.start - around.start, window.stop - around.start)
    columns = []
    for pixels in passes(count, around):
        intensity, stokes, errors = read_ratios(planes, pixels, around, factor)
        i, (q, u) = intensity[:, inside].sum(1), stokes[..., inside].sum(2)
        core = i / (window.stop - window.start)
        scatter = noise.clipped_mean(noise.squared_differences(stokes / intensity, intensity, core))
        stated = math.nan * i if errors is None else (errors[..., inside] ** 2).sum(2).mean(0)
        columns.append([i, q, u, stated, *scatter])
    i, q, u, stated, scatter, counts = np.hstack(columns)
    from_scatter = noise.pooled(scatter, counts) * i
    if "sigma_q" not in planes:
        return Core(i, q, u, from_scatter)
    excess = np.sqrt(np.nanmedian(from_scatter / stated))
    if not 0.5 < excess < 2 and excess > 1e-3:
        notes.append(f"The spectra scatter {excess:.2g} times as much as the file's errors say.")
    return Core(i, q, u, stated)


def unit_factor(
    planes: Planes, window: slice, unit: str | None, stokes_axis: bool, notes: list[str]
) -> float | None:
    """What turns the stored Q into Q/I in percent; None if it is Stokes Q."""
    if unit not in (None, *UNITS):
        raise InputError(f"--unit must be one of {', '.join(UNITS)}, not {unit!r}.")
    i, q = (planes[role].arrays[0] for role in "iq")
    stated = units.ratio_factor(q.unit or split_unit(q.name)[1])
    if stated is not None and (q is not i or stated != 100):
        if unit is not None and units.TO_PERCENT.get(unit) != stated:
            raise InputError(f"--unit {unit} contradicts the unit of {q.name!r}. Leave it out.")
        return stated
    if unit is None:
        possible = _possible_units(planes, window)
        if names_a_ratio(q.name):
            possible = [name for name in possible if name != "stokes"]
        elif "stokes" in possible and (stokes_axis or (q.unit and q.unit == i.unit)):
            possible = ["stokes"]
        if len(possible) != 1:
            raise InputError(
                f"Q and U could be {' or '.join(possible or UNITS)}, judged by their size. Say "
                "which with --unit percent, --unit fraction or --unit stokes."
            )
        (unit,) = possible
        reading = "Stokes values" if unit == "stokes" else f"ratios in {unit}"
        notes.append(f"The file gives no unit; Q and U were read as {reading}.")
    return units.TO_PERCENT.get(unit)


def _possible_units(planes: Planes, window: slice) -> list[str]:
    """The readings under which the signal, and if need be the noise, is of a solar size."""
    count, samples = planes["i"].shape
    middle = slice(max(count // 2 - 200, 0), min(count // 2 + 200, count))
    around = surroundings(window, samples)
    intensity, stokes, _ = read_ratios(planes, middle, around, None)
    inside = slice(window.start - around.start, window.stop - around.start)
    lit = (np.isfinite(stokes).all(0) & (intensity > 0))[:, inside]
    if not lit.any():
        raise InputError("The window holds no pixel with a positive intensity. Check the layout.")
    readings = {"percent": stokes / 100, "fraction": stokes, "stokes": stokes / intensity}
    if np.allclose(intensity[:, inside][lit], 1, 0.01):
        # At an intensity of 1, Stokes values and fractions are the same thing.
        del readings["fraction"]
    possible = [
        name
        for name, ratios in readings.items()
        if units.within(units.signal_size(*ratios[..., inside][:, lit]), units.POSSIBLE_SIGNAL)
    ]
    steps = {name: np.nanmedian(np.abs(np.diff(readings[name], 2))) / 1.65 for name in possible}
    return [
        name for name in possible if units.within(steps[name], units.POSSIBLE_NOISE)
    ] or possible


def _without_fills(intensity: np.ndarray) -> np.ndarray:
    return np.where(
        np.isin(intensity, _FILL_VALUES) | (np.abs(intensity) > 1e37), np.nan, intensity
    )
