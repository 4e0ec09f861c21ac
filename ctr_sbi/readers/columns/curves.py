"""A user's centre-to-limb curve."""

import os
from typing import Any

import numpy as np

from ctr_sbi.readers.columns import units
from ctr_sbi.readers.columns.missing import masked
from ctr_sbi.readers.tables.formats import read_table
from ctr_sbi.readers.tables.names import assign_roles, list_names
from ctr_sbi.readers.tables.raw_table import Column, RawTable
from ctr_sbi.simulators import Curve
from ctr_sbi.support.errors import InputError

# What the largest |Q/I| of a curve can be, in percent. From 0.01 to 0.06, a number without a unit
# could be a weak curve in percent or a strong one as a fraction.
_POSSIBLE_PEAK = (0.01, 6.0)
# Beyond the 11.7 % of pure scattering, so a fill value or a wrong unit.
_IMPOSSIBLE_PEAK = 30.0


def read_curve(source: Any) -> Curve:
    """Read a table with the columns mu and Q/I (or I and Q), in any format that `read_slit` takes.

    Q/I is that of an unmagnetized plane-parallel atmosphere, positive parallel to the limb.

    Args:
        source: A path, an open file, or a table in memory.

    Returns:
        The `Curve`, in percent.

    Raises:
        InputError: If a column is missing, the unit is unclear, or the rows do not span the disk.

    >>> curve = read_curve({"mu": [0.1, 0.3, 0.5, 0.7, 0.9], "q [%]": [0, -0.4, -0.4, -0.3, -0.1]})
    >>> len(curve.mu)
    5
    """
    try:
        table = read_table(source, {})
        roles = assign_roles(table.columns, {})
        if not {"mu", "q"} <= roles.keys():
            raise InputError(f"A curve needs the columns mu and Q/I: {list_names(table.columns)}.")
        roles = masked(roles, table.columns, [])
        q = _in_percent(roles, table)
        if (np.abs(q) > _IMPOSSIBLE_PEAK).any():
            raise InputError(
                f"Q/I reaches {np.nanmax(np.abs(q)):g} %. Check the unit and fill values."
            )
        return Curve(roles["mu"].numbers(), q)
    except ValueError as error:
        named = isinstance(source, str | os.PathLike)
        raise InputError(f"{source if named else 'Curve'}: {error}") from None


def _in_percent(roles: dict[str, Column], table: RawTable) -> np.ndarray:
    q, intensity = roles["q"], roles.get("i")
    stated = units.stated_units(table.preamble)
    if intensity is not None and not stated and len(intensity.numbers()) == len(q.numbers()):
        # A flat atmosphere has no U, but the test of the columns' meaning wants one.
        no_u = Column(q.name.replace("Q", "U").replace("q", "u"), 0 * q.values, q.unit)
        try:
            if units.are_stokes({"i": intensity, "q": q, "u": no_u}, None, table):
                return 100 * q.values / np.where(intensity.values > 0, intensity.values, np.nan)
        except InputError:
            raise InputError(
                f"{q.name!r} could be a ratio or Stokes Q. Call it Q/I, or Stokes Q."
            ) from None
    if factor := units.declared_factor(q, None):
        return q.numbers() * factor
    peak = np.abs(q.numbers()[np.isfinite(q.values)]).max(initial=0)
    possible = {
        name
        for name, factor in units.TO_PERCENT.items()
        if units.within(peak * factor, _POSSIBLE_PEAK)
    }
    if len(possible := possible & stated or possible) != 1:
        raise InputError(f"Q/I peaks at {peak:g}; name its unit in the header, as in Q/I [%].")
    return q.values * units.TO_PERCENT[possible.pop()]
