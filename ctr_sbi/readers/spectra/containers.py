"""A FITS, HDF5, IDL save or npz file as named arrays and header keywords."""

import gzip
import io
import itertools
import math
import os
import re
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ctr_sbi.readers.columns.header_times import DATE_KEYS, TIME_KEYS
from ctr_sbi.readers.spectra.declarations import as_declared, companions, name_of, with_own_errors
from ctr_sbi.readers.spectra.storage import MappedImage, NamedArray, OnDisk, check_loadable
from ctr_sbi.readers.tables import binary
from ctr_sbi.readers.tables.raw_table import MOST_BYTES
from ctr_sbi.support.errors import InputError

_MOST_HDUS = 20_000
_HDF5 = b"\x89HDF\r\n\x1a\n"
# These keywords of the primary header say nothing of an extension.
_OF_ONE_IMAGE = re.compile(
    r"NAXIS\d*|B(ITPIX|SCALE|ZERO|LANK|UNIT|TYPE)|EXTNAME|WCSAXES|STOKES|(U|ERR)TYPE"
    r"|C(TYPE|UNIT|RVAL|RPIX|DELT|ROTA)\d+|(CD|PC|PV|PS)\d+_\d+"
)
# Nor do these, if the primary HDU has data of its own; or these, if it is another spectral window.
_OF_ITS_DATA = re.compile(r"POLC(CONV|ANGL)|PIXLISTS|VAR_KEYS|SIGMADAT")
_OF_ITS_WINDOW = re.compile(r"LINE|PSF_FWHM|WAVE[A-Z]+|[XY]CEN")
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
            start = file.read(9)
        if start == b"SIMPLE  =":
            return _from_fits(path, path)
        if start.startswith(_HDF5):
            return _from_hdf5(path, path)
        check_loadable(path.stat().st_size)
        return _from_bytes(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read it ({error.strerror}). Check the path.") from None


def holds_spectra(path: str) -> bool:
    """Whether a file has an image or a cube, and is no table of line-centre values."""
    try:
        arrays, _ = open_source(path)
    except InputError:
        return False
    return any(len(array.long_axes) > 1 for array in arrays)


def _from_bytes(content: bytes) -> Contents:
    if content[:2] == b"\x1f\x8b":
        with binary.parsing("gzip"), gzip.open(io.BytesIO(content)) as stream:
            content = stream.read(MOST_BYTES + 1)
    check_loadable(len(content))
    if content[:9] == b"SIMPLE  =":
        return _from_fits(io.BytesIO(content), None)
    if content.startswith(_HDF5):
        return _from_hdf5(io.BytesIO(content), None)
    if content[:4] in binary.IDL_MARKS:
        return list(_arrays_in(binary.idl_variables(content))), {}
    if content[:4] == b"PK\x03\x04":
        with binary.parsing("npz"), zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_loadable(sum(member.file_size for member in archive.infolist()))
            return list(_arrays_in(np.load(io.BytesIO(content), allow_pickle=False))), {}
    raise InputError(
        "It is not a FITS, HDF5, IDL save or npz file. A table of line-centre values needs no "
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

    arrays, loaded, primary = [], 0, _cards(units[0].header)
    looked_up: set[str] = set()
    described = [x.header for x in itertools.islice(units, _MOST_HDUS) if x.is_image]
    aside = {name for header in described for name in companions(header)}
    errors = {name_of(header["SIGMADAT"]) for header in described if "SIGMADAT" in header}
    has_data = sum(n > 1 for n in getattr(units[0], "shape", ())) > 1
    by_name = {name_of(unit.name): unit for unit in units} if aside else {}
    for number, unit in enumerate(units):
        if number >= _MOST_HDUS:
            raise InputError(f"It has more than the limit of {_MOST_HDUS} HDUs. Save one cube.")
        if name_of(unit.name) in aside:
            continue
        if not unit.is_image:
            if (
                hasattr(unit, "columns")
                and unit.size <= MOST_BYTES / 100
                and unit.name not in looked_up
            ):
                arrays += [
                    NamedArray(each.name, binary.column_values(unit, each), unit=each.unit or None)
                    for each in unit.columns
                    if np.asarray(unit.data[each.name]).dtype.kind in "fiub"
                ]
        elif unit.shape and math.prod(unit.shape):
            data: Any
            if path is None:
                loaded += math.prod(unit.shape) * abs(unit.header["BITPIX"]) // 8
                check_loadable(loaded)
                data = unit.data
            elif isinstance(unit, fits.CompImageHDU):
                data = OnDisk(path, number, unit.shape)
            else:
                data = MappedImage(path, unit)
            header = _with_inherited(_cards(unit.header), primary, has_data) if number else primary
            names = {str(x) for key, x in header.items() if re.fullmatch(r"PS\d+_0", key)}
            tables = [x.copy() for x in units if x.name in map(str.upper, names)] if names else None
            looked_up.update(map(str.upper, names))
            name = str(header.get("EXTNAME") or f"HDU {number}")
            array = NamedArray(name, data, header, header.get("BUNIT") or None, tables)
            arrays.append(array if name_of(name) in errors else as_declared(array, by_name))
    # Each array has all that it inherits, and beside data the primary header says no more.
    return with_own_errors(arrays), {} if has_data else binary.header_keywords(units[0].header)


def _with_inherited(own: dict[str, Any], primary: dict[str, Any], has_data: bool) -> dict[str, Any]:
    """SOLARNET lets an extension inherit nothing. But many files state once what holds for all."""
    barred = [_OF_ONE_IMAGE]
    if has_data:
        barred += [_OF_ITS_DATA, *[TIME_KEYS] * any(map(own.get, DATE_KEYS))]
        centres = {_spectral_centre(header) for header in (own, primary)} - {None}
        barred += [_OF_ITS_WINDOW] * (len(centres) > 1)
    return {k: x for k, x in primary.items() if not any(each.fullmatch(k) for each in barred)} | own


def _spectral_centre(header: Mapping[str, Any]) -> Any:
    spectral = (n for n in range(1, 8) if str(header.get(f"CTYPE{n}"))[:4] in ("WAVE", "AWAV"))
    return header.get(f"CRVAL{next(spectral, 0)}")


def _cards(header: Any) -> dict[str, Any]:
    """None marks a keyword that stands there without a value."""
    keys = dict.fromkeys(key for key in header if key not in ("", "COMMENT", "HISTORY"))
    return keys | binary.header_keywords(header)


def _from_hdf5(file: Any, path: Path | None) -> Contents:
    import h5py

    def attributes(item: Any) -> dict[str, Any]:
        plain = {
            key.upper(): np.asarray(x).item() for key, x in item.attrs.items() if np.size(x) == 1
        }
        return {key: x.decode() if isinstance(x, bytes) else x for key, x in plain.items()}

    def visit(name: str, item: Any) -> None:
        # Data that lie in other files are never followed.
        own = isinstance(item, h5py.Dataset) and not (item.is_virtual or item.external)
        if own and item.dtype.kind in "fiub" and item.size:
            if path is None or not item.shape:
                check_loadable(item.nbytes)
            data = (
                OnDisk(path, name, item.shape) if path and item.shape else np.atleast_1d(item[()])
            )
            header = keywords | attributes(item.parent) | (stated := attributes(item))
            unit = stated.get("UNIT") or stated.get("UNITS") or stated.get("BUNIT")
            arrays.append(NamedArray(name.rpartition("/")[2], data, header, unit))

    arrays: list[NamedArray] = []
    with binary.parsing("HDF5"), h5py.File(file) as opened:
        keywords = attributes(opened)
        opened.visititems(visit)
    return arrays, keywords


def _arrays_in(variables: Mapping[str, Any]) -> Iterator[NamedArray]:
    """The numeric arrays, also those inside an IDL structure."""
    for name, given in variables.items():
        values = given if np.ma.isMaskedArray(given) else np.asarray(given)
        if values.dtype == object and values.size == 1:
            values = np.asarray(values.flat[0])
        if values.dtype.names:
            yield from _arrays_in({field: values[field] for field in values.dtype.names})
        elif values.dtype.kind in "fiub" and values.size:
            unit = str(getattr(given, "unit", "")) or None
            yield NamedArray(str(name), np.atleast_1d(values), unit=unit)
