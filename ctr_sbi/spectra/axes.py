"""Which axis of an array is which: from the user, the header, or the lengths."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ctr_sbi.errors import InputError
from ctr_sbi.spectra.world import World

_ROLES = ("stokes", "slit", "wavelength")
_HOW = "Name each axis with --axes, in the array's order, as in --axes stokes,slit,wavelength."
AxisChoice = Mapping[int | str, int] | Sequence[str] | None


@dataclass
class Axes:
    """`stokes` maps i, q and u to their places on `stokes_axis`; `fixed` holds the selection."""

    spectral: int
    spatial: int | None
    stokes_axis: int | None
    stokes: dict[str, int]
    fixed: dict[int, int]
    warnings: list[str] = field(default_factory=list)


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
        select: The user's index on each axis that is neither of the three.
    """
    fixed, warnings = _selection(select, shape, world), []
    known = _named(names, shape) or {role: world.axis_of(role) for role in _ROLES}
    if fixed.keys() & set(known.values()):
        raise InputError("--select names the axis of the wavelengths or of Stokes. Choose another.")

    def free() -> list[int]:
        taken = {*fixed, *known.values()}
        return [axis for axis, length in enumerate(shape) if length > 1 and axis not in taken]

    def only(role: str, lengths: Sequence[int]) -> int:
        fitting = [axis for axis in free() if shape[axis] in lengths]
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
    if known.get("slit") is None and len(free()) == 1 and free() != [world.axis_of("time")]:
        known["slit"] = free()[0]
    if free():
        listed = "; ".join(
            f"axis {n} ({world.type_of(n) or 'unnamed'}) has {shape[n]}" for n in free()
        )
        raise InputError(
            f"This is a raster or a time series: {listed}. Choose one slit with --select "
            f"AXIS=INDEX (both from 0) for each axis but the slit's, as in --select {free()[0]}=0."
        )
    stokes_axis = known.get("stokes") if with_stokes else None
    stokes = {} if stokes_axis is None else stokes_places(stokes_axis, shape, world)
    return Axes(spectral, known.get("slit"), stokes_axis, stokes, fixed, warnings)


def _named(names: str | Sequence[str] | None, shape: tuple[int, ...]) -> dict[str, int | None]:
    if names is None:
        return {}
    listed = [
        name.strip().lower() for name in (names.split(",") if isinstance(names, str) else names)
    ]
    if (
        len(listed) != len(shape)
        or "wavelength" not in listed
        or max(map(listed.count, _ROLES)) > 1
    ):
        raise InputError(
            f"--axes needs a name for each axis of the shape {shape}: wavelength, and stokes and "
            "slit where they exist, once each. Call any other axis what you like."
        )
    return {role: listed.index(role) for role in _ROLES if role in listed}


def _selection(select: AxisChoice, shape: tuple[int, ...], world: World) -> dict[int, int]:
    items = select.split(",") if isinstance(select, str) else select or ()
    pairs = items.items() if isinstance(items, Mapping) else (s.partition("=")[::2] for s in items)
    fixed = {}
    for name, index in pairs:
        wanted = str(name).strip().upper()
        axes = [
            axis
            for axis in range(len(shape))
            if wanted in (str(axis), world.type_of(axis), world.type_of(axis)[:4])
            or axis == world.axis_of(wanted.lower())
        ]
        if len(axes) != 1 or not str(index).isdigit() or int(index) >= shape[axes[0]]:
            raise InputError(
                f"--select {name}={index} names no place in the shape {shape}. Give an axis by "
                "its number or CTYPE, and an index on it; both count from 0."
            )
        fixed[axes[0]] = int(index)
    return fixed


def stokes_places(axis: int, shape: tuple[int, ...], world: World) -> dict[str, int]:
    numbers = np.arange(1, shape[axis] + 1)
    if world.axis_of("stokes") == axis:
        numbers = np.rint(world.along(axis, {})["stokes"]).astype(int)
    if not {1, 2, 3} <= set(numbers.tolist()) <= {1, 2, 3, 4}:
        raise InputError(
            f"The Stokes axis holds the codes {numbers[:8].tolist()}, where I, Q, U and V are 1 "
            "to 4. I, Q and U are needed; check CRVAL and CRPIX of that axis."
        )
    return {role: numbers.tolist().index(code) for code, role in enumerate("iqu", 1)}
