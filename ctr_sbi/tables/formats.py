"""Any source to a raw table. A file's format is told from its content, not its name."""

import gzip
import io
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ctr_sbi.errors import InputError
from ctr_sbi.tables import binary
from ctr_sbi.tables.arrays import from_object
from ctr_sbi.tables.lines import decode
from ctr_sbi.tables.table import RawTable, check_bytes
from ctr_sbi.tables.text import read_text


def read_table(
    source: Any, chosen: Mapping[str, str], extension: str | int | None = None
) -> RawTable:
    if not isinstance(source, str | os.PathLike | io.IOBase):
        return from_object(source)
    content = _content(source)
    if content.startswith(b"\x1f\x8b"):
        with binary.parsing("gzip"), gzip.open(io.BytesIO(content)) as stream:
            content = _bounded(stream)
    if content.startswith(b"SIMPLE  ="):
        return binary.read_fits(content, chosen, extension)
    if content.startswith(b"PK\x03\x04"):
        return binary.read_npz(content)
    if content.startswith(b"\x93NUMPY"):
        return binary.read_npy(content)
    if content.startswith(binary.IDL_MARKS):
        return from_object(binary.idl_variables(content))
    if content.startswith((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")):
        raise InputError("The file is a pickle, which is never loaded. Save it as CSV or npz.")
    text = decode(content)
    return binary.read_ecsv(text) if text.startswith("# %ECSV") else read_text(text, chosen)


def _content(source: Any) -> bytes:
    if isinstance(source, io.IOBase):
        return _bounded(source)
    if source == "-":
        return _bounded(sys.stdin.buffer)
    try:
        path = Path(source).expanduser()
        check_bytes(path.stat().st_size)
        with path.open("rb") as stream:
            return _bounded(stream)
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
