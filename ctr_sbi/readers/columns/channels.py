"""The columns of a slit file beside Q and U: the intensity, B_LOS, and a user's own channels."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from ctr_sbi.observing.slit import LOBES, NOISES
from ctr_sbi.readers.columns.missing import FILL_VALUES
from ctr_sbi.readers.columns.units import counts_rows
from ctr_sbi.readers.tables.names import plain
from ctr_sbi.readers.tables.raw_table import Column
from ctr_sbi.support.errors import InputError

PREFIX = "channel_"
_TO_GAUSS = {"g": 1.0, "gauss": 1.0, "mxcm2": 1.0, "kg": 1e3, "mt": 10.0, "t": 1e4, "tesla": 1e4}
# A channel is given up if it would cost more than this share of the pixels.
_MOST_MISSING = 0.1
_HUGE = 1e20


def channel_columns(
    roles: Mapping[str, Column],
    columns: Sequence[Column],
    named: Sequence[str],
    rows: np.ndarray,
    warnings: list[str],
) -> dict[str, np.ndarray]:
    """At these rows (from 1), with NaN where a value is missing."""
    found = {}
    for column in columns:
        if own := _own_name(column.name.strip(), named):
            found[own] = _at(column, rows)
    if "i" in roles and roles["i"].fault:
        warnings.append(f"The intensity was not used: {roles['i'].fault}")
    if (i := roles.get("i")) and not i.fault and len(i.values) >= rows[-1] and not counts_rows(i):
        found["intensity"] = np.where((values := _at(i, rows)) > 0, values, np.nan)
    for name in LOBES:
        found |= _lobe(roles, name, rows, warnings)
    for name, values in list(found.items()):
        if (missing := np.isnan(values).mean()) > _MOST_MISSING * (name != "intensity"):
            del found[name]
            if name not in NOISES and (name != "intensity" or missing < 1):
                warnings.append(f"{name} was not used: {missing:.0%} of its values are missing.")
    if "b_los_outer" in found and "b_los" not in found:
        warnings.append("b_los_outer was not used: it needs b_los, from the inner lobes.")
        del found["b_los_outer"], found["b_los_outer_sigma"]
    return found


def _lobe(
    roles: Mapping[str, Column], name: str, rows: np.ndarray, warnings: list[str]
) -> dict[str, np.ndarray]:
    pair = [role for role in (name, f"{name}_sigma") if role in roles]
    if len(pair) == 1:
        heading = roles[pair[0]].name
        warnings.append(f"{heading!r} was not used: {name} and {name}_sigma go together.")
    if len(pair) < 2:
        return {}
    unit = roles[name].unit or roles.get("b_los", roles[name]).unit
    columns = [roles[role] for role in pair]
    values = np.array([_at(x, rows) * gauss_in(x.unit or unit or "G", x.name) for x in columns])
    known = np.isfinite(values[0]) & (values[1] > 0)
    return dict(zip(pair, np.where(known, values, np.nan), strict=True))


def _own_name(heading: str, named: Sequence[str]) -> str | None:
    if not (marked := re.fullmatch(r"(channel)[_ -]+([^\W\d][\w ]*)", heading, re.I)):
        return heading if heading in named else None
    # A heading whose case was changed, as FITS and spreadsheets do, stands for lower case.
    return (marked[2] if marked[1].islower() else marked[2].lower()).replace(" ", "_")


def _at(column: Column, rows: np.ndarray) -> np.ndarray:
    values = column.numbers()
    if len(values) != 1 and len(values) < rows[-1]:
        raise InputError(f"The column {column.name!r} is too short. Give one value a pixel.")
    values = values[rows - 1] if len(values) > 1 else values.repeat(len(rows))
    odd = np.abs(values) > 20 * np.nanmedian(np.abs(values)) if np.isfinite(values).any() else False
    # -200 or 99 may be a fair value, so a fill must also stand out, unless it is -999 or beyond.
    fill = np.isin(values.astype(np.float32), FILL_VALUES) & (odd | (values <= -999))
    return np.where(fill | ~(np.abs(values) < _HUGE), np.nan, values)


def gauss_in(unit: str, name: str) -> float:
    if plain(unit) not in _TO_GAUSS or unit.strip() == "MT":
        raise InputError(f"The unit {unit!r} of {name!r} is not a field's. Give it in G.")
    return _TO_GAUSS[plain(unit)]
