"""A slit as a file: plain CSV, ECSV or a FITS table."""

import io
from pathlib import Path

import numpy as np

from ctr_sbi.observing.slit import BUILT_IN, LINEAR, ON_THE_SKY, Slit, columns_of
from ctr_sbi.readers.columns.channels import PREFIX
from ctr_sbi.readers.columns.statements import packed, statements_of
from ctr_sbi.readers.columns.units import possible_units
from ctr_sbi.readers.tables.raw_table import Column
from ctr_sbi.support.atomic import replacing, write_text
from ctr_sbi.support.errors import InputError

_UNITS = dict.fromkeys(LINEAR, "%") | {name: unit for name, unit in BUILT_IN.items() if unit}
_UNITS |= dict.fromkeys(ON_THE_SKY, "arcsec")
_FORMATS = {".fits": "fits", ".fit": "fits", ".fts": "fits", ".ecsv": "ascii.ecsv"}


def write_slit(slit: Slit, path: str | Path, *, overwrite: bool = False) -> Path:
    """Write a slit file that `read_slit` reads back whole, with its channels and its notes.

    Args:
        slit: Any slit.
        path: One that ends in .fits or .ecsv gets that format, and any other gets CSV.
        overwrite: Replace a file that is there.

    Returns:
        The path.

    Raises:
        InputError: If it is given no slit, or the file exists.

    >>> write_slit(Slit([0.3], [-0.2], [0.1], 0.05, b_los=[12], b_los_sigma=5), "one.csv").name
    'one.csv'
    """
    path = Path(path).expanduser()
    if not isinstance(slit, Slit):
        raise InputError(f"write_slit needs a Slit, not {type(slit).__name__}.")
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} exists. Choose another name, or add --overwrite (overwrite=True)."
        )
    if path.suffix.lower() not in _FORMATS:
        write_text(path, slit_csv(slit))
        return path
    from astropy.table import Table

    columns = _columns(slit)
    units = {
        name: unit for name, unit in (_UNITS | {"position": "arcsec"}).items() if name in columns
    }
    table, kind = Table(columns, meta=packed(slit), units=units), _FORMATS[path.suffix.lower()]
    if kind == "fits":
        # The FITS standard has no percent sign.
        for name in set(LINEAR) & columns.keys():
            table[name].unit = "10**-2"
    with replacing(path) as draft:
        table.write(draft, format=kind)
    return path


def is_plain_text(path: Path) -> bool:
    return path.suffix.lower() not in _FORMATS


def slit_csv(slit: Slit, *, bare: bool = False) -> str:
    """The columns, below comments that state the line and how the slit was made.

    A `bare` file is one header row and the numbers. It stands for Lyman-alpha, and names the unit
    only where the values alone would not tell it.
    """
    columns = _columns(slit)
    clear = bare and possible_units({x: Column(x, columns[x]) for x in LINEAR}) == ["percent"]
    names = [
        name if clear or name not in _UNITS else f"{name} [{_UNITS[name]}]" for name in columns
    ]
    comments = [] if bare else [f"# {key}: {value}" for key, value in statements_of(slit)]
    buffer, header = io.StringIO(), "\n".join([*comments, ",".join(names)])
    np.savetxt(buffer, np.stack(list(columns.values()), 1), "%.8g", ",", header=header, comments="")
    return buffer.getvalue()


def _columns(slit: Slit) -> dict[str, np.ndarray]:
    named = columns_of(slit).items()
    return {
        PREFIX + name if name in slit.channels else name: values.numpy() for name, values in named
    }


def slit_endings(count: int, tag: str, suffix: str) -> list[str]:
    """The steps of a raster are numbered from 0, as --select counts them."""
    digits = max(len(str(count - 1)), 3)
    return [f"{tag}_{n:0{digits}}{suffix}" for n in range(count)] if count > 1 else [tag + suffix]
