"""Columns written in every format that the reader takes."""

import gzip
import struct
import zlib

import numpy as np
from astropy.io import fits
from astropy.table import Table


def text(columns, path, delimiter=",", encoding="utf-8", newline="\n", number=repr):
    rows = (map(number, row) for row in np.stack(list(columns.values()), 1).tolist())
    path.write_bytes(newline.join(map(delimiter.join, [columns, *rows])).encode(encoding))


def savetxt(columns, path):
    np.savetxt(path, np.stack(list(columns.values()), 1), header=" ".join(columns))


def fits_rows(columns, path):
    log = fits.BinTableHDU(Table({"time": [1.0]}))
    fits.HDUList([fits.PrimaryHDU(), log, fits.BinTableHDU(Table(columns))]).writeto(
        path, overwrite=True
    )


def fits_gzip(columns, path):
    fits_rows(columns, path)
    path.write_bytes(gzip.compress(path.read_bytes()))


def fits_vectors(columns, path):
    Table({k.upper(): v[None] for k, v in columns.items()}).write(
        path, format="fits", overwrite=True
    )


def npz(columns, path):
    with path.open("wb") as file:
        np.savez_compressed(file, **columns)


def idl_save(columns, path, compress=False):
    """Double arrays as the variable records of an IDL save file."""
    content = b"SR\x00\x06" if compress else b"SR\x00\x04"
    for name, values in columns.items():
        n, padded = values.size, name.upper().encode() + b"\0" * (-len(name) % 4)
        shape = [*values.shape[::-1], *[1] * (8 - values.ndim)]
        body = struct.pack(">i", len(name)) + padded + struct.pack(">2i", 5, 20)
        body += struct.pack(">16i", 8, 8, 8 * n, n, values.ndim, 0, 0, 8, *shape)
        body += struct.pack(">i", 7) + values.astype(">f8").tobytes()
        body = zlib.compress(body) if compress else body
        content += struct.pack(">iIIi", 2, len(content) + 16 + len(body), 0, 0) + body
    path.write_bytes(content + struct.pack(">iIIi", 6, 0, 0, 0))


WRITERS = {
    "csv": text,
    "tabs in UTF-16": lambda c, p: text(c, p, "\t", "utf-16", "\r\n"),
    "decimal commas": lambda c, p: text(
        c, p, ";", "cp1252", "\r", lambda x: f"{x:.17e}".replace(".", ",")
    ),
    "fortran": lambda c, p: text(c, p, "   ", number=lambda x: f"{x:.17E}".replace("E", "D")),
    "quoted": lambda c, p: text(
        c, p, encoding="utf-8-sig", number=lambda x: f'"{x}"'.replace("-", "−")
    ),
    "savetxt": savetxt,
    "ecsv": lambda c, p: Table(c).write(p, format="ascii.ecsv", overwrite=True),
    "fits": fits_rows,
    "fits.gz": fits_gzip,
    "fits vectors": fits_vectors,
    "npz": npz,
    "idl": idl_save,
    "idl compressed": lambda c, p: idl_save(c, p, compress=True),
}
