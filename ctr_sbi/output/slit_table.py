"""A slit as plain CSV."""

import io

import numpy as np

from ctr_sbi.reading.statements import statements_of
from ctr_sbi.reading.units import possible_units
from ctr_sbi.slit import Slit
from ctr_sbi.tables.table import Column

_POLARIZATION = ("q", "u", "sigma")


def slit_csv(slit: Slit, *, bare: bool = False) -> str:
    """The columns, below comments that state the line and how the slit was made.

    A `bare` file is one header row and the numbers. It stands for Lyman-alpha, and names the unit
    only where the values alone would not tell it.
    """
    held = {name: getattr(slit, name) for name in ("position", "mu", *_POLARIZATION)}
    columns = {name: values.numpy() for name, values in held.items() if values is not None}
    units = possible_units({name: Column(name, columns[name]) for name in _POLARIZATION})
    clear = bare and units == ["percent"]
    names = [name if clear or name not in _POLARIZATION else f"{name} [%]" for name in columns]
    comments = [] if bare else [f"# {key}: {value}" for key, value in statements_of(slit)]
    buffer, header = io.StringIO(), "\n".join([*comments, ",".join(names)])
    np.savetxt(buffer, np.stack(list(columns.values()), 1), "%.8g", ",", header=header, comments="")
    return buffer.getvalue()
