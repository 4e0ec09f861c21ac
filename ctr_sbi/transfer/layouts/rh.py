"""The HDF5 atmospheres of RH 1.5D: arrays (t, x, y, z) in SI units, with the top first."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from ctr_sbi.support.errors import InputError
from ctr_sbi.transfer.layouts.stored import Stored, even_spacing, in_unit, vector_of
from ctr_sbi.transfer.snapshot import Snapshot

# In km, between columns that are all alike and state no places.
_FAR_APART = 1e5
# The share of the atoms in n = 2 that can emit Lyman-alpha.
_IN_2P = 0.75
_UNITS = {"K": "K", "cm-3": "m-3", "km/s": "m/s", "G": "T", "km": "m"}


def open_rh(path: Path) -> list[Stored]:
    """One for each time in the file."""
    import h5py

    with h5py.File(path) as file:
        for name in ("temperature", "z"):
            if not isinstance(file.get(name), h5py.Dataset):
                raise InputError(f"It has no array {name}, which an atmosphere of RH 1.5D has.")
        if len(shape := file["temperature"].shape) != 4:
            raise InputError(f"Its temperature is {shape}, and not (t, x, y, z).")
        if file["z"].shape not in (shape, shape[::3], shape[3:]):
            raise InputError(f"Its z is {file['z'].shape}, which does not fit {shape}.")
        names = [f"{path.stem}-{n}" if shape[0] > 1 else path.stem for n in range(shape[0])]
        return [
            Stored(
                name,
                _values(file, "z", "km", (time, 0, 0)[: file["z"].ndim - 1]),
                shape[2:0:-1],
                functools.partial(_read, path.absolute(), time, name),
            )
            for time, name in enumerate(names)
        ]


def _values(file: Any, name: str, unit: str, index: Any) -> np.ndarray:
    array = file[name]
    values = array[index]
    if "_FillValue" in array.attrs:
        values = np.where(values == array.attrs["_FillValue"], np.nan, values)
    return in_unit(name, values, array.attrs.get("units"), _UNITS[unit], unit)


def _read(path: Path, time: int, name: str, line: str) -> Snapshot:
    import h5py

    with h5py.File(path) as file:
        shape = file["temperature"].shape
        steps = [_step(file, axis, size) for axis, size in zip("xy", shape[1:3], strict=True)]
        # An axis that descends is turned round. Dropping its sign would mirror the box.
        order = tuple(slice(None, None, -1 if step and step < 0 else 1) for step in steps)
        heights = _values(file, "z", "km", () if file["z"].ndim == 1 else time)
        height = heights if heights.ndim == 1 else heights.mean((0, 1), dtype=float)

        def cube(key: str, unit: str, level: Any = None) -> np.ndarray | None:
            if key not in file:
                return None
            own = file[key].shape
            if (own if level is None else own[:1] + own[2:]) != shape:
                raise InputError(
                    f"Its {key} is {own}, which does not fit the temperature's {shape}."
                )
            values = _values(file, key, unit, time if level is None else (time, level))
            values = values.sum(0) if values.ndim == 4 else values
            return (values if heights.ndim == 1 else _regridded(values, heights, height))[order].T

        temperature, hydrogen = cube("temperature", "K"), "hydrogen_populations"
        assert temperature is not None
        if None in steps and np.ptp(temperature, axis=(1, 2)).any():
            raise InputError(
                "It has no x and y. Add them in metres: the light travels sideways too."
            )
        # The last level is that of the protons.
        levels = line == "ly-alpha" and hydrogen in file and file[hydrogen].shape[1] > 2
        excited = cube(hydrogen, "cm-3", 1) if levels else None
        return Snapshot(
            height,
            [abs(step or _FAR_APART) for step in steps],
            temperature,
            electron_density=cube("electron_density", "cm-3"),
            hydrogen_density=cube(hydrogen, "cm-3", slice(None)),
            velocity=vector_of(
                "velocity", {x: cube(f"velocity_{x}", "km/s") for x in "xyz"}, whole=False
            ),
            field=vector_of("field", {f"B_{x}": cube(f"B_{x}", "G") for x in "xyz"}, whole=True),
            microturbulence=cube("velocity_turbulent", "km/s"),
            lower_population=cube(hydrogen, "cm-3", 0) if levels else None,
            upper_population=None if excited is None else _IN_2P * excited,
            name=name,
        )


def _step(file: Any, axis: str, size: int) -> float | None:
    """None if the file states no places. netCDF keeps a dimension without values as zeros."""
    if size == 1:
        return _FAR_APART
    places = _values(file, axis, "km", ()) if axis in file else np.zeros(size)
    if places.shape != (size,):
        raise InputError(f"Its {axis} is {places.shape}, but there are {size} columns along it.")
    return even_spacing(axis, places) if places.any() else None


def _regridded(values: np.ndarray, heights: np.ndarray, height: np.ndarray) -> np.ndarray:
    """From each column's own heights to common ones; in the logarithm, if it has one."""
    in_logs = bool((values > 0).all())
    values = np.log(values) if in_logs else values.copy()
    for column in np.ndindex(values.shape[:2]):
        rising = heights[column].argsort()
        values[column] = np.interp(height, heights[column][rising], values[column][rising])
    return np.exp(values) if in_logs else values
