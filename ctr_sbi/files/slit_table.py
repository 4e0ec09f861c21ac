"""A slit as plain CSV."""

import io
from collections.abc import Mapping

import numpy as np

from ctr_sbi.files.table import Column
from ctr_sbi.files.units import possible_units

_POLARIZATION = ("q", "u", "sigma")


def slit_csv(columns: Mapping[str, np.ndarray]) -> str:
    """The header names the unit only where the values alone would not tell it."""
    clear = possible_units({n: Column(n, columns[n]) for n in _POLARIZATION}) == ["percent"]
    names = [name if clear or name not in _POLARIZATION else f"{name} [%]" for name in columns]
    buffer = io.StringIO()
    rows = np.stack(list(columns.values()), 1)
    np.savetxt(buffer, rows, "%.8g", ",", header=",".join(names), comments="")
    return buffer.getvalue()
