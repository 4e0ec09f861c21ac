"""FITS, ECSV, numpy and IDL files, parsed by astropy, numpy and scipy within the size limits."""

import contextlib
import io
import re
import struct
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ctr_sbi.readers.tables.arrays import as_column, from_object, unpack
from ctr_sbi.readers.tables.names import role_of
from ctr_sbi.readers.tables.raw_table import MOST_BYTES, Column, RawTable, check_bytes, check_pixels
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.findings import GRAVE, Finding

IDL_MARKS = (b"SR\x00\x04", b"SR\x00\x06")
_IDL_END = 6
_TEXT_FORMATS = {
    "ascii.ecsv": r"\A# %ECSV",
    "votable": r"\A\s*<\?xml[\s\S]*<VOTABLE",
    "ascii.mrt": r"(?m)^Byte-by-byte Description",
    # Below the names, a row of types.
    "ascii.ipac": r"\A(\\.*\n)*\|.*\|\s*\n\|[ -]*(?i:d|double|float|real|int|long|char)[ -]*\|",
    "ascii.rdb": r"\A(#.*\n)*.*\t.*\n\d*[NS](\t\d*[NS])+ *\n",
}


@contextlib.contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Libraries fail on damaged files in too many ways to list."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"The {kind} file is damaged or truncated ({cause}). Save it again."
        ) from None


def astropy_format(text: str) -> str | None:
    """The name of a table format that announces itself, and that astropy reads."""
    start = text[:100_000].replace("\r\n", "\n")
    return next((name for name, mark in _TEXT_FORMATS.items() if re.search(mark, start)), None)


def read_with_astropy(text: str, name: str) -> RawTable:
    from astropy.table import Table

    check_pixels(max(text.count("\n"), text.count("\r")) - 1000)
    with parsing(name.removeprefix("ascii.").upper()):
        source = io.BytesIO(text.encode()) if name == "votable" else text.splitlines()
        return from_object(Table.read(source, format=name))


def read_fits(content: bytes, chosen: Mapping[str, str], extension: str | int | None) -> RawTable:
    from astropy.io import fits

    with parsing("FITS"), fits.open(io.BytesIO(content)) as units:
        return read_hdus(units, chosen, extension)


def read_hdus(units: Any, chosen: Mapping[str, str], extension: str | int | None) -> RawTable:
    tables = [unit for unit in units if not unit.is_image and hasattr(unit, "columns")]
    table = _choose_table(units, tables, chosen, extension)
    check_pixels(table.header["NAXIS2"])
    check_bytes(table.size)
    columns = [_fits_column(table, description) for description in table.columns]
    return RawTable(columns, keywords=header_keywords(units[0].header, table.header))


def header_keywords(*headers: Any) -> dict[str, Any]:
    """The cards that can be parsed. A later header overrides an earlier one."""
    from astropy.io.fits import VerifyError

    keywords = {}
    for card in (card for header in headers for card in header.cards):
        with contextlib.suppress(VerifyError):
            if isinstance(card.value, str | int | float) and card.value != "":
                keywords[card.keyword.upper()] = card.value
    return keywords


def _choose_table(
    units: Any, tables: list[Any], chosen: Mapping[str, str], extension: str | int | None
) -> Any:
    def holds_a_slit(table: Any) -> bool:
        return {"q", "u"} <= {role_of(name) for name in table.columns.names}

    if extension is not None:
        wanted = str(extension).upper()
        tables = [table for table in tables if wanted in (table.name, str(units.index(table)))]
    elif len(tables) > 1:
        tables = [table for table in tables if holds_a_slit(table)] or (tables if chosen else [])
    if len(tables) == 1:
        return tables[0]
    contents = "; ".join(f"{n} {_describe(unit)}" for n, unit in enumerate(units[:12]))
    if tables or extension is not None:
        raise InputError(f"Choose one table with --extension. The FITS file holds: {contents}.")
    raise InputError(
        f"The FITS file holds no slit table, only: {contents}. A table with one row a pixel and "
        "the columns mu, Q/I, U/I and sigma at the line centre is needed; `ctr-sbi extract` "
        "makes one from Stokes spectra."
    )


def _describe(unit: Any) -> str:
    if not unit.is_image and hasattr(unit, "columns"):
        return f"({unit.name}) a table of {', '.join(unit.columns.names[:12])}"
    shape = getattr(unit, "shape", ())
    return f"({unit.name or 'unnamed'}) " + (f"an image of shape {shape}" if shape else "no data")


def _fits_column(table: Any, description: Any) -> Column:
    return as_column(description.name, column_values(table, description), description.unit or None)


def column_values(table: Any, description: Any) -> np.ndarray:
    """With NaN where TNULL marks a value as missing, which it does before any scaling."""
    values, stored = (
        np.array(table.data[description.name]),
        table.data.view(np.ndarray)[description.name],
    )
    if values.dtype.kind not in "fiu" or stored.size != values.size:
        return values
    if stored.dtype.kind == "S":
        # A text table: astropy reads its nulls, and its blank integers, as zero.
        missing = np.isin(
            np.char.strip(stored), [b"", str(description.null or "").strip().encode()]
        )
    elif isinstance(description.null, int):
        scale, zero = description.bscale or 1, description.bzero or 0
        missing = np.abs(values - (float(description.null) * scale + zero)) < abs(scale) / 2
    else:
        return values
    return np.where(missing.reshape(values.shape), np.nan, values) if missing.any() else values


def read_npy(content: bytes) -> RawTable:
    with parsing("numpy"):
        return RawTable(_numpy_columns("", io.BytesIO(content)))


def read_npz(content: bytes) -> RawTable:
    with parsing("npz"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise InputError(
                "The file is a zip archive or a workbook, not npz. Unpack it, or export it as CSV."
            )
        check_bytes(sum(member.file_size for member in members))
        columns = []
        for member in members:
            with archive.open(member) as stream:
                columns += _numpy_columns(member.filename.removesuffix(".npy"), stream)
        return RawTable(columns)


def _numpy_columns(name: str, stream: Any) -> list[Column]:
    try:
        return unpack(name, np.lib.format.read_array(stream, allow_pickle=False))
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
    text = f"The array {name!r} is a pickle, which is never loaded. Save plain arrays of numbers."
    fault = Finding("pickle", GRAVE, text)
    return [Column(name, np.empty(0), fault=fault)]


def idl_variables(content: bytes) -> dict[str, Any]:
    from scipy.io import readsav

    with parsing("IDL save"), tempfile.TemporaryDirectory() as folder:
        _check_idl_records(content)
        path = Path(folder) / "slit.sav"
        path.write_bytes(content)
        return readsav(str(path), python_dict=True, uncompressed_file_name=f"{path}.raw")


def _check_idl_records(content: bytes) -> None:
    """scipy would unpack without limit, and follow records that point back for ever."""
    compressed, start, total = content[3] == 6, 4, 0
    while True:
        kind, low, high = struct.unpack_from(">iII", content, start)
        if kind == _IDL_END:
            return
        following = low + (high << 32)
        if not start + 16 <= following <= len(content):
            raise ValueError("a record points outside the file")
        if compressed:
            record = content[start + 16 : following]
            total += len(zlib.decompressobj().decompress(record, MOST_BYTES + 1 - total))
            check_bytes(total)
        start = following
