"""From the arrays of one file, or of one set of frames, to the exposures that they hold."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctr_sbi.observing.reduced import InFile
from ctr_sbi.readers.spectra.axes import Axes, AxisChoice, chosen_range, find_axes
from ctr_sbi.readers.spectra.declarations import keywords_at
from ctr_sbi.readers.spectra.roles import STOKES, error_power, listed, role_of_array, spread_to
from ctr_sbi.readers.spectra.scale import Scale, of_each_pixel
from ctr_sbi.readers.spectra.storage import NamedArray, Plane
from ctr_sbi.readers.spectra.world import World
from ctr_sbi.readers.tables.names import plain, split_unit
from ctr_sbi.readers.tables.raw_table import Column
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.findings import NOTE, as_findings

_PLACES = ("mu", "position", "x", "y", "limb_distance")
Found = dict[str | None, list[NamedArray]]


@dataclass(frozen=True, eq=False)
class Exposure:
    """One reading of one slit position.

    Attributes:
        planes: i, q, u and perhaps v; and where the file has them sigma_q, mask_q and the like.
        faults: Why the header gave no "scale" or no "places". They matter only if those are needed.
        time: In UTC, where the header tells it.
        uncut: Of one that was cut to some pixels: the places of all, those kept, and the count.
        step: Its number among the steps of the observation before any selection, and their count.
    """

    planes: Mapping[str, Plane]
    scale: Scale | None
    places: Mapping[str, Column]
    keywords: Mapping[str, Any]
    notes: Sequence[str]
    warnings: Sequence[str]
    has_stokes_axis: bool
    faults: Mapping[str, str]
    time: str | None = None
    uncut: tuple[Mapping[str, Column], range, int] | None = None
    step: tuple[int, int] = (0, 1)

    @property
    def whole(self) -> tuple[Mapping[str, Column], range, int]:
        """As `uncut`, also for one that was never cut."""
        return self.uncut or (self.places, range(count := self.planes["i"].shape[0]), count)

    def in_file(self, size: int) -> InFile:
        _, kept, count = self.whole
        return InFile(count, kept.start, size, *self.step, len(kept))

    def cut_to(self, pixels: range) -> "Exposure":
        """Only these pixels along the slit."""
        part, scale = slice(pixels.start, pixels.stop), self.scale
        if scale and scale.drift is not None and len(scale.drift) > 1:
            scale = replace(scale, drift=scale.drift[part])
        return replace(
            self,
            planes={role: replace(plane, pixels=pixels) for role, plane in self.planes.items()},
            places={role: replace(x, values=x.values[part]) for role, x in self.places.items()},
            scale=scale,
            uncut=(self.places, pixels, self.planes["i"].shape[0]),
        )


def by_role(arrays: list[NamedArray]) -> Found:
    found: Found = {}
    for array in arrays:
        found.setdefault(role_of_array(array, arrays), []).append(array)
    return found


def windows(arrays: list[NamedArray]) -> list[list[NamedArray]]:
    """The arrays of each spectral window, where cubes have wavelengths of their own that differ."""
    cubes: dict[tuple, list[NamedArray]] = {}
    for array in arrays:
        if (
            len(array.long_axes) > 2
            and {3, 4} & set(array.shape)
            and role_of_array(array, arrays) is None
        ):
            world = World(array)
            if world.has_scale("wavelength") and (axis := world.axis_of("wavelength")) is not None:
                cubes.setdefault(
                    (array.header.get(f"CRVAL{len(array.shape) - axis}"), array.shape[axis]), []
                ).append(array)
    if len(cubes) < 2:
        return [arrays]
    # Errors and flags follow their own cube. What stands before all, or is small, serves each.
    starts = {id(own[0]) for own in cubes.values()}
    groups: list[list[NamedArray]] = [[]]
    for array in arrays:
        if id(array) in starts:
            groups.append([])
        groups[-1 if len(array.long_axes) > 1 else 0].append(array)
    shared, *own = groups
    return [
        [*shared, *(x for x in each if x.shape == each[0].shape or len(x.long_axes) < 3)]
        for each in own
    ]


def assemble(
    found: Found, keywords: dict[str, Any], names: str | Sequence[str] | None, select: AxisChoice
) -> list[list[Exposure]]:
    """For each raster step, its exposures in time."""
    if twice := [role for role in (*STOKES, "wavelength") if len(found.get(role, ())) > 1]:
        raise InputError(
            f"Several arrays could be {twice[0]}: {listed(found[twice[0]])}. Keep one."
        )
    apart, arrays = (
        all(role in found for role in "iqu"),
        [x for each in found.values() for x in each],
    )
    data = found["i"] if apart else _cubes(found.get(None, []), arrays)
    world = World(data[0])
    given = None if world.has_scale("wavelength") else _wavelength_array(found, data[0])
    table = None if given is None else _wavelength_table(given)
    samples = None if table is None else table.shape[1]
    axes = find_axes(
        data[0].shape, world, with_stokes=not apart, samples=samples, names=names, select=select
    )
    if len(data) > 1 and axes.spatial is not None:
        raise InputError(f"It holds several cubes: {listed(data)}. Save the one that you want.")
    planes = _planes(found, data, axes)
    others = [text for plane in planes.values() for x in plane.arrays for text in x.remarks]
    own_axes = (axes.spectral, axes.spatial, axes.stokes_axis)
    # The direction of Q may stand in any header, and Q's own has the last word.
    headers = [x.header for x in (*arrays, *planes["q"].arrays[:1])]
    frame = {k: x[k] for x in headers for k in ("POLCCONV", "POLCANGL") if x.get(k) is not None}
    keywords = keywords | {k: x for k, x in data[0].header.items() if x is not None} | frame
    steps = []
    listed_scale = (
        None
        if given is None or table is None
        else _listed_scale(given, table, planes["i"].shape[0])
    )
    for step in _combinations(axes.raster):
        times = [axes.fixed | step | time for time in _combinations(axes.series)]
        scale, places, faults = listed_scale, [dict[str, Column]()] * len(times), {}
        try:
            if world.has_scale("wavelength") and world.axis_of("wavelength") == axes.spectral:
                scale = world.wavelengths(axes.spatial, times[0])
        except InputError as error:
            faults["scale"] = str(error)
        try:
            if axes.spatial is not None or len(data) == 1:
                places = _places_in_time(world, axes, times)
        except InputError as error:
            faults["places"] = str(error)
        listed_places = _places(found, data[0], axes, times[0], planes["i"].shape[0])
        (number,) = [(n, data[0].shape[axis]) for axis, n in step.items()][:1] or [(0, 1)]
        said = as_findings(dict.fromkeys([*world.notes, *others]), "reading", NOTE)
        notes = [*axes.notes, *(each for each in said if each.severity == NOTE)]
        facts = (notes, [*axes.warnings, *(each for each in said if each.severity != NOTE)])
        has_axis = world.axis_of("stokes") is not None
        steps.append(
            [
                Exposure(
                    _at(planes, fixed),
                    scale,
                    listed_places | own,
                    keywords | keywords_at(data[0], fixed, own_axes),
                    *facts,
                    has_axis,
                    faults,
                    world.time(fixed),
                    step=number if len(step) == 1 else (0, 0),
                )
                for fixed, own in zip(times, places, strict=True)
            ]
        )
    if axes.pixels is None:
        return steps
    pixels = chosen_range("slit", axes.pixels, planes["i"].shape[0])
    return [[exposure.cut_to(pixels) for exposure in step] for step in steps]


def _places_in_time(
    world: World, axes: Axes, times: list[dict[int, int]]
) -> list[dict[str, Column]]:
    """A slit may follow the solar rotation."""
    first, last = (world.places(axes.spatial, x) for x in (times[0], times[-1]))
    if all(np.array_equal(first[role].values, last[role].values) for role in first):
        return [first] * len(times)
    return [world.places(axes.spatial, fixed) for fixed in times]


def _combinations(indices: Mapping[int, Iterable[int]]) -> list[dict[int, int]]:
    return [dict(zip(indices, each, strict=True)) for each in itertools.product(*indices.values())]


def _at(planes: Mapping[str, Plane], fixed: Mapping[int, int]) -> dict[str, Plane]:
    return {role: replace(x, fixed={**x.fixed, **fixed}) for role, x in planes.items()}


def _wavelength_table(array: NamedArray) -> np.ndarray:
    """(1 or pixels, samples). The samples run along the axis on which the values change most."""
    table = array.values().reshape(-1, array.shape[(array.long_axes or [0])[-1]])
    return table.T if np.ptp(table[:, 0]) > np.ptp(table[0]) else table


def _listed_scale(array: NamedArray, table: np.ndarray, pixels: int) -> Scale:
    label = plain(array.name + str(array.header.get("WAVEREF") or ""))
    medium = "air" if "air" in label or "awav" in label else "vacuum" if "vac" in label else None
    unit = array.unit or split_unit(array.name)[1] or array.header.get("CUNIT1")
    if len(table) not in (1, pixels):
        raise InputError(f"{listed([array])} has wavelengths for neither one pixel nor {pixels}.")
    return Scale(table[0], unit, medium) if len(table) == 1 else of_each_pixel(table, unit, medium)


def _cubes(unnamed: list[NamedArray], arrays: list[NamedArray]) -> list[NamedArray]:
    """The largest arrays with a Stokes axis: one cube, or one array for each region."""
    fitting = [a for a in unnamed if len(a.long_axes) > 1 and {3, 4} & set(a.shape)]
    # Inversion codes keep other arrays of this shape beside it, such as the boundary's.
    fitting = [array for array in fitting if plain(array.name) == "stokes"] or fitting
    if not fitting:
        raise InputError(
            "It holds neither arrays called I, Q and U, nor one with an axis of 3 or 4 Stokes "
            f"parameters, only: {listed(arrays) or 'no image'}."
        )
    shape = max((array.shape for array in fitting), key=np.prod)
    if len([n for n in shape if n > 1]) == 2 and any(a.shape != shape for a in fitting):
        raise InputError(f"The regions differ in shape: {listed(fitting)}. Cut them to one.")
    return [array for array in fitting if array.shape == shape]


def _wavelength_array(
    found: dict[str | None, list[NamedArray]], cube: NamedArray
) -> NamedArray | None:
    """The one with such a name, or else the file's only unnamed list that fits and runs one way."""
    if "wavelength" in found:
        return found["wavelength"][0]
    lists = [a for a in found.get(None, []) if len(a.long_axes) == 1 and max(a.shape) in cube.shape]
    steady = [a for a in lists if abs(np.sign(np.diff(a.values())).sum()) == max(a.shape) - 1]
    if len(steady) > 1:
        raise InputError(f"Any of {listed(steady)} could be the wavelengths. Call one WAVELENGTH.")
    return steady[0] if steady else None


def _planes(found: Found, data: list[NamedArray], axes: Axes) -> dict[str, Plane]:
    def plane(arrays: list[NamedArray], role: str, power: float = 1) -> Plane:
        if len(arrays) != len(data):
            raise InputError(f"{listed(arrays)} does not match {listed(data)}. Keep one for each.")
        place = {} if axes.stokes_axis is None else {axes.stokes_axis: axes.stokes[role]}
        whole = [spread_to(array, data[0].shape) for array in arrays]
        return Plane(whole, axes.spectral, axes.spatial, place, power)

    roles = [role for role in STOKES if role in (axes.stokes or found)]
    if odd := [
        found[x][0] for x in roles if not axes.stokes and found[x][0].shape != data[0].shape
    ]:
        raise InputError(f"{listed(odd)} does not match {listed(data)}. Give them one shape.")
    planes = {role: plane(data if axes.stokes else found[role], role) for role in roles}
    for role in roles:
        if role != "i" and (errors := found.get(f"sigma_{role}") or found.get("sigma")):
            planes[f"sigma_{role}"] = plane(errors, role, error_power(errors[0]))
        masks = [*found.get(f"mask_{role}", ()), *found.get("mask", ())]
        # One cube may have several masks; regions have one each.
        for number, each in enumerate(
            [[mask] for mask in masks] if len(data) == 1 or not masks else [masks]
        ):
            planes[f"mask_{role}_{number}"] = plane(each, role)
    if not {"sigma_q", "sigma_u"} <= planes.keys():
        planes = {name: each for name, each in planes.items() if "sigma" not in name}
    return planes


def _places(
    found: Found, cube: NamedArray, axes: Axes, fixed: Mapping[int, int], pixels: int
) -> dict[str, Column]:
    places = {}
    for role in _PLACES:
        for array in found.get(role, [])[:1]:
            if np.prod(array.shape) in (1, pixels):
                values = np.broadcast_to(array.values(), pixels)
            elif axes.raster:
                whole = Plane([spread_to(array, cube.shape)], axes.spectral, axes.spatial, fixed)
                values = whole.read(slice(None), slice(0, 1))[:, 0]
            else:
                raise InputError(f"{listed([array])} does not give one value for {pixels} pixels.")
            places[role] = Column(array.name, values, array.unit or split_unit(array.name)[1])
    return places
