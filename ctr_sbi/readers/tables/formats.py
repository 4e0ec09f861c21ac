"""Any source to a raw table. A file's format is told from its content, not its name."""

import gzip
import io
import os
import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ctr_sbi.readers.tables import binary
from ctr_sbi.readers.tables.arrays import from_object
from ctr_sbi.readers.tables.plain import read_plain
from ctr_sbi.readers.tables.raw_table import RawTable, check_bytes
from ctr_sbi.readers.tables.text import read_text
from ctr_sbi.support.encodings import decode
from ctr_sbi.support.errors import InputError


def read_table(
    source: Any, chosen: Mapping[str, str], extension: str | int | None = None
) -> RawTable:
    if hasattr(source, "fileinfo") and not hasattr(source, "colnames"):
        return binary.read_hdus(source if isinstance(source, list) else [source], chosen, extension)
    is_file = isinstance(source, str | os.PathLike) or _is_open_file(source)
    content = _content(source) if is_file else b""
    if content.startswith(b"\x1f\x8b"):
        with binary.parsing("gzip"), gzip.open(io.BytesIO(content)) as stream:
            content = _bounded(stream)
    if content.startswith(b"SIMPLE  ="):
        return binary.read_fits(content, chosen, extension)
    if extension is not None:
        raise InputError(
            "--extension chooses a table of a FITS file, and this is none. Leave it out."
        )
    if not is_file:
        return from_object(source)
    if content.startswith(b"PK\x03\x04"):
        return binary.read_npz(content)
    if content.startswith(b"\x93NUMPY"):
        return binary.read_npy(content)
    if content.startswith(binary.IDL_MARKS):
        return replace(from_object(binary.idl_variables(content)), caseless=True)
    if content.startswith((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")):
        raise InputError("The file is a pickle, which is never loaded. Save it as CSV or npz.")
    text = decode(content)
    known = binary.astropy_format(text)
    if known:
        return binary.read_with_astropy(text, known)
    return read_plain(text) or read_text(text, chosen)


def _is_open_file(source: Any) -> bool:
    # An astropy Table has a `read` too, and a DataFrame may have a column of that name.
    return hasattr(source, "read") and not hasattr(source, "columns")


def _content(source: Any) -> bytes:
    if _is_open_file(source):
        return _bounded(source)
    if source == "-":
        return _bounded(sys.stdin.buffer)
    try:
        path = Path(source).expanduser()
        check_bytes(path.stat().st_size)
        with path.open("rb") as stream:
            return stream.read() if path.is_file() else _bounded(stream)
    except FileNotFoundError:
        raise InputError("No such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"Cannot read it ({error.strerror}). Give a readable file.") from None


def _bounded(stream: Any) -> bytes:
    pieces, size = [], 0
    while piece := stream.read(1 << 20):
        pieces.append(piece.encode() if isinstance(piece, str) else piece)
        size += len(piece)
        check_bytes(size)
    return b"".join(pieces)
