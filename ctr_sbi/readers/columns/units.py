"""Percent, fraction or raw Stokes: the reading of the polarization columns.

A unit is inferred only when one reading alone is physically possible. Line-centre Lyman-alpha
is polarized by some tenths of a percent, so the readings, a factor of 100 apart, rarely both are.
"""

import re
from dataclasses import dataclass, field

import numpy as np

from ctr_sbi.readers.tables.names import names_a_ratio, plain, split_unit
from ctr_sbi.readers.tables.raw_table import Column, RawTable
from ctr_sbi.simulators import Line
from ctr_sbi.support.errors import InputError

# What a slit's typical polarization and its noise can be, in percent.
POSSIBLE_SIGNAL = (0.004, 3.0)
_BEYOND_THE_MODEL = 2.5
POSSIBLE_NOISE = (0.002, 1.0)
TO_PERCENT = {"percent": 1.0, "fraction": 100.0}
UNITS = (*TO_PERCENT, "stokes")
_UNITS = dict.fromkeys(("%", "percent", "percentage", "pct", "perc", "pc", "x100"), 1.0)
_UNITS |= dict.fromkeys(("fraction", "frac", "fractional", "1"), 100.0)
_UNITS |= {"ppm": 1e-4, "‰": 0.1, "permille": 0.1}
# These are written for percent as often as for fractions.
_SAYS_NOTHING = ("", "-", "none", "dimensionless", "unitless", "ratio", "float", "double", "real")
_POWER_OF_TEN = re.compile(r"(?:10(?:\*\*|\^)?|1(?:\.0*)?e)[({]?(-\d\d?)[)}]?")
_STATED = re.compile(r"(?:units?\s*[:=]\s*|\bin |\bas )(percent|%|fraction)s?(?![a-z])", re.I)


@dataclass
class Polarization:
    """q, u and the noise columns in percent, and what was assumed."""

    values: dict[str, np.ndarray]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def ratio_factor(unit: str | None) -> float | None:
    """What turns a ratio in this unit into percent; None if it is not the unit of a ratio."""
    text = (unit or "").lower().replace(" ", "").replace("−", "-").removeprefix("in")
    if match := _POWER_OF_TEN.fullmatch(text):
        return 10.0 ** (int(match[1]) + 2)
    if re.fullmatch(r"0\.0*1", text):
        return 100 * float(text)
    return _UNITS.get(text)


def declared_factor(column: Column, unit: str | None) -> float | None:
    """The factor from a column's own unit or from --unit, which must agree."""
    own = ratio_factor(column.unit)
    if own is None and _has_unit(column):
        if unit is None:
            raise InputError(
                f"The unit {column.unit!r} of {column.name!r} is not that of a ratio. Give "
                "--unit percent or fraction, or add an I column if these are Stokes Q and U."
            )
    elif own is not None and unit is not None and own != TO_PERCENT[unit]:
        raise InputError(
            f"--unit {unit} contradicts the unit {column.unit!r} of {column.name!r}. "
            "Leave --unit out, or correct the file."
        )
    return own if own is not None or unit is None else TO_PERCENT[unit]


def to_percent(
    columns: dict[str, Column], unit: str | None, table: RawTable, sigma: float | None, line: Line
) -> Polarization:
    """`columns` holds good pixels only: q, u, perhaps i, and the noise unless `sigma` gives it."""
    intensity = columns.get("i")
    ratios = {role: column for role, column in columns.items() if role != "i"}
    if unit == "stokes":
        if intensity is None or names_a_ratio(columns["q"].name):
            raise InputError(
                "--unit stokes needs the columns I, Q and U. Name them with --columns."
            )
        return _from_stokes(ratios, intensity, None)
    if intensity is not None and are_stokes(columns, unit, table, line):
        return _from_stokes(ratios, intensity, unit)
    factors = {role: declared_factor(column, unit) for role, column in ratios.items()}
    result = Polarization({})
    shared = factors["q"] or factors["u"]
    if shared is None:
        # A noise column with a unit of its own says nothing about the others.
        taken = _infer_unit(
            {r: c for r, c in ratios.items() if factors[r] is None}, table.preamble, sigma, line
        )
        shared = TO_PERCENT[taken]
        remarks = result.notes if taken == "percent" else result.warnings
        remarks.append(f"The file gives no unit; the values were read as {taken}.")
    result.values = {role: c.values * (factors[role] or shared) for role, c in ratios.items()}
    for role, values in result.values.items():
        guessed = role.startswith("sigma") and factors[role] is None
        if guessed and not within(float(np.median(values)), POSSIBLE_NOISE):
            raise InputError(
                f"{ratios[role].name!r} has no unit, and is no possible noise in that of Q/I. "
                "Give its unit in the header, as in sigma [%]."
            )
    return result


def _has_unit(column: Column) -> bool:
    return (column.unit or "").strip().lower() not in _SAYS_NOTHING


def signal_size(q: np.ndarray, u: np.ndarray) -> float:
    return float(np.quantile(np.hypot(q, u), 0.75, method="lower" if len(q) > 3 else "higher"))


def within(value: float, ends: tuple[float, float]) -> bool:
    return ends[0] <= value <= ends[1]


def possible_signal(line: Line | None) -> tuple[float, float]:
    """A line that can polarize more than Lyman-alpha gets more room."""
    largest = _BEYOND_THE_MODEL * line.curve.largest_polarization if line else 0
    return POSSIBLE_SIGNAL[0], max(POSSIBLE_SIGNAL[1], largest)


def possible_units(columns: dict[str, Column], line: Line | None = None) -> list[str]:
    signal = signal_size(columns["q"].values, columns["u"].values)
    noises = [np.median(c.values) for role, c in columns.items() if role.startswith("sigma")]
    # A pixel or two may be near zero by chance; then the noise alone decides.
    signal = max([signal, *noises]) if len(columns["q"].values) < 5 else signal
    return [
        name
        for name, factor in TO_PERCENT.items()
        if within(signal * factor, possible_signal(line))
        and all(within(float(noise) * factor, POSSIBLE_NOISE) for noise in noises)
    ]


def stated_units(preamble: str) -> set[str]:
    return {word.lower().replace("%", "percent") for word in _STATED.findall(preamble)}


def _infer_unit(columns: dict[str, Column], preamble: str, sigma: float | None, line: Line) -> str:
    possible = possible_units(columns, line)
    signal = signal_size(columns["q"].values, columns["u"].values)
    if len(possible) > 1 and sigma and signal < 0.1 * sigma:
        # Noise alone would be many times what the percent reading gives.
        possible = ["fraction"]
    if len(possible) > 1 and (sigma or len(columns) > 2):
        # Given the noise, a signal of the usual size is likelier than a very strong one.
        possible = possible_units(columns) or possible
    stated = stated_units(preamble)
    if len(stated) == 1:
        (word,) = stated
        if word in possible or not possible:
            return word
        raise InputError(
            f"The text above the table says {word}, but the values can only be {possible[0]}. "
            "Settle it with --unit."
        )
    if len(possible) == 1:
        return possible[0]
    noise = [f", noise {np.median(c.values):.2g}" for r, c in columns.items() if "sigma" in r]
    raise InputError(
        f"The file gives no unit, and its values (polarization about {signal:.2g}{''.join(noise)}) "
        f"fit {'both percent and' if possible else 'neither percent nor'} fraction. Give --unit, "
        "or a unit for each column in the header, as in sigma [%]."
    )


def are_stokes(
    columns: dict[str, Column], unit: str | None, table: RawTable, line: Line | None = None
) -> bool:
    """Whether Q and U beside an I column are still to be divided by it."""
    i, q, u = (columns[role] for role in "iqu")
    if names_a_ratio(q.name) != names_a_ratio(u.name):
        raise InputError(f"Only one of {q.name!r} and {u.name!r} is a ratio. Give both one way.")
    if names_a_ratio(q.name) or ratio_factor(q.unit) not in (None, 100.0) or i.fault:
        return False
    if _has_unit(q) and ratio_factor(q.unit) is None:
        if len({i.unit, q.unit, u.unit}) > 1:
            raise InputError("Stokes I, Q and U must share one unit. Convert them.")
        return True
    usable = np.isfinite(i.values) & (i.values > 0)
    if not usable.any() or counts_rows(i):
        return False
    signal = signal_size(q.values[usable] / i.values[usable], u.values[usable] / i.values[usable])
    if not within(100 * signal, possible_signal(line)):
        return False
    letters = "".join(split_unit(column.name)[0] for column in (i, q, u))
    # Lower-case q and u usually are ratios, so capitals settle it, unless every name has them.
    has_case = not table.caseless and not (unit and all(c.name.isupper() for c in table.columns))
    if (letters == "IQU" and has_case) or plain(q.name).startswith("stokes") or "column" in q.name:
        return True
    if unit is not None or q.unit:
        return False
    if not possible_units({"q": q, "u": u}, line):
        return True
    if np.allclose(i.values, 1, 0.01):
        return False
    raise InputError(
        f"{q.name!r} and {u.name!r} could be ratios, or Stokes values to divide by {i.name!r}. "
        "Say which with --unit percent, --unit fraction or --unit stokes."
    )


def counts_rows(column: Column) -> bool:
    """A column called i may be an index."""
    steps = np.diff(column.values)
    return len(steps) > 1 and bool((steps % 1 == 0).all() and np.median(np.abs(steps)) == 1)


def _from_stokes(columns: dict[str, Column], intensity: Column, unit: str | None) -> Polarization:
    with np.errstate(all="ignore"):
        scale = np.where(intensity.values > 0, 100 / intensity.values, np.nan)
    result = Polarization({role: columns[role].values * scale for role in "qu"})
    remarks = result.warnings if possible_units(columns) else result.notes
    remarks.append(f"Stokes Q and U were divided by {intensity.name!r}.")
    for role, column in columns.items():
        if role.startswith("sigma"):
            result.values[role] = _stokes_noise(column, scale, intensity.unit, unit)
    return result


def _stokes_noise(
    column: Column, scale: np.ndarray, stokes_unit: str | None, unit: str | None
) -> np.ndarray:
    """Beside Stokes columns, the noise may be that of Q or that of Q/I."""
    of_stokes = column.values * scale
    if _has_unit(column) and column.unit == stokes_unit:
        return of_stokes
    if factor := declared_factor(column, unit):
        return column.values * factor
    readings = [of_stokes, column.values, 100 * column.values]
    possible = [x for x in readings if within(float(np.nanmedian(x)), POSSIBLE_NOISE)]
    if possible and possible[0] is of_stokes:
        follows_i = np.nanstd(np.log(of_stokes)) < np.nanstd(np.log(column.values))
        if follows_i or all(np.allclose(x, of_stokes, 0.02, equal_nan=True) for x in possible):
            return of_stokes
    if len(possible) == 1:
        return possible[0]
    raise InputError(
        f"{column.name!r} could be the noise of Stokes Q or of Q/I. Give it a unit in the header "
        "(that of I, or %), or give the noise of Q/I with --sigma."
    )
