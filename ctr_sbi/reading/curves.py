"""A user's centre-to-limb curve."""

from typing import Any

import numpy as np

from ctr_sbi.errors import InputError
from ctr_sbi.reading import units
from ctr_sbi.simulators import Curve
from ctr_sbi.tables.formats import read_table
from ctr_sbi.tables.names import assign_roles, list_names

# What the largest |Q/I| of a curve can be, in percent; a factor of 100 leaves the range.
_POSSIBLE_PEAK = (0.05, 5.0)


def read_curve(source: Any) -> Curve:
    """Read a table with the columns mu and Q/I, in any format that `read_slit` takes.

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
        mu, q = roles["mu"].numbers(), roles["q"].numbers()
        return Curve(mu, q * (units.declared_factor(roles["q"], None) or _inferred_factor(q)))
    except ValueError as error:
        raise InputError(f"{source if isinstance(source, str) else 'Curve'}: {error}") from None


def _inferred_factor(q: np.ndarray) -> float:
    peak = np.abs(q[np.isfinite(q)]).max(initial=0)
    for factor in units.TO_PERCENT.values():
        if _POSSIBLE_PEAK[0] <= peak * factor < _POSSIBLE_PEAK[1]:
            return factor
    raise InputError(f"Q/I peaks at {peak:g}; name its unit in the header, as in Q/I [%].")
