"""A FITS, IDL save or npz file as named arrays and header keywords."""

import gzip
import io
import math
import os
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ctr_sbi.errors import InputError
from ctr_sbi.spectra.storage import MappedImage, NamedArray, check_loadable
from ctr_sbi.tables import binary
from ctr_sbi.tables.table import MOST_BYTES

_MOST_HDUS = 20_000
Contents = tuple[list[NamedArray], dict[str, Any]]


def open_source(source: Any) -> Contents:
    """The format is told from the content."""
    if isinstance(source, Mapping):
        return list(_arrays_in(source)), {}
    if hasattr(source, "header") or hasattr(source, "fileinfo"):
        return _from_hdus(source if isinstance(source, list) else [source], None)
    if hasattr(source, "read"):
        return _from_bytes(source.read(MOST_BYTES + 1))
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Cannot read spectra from {type(source).__name__}. Give a path.")
    path = Path(source).expanduser()
    try:
        with path.open("rb") as file:
            if file.read(9) == b"SIMPLE  =":
                return _from_fits(path, path)
        check_loadable(path.stat().st_size)
        return _from_bytes(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read it ({error.strerror}). Check the path.") from None


def _from_bytes(content: bytes) -> Contents:
    if content[:2] == b"\x1f\x8b":
        with binary.parsing("gzip"), gzip.open(io.BytesIO(content)) as stream:
            content = stream.read(MOST_BYTES + 1)
    check_loadable(len(content))
    if content[:9] == b"SIMPLE  =":
        return _from_fits(io.BytesIO(content), None)
    if content[:4] in binary.IDL_MARKS:
        return list(_arrays_in(binary.idl_variables(content))), {}
    if content[:4] == b"PK\x03\x04":
        with binary.parsing("npz"), zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_loadable(sum(member.file_size for member in archive.infolist()))
            return list(_arrays_in(np.load(io.BytesIO(content), allow_pickle=False))), {}
    raise InputError(
        "It is not a FITS, IDL save or npz file. A table of line-centre values needs no "
        "extraction: give it to `ctr-sbi infer`."
    )


def _from_fits(file: Any, path: Path | None) -> Contents:
    from astropy.io import fits

    with binary.parsing("FITS"), fits.open(file, memmap=False) as units:
        contents = _from_hdus(units, path)
        # astropy stops in silence at a header that is cut off, which would lose a region.
        size = path.stat().st_size if path else len(file.getvalue())
        last = units[-1].fileinfo()
        if size % 2880 and size > last["datLoc"] + last["datSpan"]:
            raise InputError("The FITS file is truncated in a header. Copy it again.")
        return contents


def _from_hdus(units: Any, path: Path | None) -> Contents:
    from astropy.io import fits

    arrays, loaded = [], 0
    for number, unit in enumerate(units):
        if number >= _MOST_HDUS:
            raise InputError(f"It has more than the limit of {_MOST_HDUS} HDUs. Save one cube.")
        if not unit.is_image:
            if hasattr(unit, "columns") and unit.size <= MOST_BYTES / 100:
                arrays += [
                    NamedArray(each.name, np.array(unit.data[each.name]), unit=each.unit or None)
                    for each in unit.columns
                    if np.asarray(unit.data[each.name]).dtype.kind in "fiu"
                ]
        elif unit.shape and math.prod(unit.shape):
            if path is None or isinstance(unit, fits.CompImageHDU):
                loaded += math.prod(unit.shape) * abs(unit.header["BITPIX"]) // 8
                check_loadable(loaded)
                data = unit.data
            else:
                data = MappedImage(path, unit)
            name = unit.header.get("EXTNAME") or f"HDU {number}"
            stated = unit.header.get("BUNIT") or None
            arrays.append(NamedArray(str(name), data, unit.header.copy(), stated))
    return arrays, binary.header_keywords(units[0].header)


def _arrays_in(variables: Mapping[str, Any]) -> Iterator[NamedArray]:
    """The numeric arrays, also those inside an IDL structure."""
    for name, given in variables.items():
        values = given if np.ma.isMaskedArray(given) else np.asarray(given)
        if values.dtype == object and values.size == 1:
            values = np.asarray(values.flat[0])
        if values.dtype.names:
            yield from _arrays_in({field: values[field] for field in values.dtype.names})
        elif values.dtype.kind in "fiu" and values.size:
            unit = str(getattr(given, "unit", "")) or None
            yield NamedArray(str(name), np.atleast_1d(values), unit=unit)
