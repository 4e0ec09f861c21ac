"""Which axis of an array is which: from the user, the header, or the lengths."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ctr_sbi.readers.spectra.world import World
from ctr_sbi.support.errors import InputError

_ROLES = ("stokes", "slit", "wavelength")
_STEPS = ("raster", "step")
_HOW = "Name each axis with --axes, in the array's order, as in --axes stokes,slit,wavelength."
AxisChoice = Mapping[int | str, Any] | Sequence[str] | None


@dataclass
class Axes:
    """`stokes` maps i, q, u and v to their places on `stokes_axis`; `fixed` holds the selection.

    `raster` and `series` hold the chosen indices on the axes of steps and of exposures, and
    `pixels` the user's choice along the slit, as `chosen_range` takes it.
    """

    spectral: int
    spatial: int | None
    stokes_axis: int | None
    stokes: dict[str, int]
    fixed: dict[int, int]
    raster: dict[int, range]
    series: dict[int, range]
    notes: list[str]
    warnings: list[str]
    pixels: Any


def find_axes(
    shape: tuple[int, ...],
    world: World,
    *,
    with_stokes: bool,
    samples: int | None,
    names: str | Sequence[str] | None,
    select: AxisChoice,
) -> Axes:
    """The meaning of each axis.

    Args:
        shape: Of the array.
        world: Its header's coordinates.
        with_stokes: Whether one axis runs over the Stokes parameters.
        samples: The number of wavelengths, where the file lists them.
        names: The user's name for each axis.
        select: The user's index, or range of them, on any axis but Stokes and the spectrum.
    """
    listed = _names(names, shape)
    asked, notes, warnings = selections(select), list[str](), list[str]()
    pixels = asked.pop("slit", None)
    chosen = _selection(asked, shape, world, listed)
    fixed = {
        axis: some[0]
        for axis, some in chosen.items()
        if len(some) == 1 and axis != _place("slit", listed)
    }
    known = {role: _place(role, listed) if listed else world.axis_of(role) for role in _ROLES}
    on_the_sky = [] if listed else [world.axis_of(kind) for kind in "xy"]
    times = [_place("time", listed) if listed else world.axis_of("time")]
    if chosen.keys() & {known["wavelength"], known["stokes"]}:
        raise InputError("--select names the axis of the wavelengths or of Stokes. Choose another.")

    def free() -> list[int]:
        taken = {*fixed, *known.values()}
        return [axis for axis, length in enumerate(shape) if length > 1 and axis not in taken]

    def only(role: str, lengths: Sequence[int]) -> int:
        fitting = [n for n in free() if shape[n] in lengths and n not in (*on_the_sky, *times)]
        if len(fitting) != 1:
            count = "No axis" if not fitting else "More than one axis"
            raise InputError(f"{count} of the shape {shape} could be that of {role}. {_HOW}")
        return fitting[0]

    if known.get("wavelength") is None and samples is not None:
        known["wavelength"] = only(f"the {samples} wavelengths", [samples])
    if with_stokes and known.get("stokes") is None:
        known["stokes"] = only("I, Q, U and perhaps V", [3, 4])
    spectral = known.get("wavelength")
    if spectral is None:
        if not free():
            raise InputError(f"The shape {shape} has no axis for the wavelengths. {_HOW}")
        if len(free()) > 1:
            warnings.append(f"The last axis of the shape {shape} was taken as the spectrum. {_HOW}")
        spectral = known["wavelength"] = free()[-1]
    if samples not in (None, shape[spectral]):
        raise InputError(f"There are {samples} wavelengths for {shape[spectral]} samples. {_HOW}")
    spatial = [n for n in free() if n in on_the_sky]
    times += [n for n in spatial if len(spatial) > 1 and world.stands_still(n)]
    others = [n for n in free() if n not in times and not (listed and listed[n] in _STEPS)]
    if known["slit"] is None and len(others) == 1:
        known["slit"] = others[0]
    elif known["slit"] is None and len(sky := [n for n in others if n in spatial]) == 2:
        # A slit has more pixels than a raster has steps. If not, it lies nearer to the spectrum.
        known["slit"] = along = max(sky, key=lambda n: (shape[n], -abs(n - spectral)))
        notes.append(
            f"The axis {world.type_of(along)} was taken to run along the slit; see --axes."
        )
    if (some := chosen.pop(known["slit"], None)) is not None:  # type: ignore[arg-type]
        if pixels is not None:
            raise InputError("--select names the axis along the slit twice. Keep one.")
        pixels = (some[0], some[-1])
    steps = [
        n for n in free() if n not in times and (n in spatial or (listed and listed[n] in _STEPS))
    ]
    if unknown := [n for n in free() if n not in (*steps, *times)]:
        described = "; ".join(
            f"axis {n} ({world.type_of(n) or 'unnamed'}) has {shape[n]}" for n in unknown
        )
        raise InputError(
            f"This is a raster or a time series: {described}. Name each axis with --axes, from "
            "stokes, slit, wavelength, raster and time. Or choose one slit with --select "
            f"AXIS=INDEX (both from 0), as in --select {unknown[0]}=0."
        )
    raster, series = (
        {n: chosen.get(n, range(shape[n])) for n in free() if n in x} for x in (steps, times)
    )
    stokes_axis = known.get("stokes") if with_stokes else None
    stokes = {} if stokes_axis is None else stokes_places(stokes_axis, shape, world)
    return Axes(
        spectral, known["slit"], stokes_axis, stokes, fixed, raster, series, notes, warnings, pixels
    )


def _names(names: str | Sequence[str] | None, shape: tuple[int, ...]) -> list[str]:
    if names is None:
        return []
    listed = [
        name.strip().lower() for name in (names.split(",") if isinstance(names, str) else names)
    ]
    if (
        len(listed) != len(shape)
        or "wavelength" not in listed
        or max(map(listed.count, _ROLES)) > 1
    ):
        raise InputError(
            f"--axes needs a name for each axis of the shape {shape}: wavelength, and stokes, "
            "slit, raster and time where they exist, once each. Call others what you like."
        )
    return listed


def _place(name: str, listed: list[str]) -> int | None:
    return listed.index(name) if name in listed else None


def selections(select: AxisChoice) -> dict[str, Any]:
    """The user's choice by the axis's name in lower case."""
    items = select.split(",") if isinstance(select, str) else select or ()
    pairs = items.items() if isinstance(items, Mapping) else (s.partition("=")[::2] for s in items)
    return {str(name).strip().lower(): index for name, index in pairs}


def chosen_range(name: str, index: Any, length: int) -> range:
    """From an index, or from FIRST:LAST or a pair, which include both ends."""
    ends = index if isinstance(index, tuple | list) else str(index).split(":")
    texts = [str(end).strip() for end in ends]
    if len(texts) == 2:
        texts = [texts[0] or "0", texts[1] or str(length - 1)]
    if (
        len(texts) > 2
        or not all(map(str.isdecimal, texts))
        or not int(texts[0]) <= int(texts[-1]) < length
    ):
        raise InputError(
            f"--select {name}={index} names no place on an axis of {length}. Give an index, or "
            "FIRST:LAST with both included; they count from 0."
        )
    return range(int(texts[0]), int(texts[-1]) + 1)


def _selection(
    asked: Mapping[str, Any], shape: tuple[int, ...], world: World, listed: list[str]
) -> dict[int, range]:
    chosen = {}
    for name, index in asked.items():
        axes = [
            axis
            for axis in range(len(shape))
            if name.upper() in (str(axis), world.type_of(axis), world.type_of(axis)[:4])
            or axis in (world.axis_of(name), _place(name, listed))
        ]
        if len(axes) != 1:
            raise InputError(
                f"--select {name}={index} names no place in the shape {shape}. Give an axis by "
                "its number from 0 or by its CTYPE."
            )
        chosen[axes[0]] = chosen_range(name, index, shape[axes[0]])
    return chosen


def stokes_places(axis: int, shape: tuple[int, ...], world: World) -> dict[str, int]:
    numbers = list(range(1, shape[axis] + 1))
    if world.axis_of("stokes") == axis:
        numbers = world.stokes_codes(axis)
    if not {1, 2, 3} <= set(numbers) <= {1, 2, 3, 4}:
        raise InputError(
            f"The Stokes axis holds the codes {numbers[:8]}, where I, Q, U and V are 1 "
            "to 4. I, Q and U are needed; check CRVAL and CRPIX of that axis."
        )
    return {role: numbers.index(code) for code, role in enumerate("iquv", 1) if code in numbers}
