"""What a FITS header declares about its own samples (SOLARNET Metadata Recommendations).

SIGMADAT names its errors (section 5.5), PIXLISTS its faulty samples (5.6.2 and appendix II), and
VAR_KEYS the keywords whose value changes within it (appendix I).
"""

import functools
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ctr_sbi.readers.spectra.roles import STOKES, role_of_array
from ctr_sbi.readers.spectra.storage import Mended, NamedArray
from ctr_sbi.support.errors import InputError, counted
from ctr_sbi.support.findings import CAUTION, Finding

_FAULTY = re.compile(r"(LOST|APRX|SAT|SPIKE?|MASK)PIXLIST")
# Keywords that are taken anew for each exposure, and those that would be needed so but are not.
_FOLLOWED = ("POLCANGL", "RSUN_OBS", "DSUN_OBS")
_NEEDED = re.compile(
    r"POLC(ANGL|CONV)|[RD]SUN_OBS|[XY]CEN|CROTA\d?|C(RVAL|RPIX|DELT)\d|(PC|CD)\d_\d|PSF_FWHM"
)
_POINT, _LOWER_CORNER, _UPPER_CORNER = range(3)


def name_of(text: Any) -> str:
    return "".join(str(text).upper().split())


def declared(header: Mapping[str, Any], key: str) -> dict[str, list[str]]:
    """From 'EXT1;A,B,EXT2;' to each extension's name and its columns."""
    found: dict[str, list[str]] = {}
    for item in filter(None, name_of(header.get(key) or "").split(",")):
        if ";" in item or not found:
            name, _, item = item.partition(";")
            found[name] = []
        found[next(reversed(found))] += [item] if item else []
    return found


def companions(header: Mapping[str, Any]) -> set[str]:
    """The extensions that describe an image, and are no data of their own."""
    curve = name_of(header.get("SIGMADAT") or "")
    named = {*declared(header, "PIXLISTS"), *declared(header, "VAR_KEYS")}
    return named | ({curve} if curve.startswith("CURVE:") else set())


def as_declared(array: NamedArray, units: Mapping[str, Any]) -> NamedArray:
    """`units` are the file's HDUs by `name_of`."""
    for name in declared(array.header, "PIXLISTS"):
        if _FAULTY.match(name):
            array = _without_listed(array, name, units)
    for name, columns in declared(array.header, "VAR_KEYS").items():
        for column in columns or [name]:
            array = _with_varying(array, column, units.get(name))
    return array


def with_own_errors(arrays: list[NamedArray]) -> list[NamedArray]:
    """With each array of errors after the data whose SIGMADAT names it, wherever it stood."""
    named = [name_of(array.header.get("SIGMADAT") or "") for array in arrays]
    errors = {name_of(x.name): x for x in arrays if name_of(x.name) in named}
    data = [
        (x, errors.get(own))
        for x, own in zip(arrays, named, strict=True)
        if name_of(x.name) not in errors
    ]
    found = []
    for array, own in data:
        found.append(array)
        if own is not None:
            role = role_of_array(array, arrays)
            found.append(replace(own, name=f"sigma_{role}" if role in tuple(STOKES) else "sigma"))
    return found


def keywords_at(
    array: NamedArray, fixed: Mapping[int, int], within: tuple[int | None, ...]
) -> dict[str, float]:
    """The varying keywords of one exposure, whose own axes are `within`."""
    found = {}
    for key, values in array.varying.items():
        # One value may stand for several steps.
        index = (
            slice(None) if axis in within else fixed.get(axis, 0) // -(-array.shape[axis] // length)
            for axis, length in enumerate(values.shape)
        )
        own = values[tuple(index)]
        if not np.ptp(own) <= 1e-6 * np.abs(own).max():
            raise InputError(
                f"VAR_KEYS gives {key} no single value within one exposure. Apply it to the data, "
                "and remove it from VAR_KEYS."
            )
        found[key] = float(own.mean())
    return found


def _without_listed(array: NamedArray, name: str, units: Mapping[str, Any]) -> NamedArray:
    try:
        table, axes = units[name].data, range(len(array.shape), 0, -1)
        index = np.stack([table[f"DIMENSION{n}"] for n in axes], 1).astype(int)
        kind = np.array(table["PIXTYPE"]) if "PIXTYPE" in table.names else np.zeros(len(index))
    except (KeyError, AttributeError, IndexError, TypeError):
        raise InputError(
            f"PIXLISTS names {name}, but the file has no such table with a column for each axis, "
            "so its faulty samples are unknown. Restore the table, or take the name out of "
            "PIXLISTS."
        ) from None
    first, last = index[kind != _UPPER_CORNER], index[kind != _LOWER_CORNER]
    if len(first) != len(last) or not ((index >= 0) & (index <= array.shape)).all():
        raise InputError(f"The pixel list {name} does not fit the data {array.shape}. Correct it.")
    # Indices count from 1, and 0 stands for a whole axis.
    blank = functools.partial(
        _blanked, (first - 1).clip(0), np.where(last, last, array.shape), array.shape
    )
    said = f"The samples in the pixel list {name} ({counted(len(first), 'row')}) were left out."
    return replace(array, data=Mended(array.data, blank), remarks=[*array.remarks, said])


def _blanked(
    starts: np.ndarray,
    stops: np.ndarray,
    shape: tuple[int, ...],
    values: np.ndarray,
    index: tuple[slice, ...],
) -> np.ndarray:
    low, high = np.array([part.indices(n)[:2] for part, n in zip(index, shape, strict=True)]).T
    starts, stops, values = (
        np.maximum(starts, low) - low,
        np.minimum(stops, high) - low,
        values.copy(),
    )
    inside, single = (starts < stops).all(1), (stops - starts == 1).all(1)
    values[tuple(starts[single].T)] = np.nan
    for start, stop in zip(starts[inside & ~single], stops[inside & ~single], strict=True):
        values[tuple(map(slice, start, stop))] = np.nan
    return values


def _with_varying(array: NamedArray, column: str, unit: Any) -> NamedArray:
    key = column.partition("[")[0]
    if not _NEEDED.fullmatch(key):
        return array
    values, by_pixel = _values_of(column, unit)
    steady = values is not None and np.ptp(values) == 0
    if values is not None and steady:
        return replace(array, header={**array.header, key: float(values.flat[0])})
    if values is not None and by_pixel and key in _FOLLOWED:
        values = values.reshape((1,) * (len(array.shape) - values.ndim) + values.shape)
        if values.ndim == len(array.shape) and all(np.less_equal(values.shape, array.shape)):
            return replace(array, varying={**array.varying, key: values})
    text = (
        f"VAR_KEYS says that {key} changes within the data, which cannot be followed, so the "
        "header's one value was used. Split the file where it changes."
    )
    return replace(array, remarks=[*array.remarks, Finding("keyword-varies", CAUTION, text)])


def _values_of(column: str, unit: Any) -> tuple[np.ndarray | None, bool]:
    """And whether they go with the data pixel by pixel, and not by their coordinates."""
    try:
        if unit.is_image:
            values, system = unit.data, unit.header.get("WCSNAME")
        else:
            number = list(map(name_of, unit.columns.names)).index(column)
            values, system = unit.data[0][number], unit.header.get(f"WCSN{number + 1}")
        return np.asarray(values, float), str(system).upper().startswith("PIXEL-TO-PIXEL")
    except (AttributeError, ValueError, IndexError, TypeError):
        return None, False
