"""Whether a file's Q, U and V are Stokes values, fractions or percent."""

import numpy as np

from ctr_sbi.readers.columns import units
from ctr_sbi.readers.columns.units import UNITS
from ctr_sbi.readers.spectra.assembly import Exposure
from ctr_sbi.readers.spectra.blocks import Block, Factors, read_block
from ctr_sbi.readers.tables.names import names_a_ratio, plain, split_unit
from ctr_sbi.simulators import Line
from ctr_sbi.support.errors import InputError

# Photon noise goes as I^0.5 in Stokes values and as I^-0.5 in ratios. Beyond this it is clear.
_CLEAR_POWER = 0.15
_ASK = "Say which with --unit percent, --unit fraction or --unit stokes."


def unit_factors(
    exposure: Exposure,
    window: slice,
    around: slice,
    line: Line,
    unit: str | None,
    v_unit: str | None,
    notes: list[str],
    warnings: list[str],
) -> Factors:
    """V is stored as Q and U are, unless the file or the user says otherwise."""
    for flag, given in (("--unit", unit), ("--v-unit", v_unit)):
        if given not in (None, *UNITS):
            raise InputError(f"{flag} must be one of {', '.join(UNITS)}, not {given!r}.")
    factor = _stated(exposure, "q", "--unit", unit)
    if factor is None:
        unit = unit or _guessed(exposure, window, around, line, notes, warnings)
        factor = units.TO_PERCENT.get(unit)
    factors = {"q": factor, "u": factor}
    if "v" in exposure.planes:
        own = exposure.planes["v"].arrays[0] is not exposure.planes["q"].arrays[0]
        stated = _stated(exposure, "v", "--v-unit", None) if own else None
        factors["v"] = units.TO_PERCENT.get(v_unit) if v_unit else stated or factor
    return factors


def _stated(exposure: Exposure, role: str, flag: str, unit: str | None) -> float | None:
    i, array = (exposure.planes[each].arrays[0] for each in ("i", role))
    stated = units.ratio_factor(array.unit or split_unit(array.name)[1])
    if stated is None or (array is i and stated == 100):
        return None
    if unit is not None and units.TO_PERCENT.get(unit) != stated:
        raise InputError(f"{flag} {unit} contradicts the unit of {array.name!r}. Leave it out.")
    return stated


def _guessed(
    exposure: Exposure,
    window: slice,
    around: slice,
    line: Line,
    notes: list[str],
    warnings: list[str],
) -> str:
    planes, count = exposure.planes, exposure.planes["i"].shape[0]
    middle = slice(max(count // 2 - 200, 0), min(count // 2 + 200, count))
    block = read_block(planes, middle, around, {"q": None, "u": None})
    inside = slice(window.start - around.start, window.stop - around.start)
    possible, (i, q) = _possible(block, inside, line), (planes[role].arrays[0] for role in "iq")
    labelled = (
        exposure.has_stokes_axis or (q.unit and q.unit == i.unit) or plain(q.name) == "stokesq"
    )
    if names_a_ratio(q.name):
        possible = [name for name in possible if name != "stokes"]
    elif "stokes" in possible and labelled and len(possible) > 1:
        # The label says Stokes, but many files keep ratios under it.
        power = _noise_power(block)
        if not abs(power) > _CLEAR_POWER:
            warnings.append(f"By their size, Q and U could also be ratios. {_ASK}")
        possible = [x for x in possible if (x != "stokes") == bool(power < -_CLEAR_POWER)]
    if len(possible) != 1:
        raise InputError(
            f"Q and U could be {' or '.join(possible or UNITS)}, judged by their size. {_ASK}"
        )
    reading = "Stokes values" if possible == ["stokes"] else f"ratios in {possible[0]}"
    notes.append(f"The file gives no unit; Q and U were read as {reading}.")
    return possible[0]


def _possible(block: Block, inside: slice, line: Line) -> list[str]:
    """The readings under which the signal, and if need be the noise, is of this line's size."""
    intensity, stokes = block.i, block.stokes
    bright = (intensity > 0)[:, inside]
    if not bright.any():
        raise InputError(
            "The window holds no pixel with a positive intensity that is not flagged. Check the "
            "layout, and that a mask is 0 for good samples."
        )
    readings = {"percent": stokes / 100, "fraction": stokes, "stokes": stokes / intensity}
    if np.allclose(intensity[:, inside][bright], 1, 0.01):
        # At an intensity of 1, Stokes values and fractions are the same thing.
        del readings["fraction"]
    sizes = {name: units.signal_size(*x[..., inside][:, bright]) for name, x in readings.items()}
    possible = [
        name for name, size in sizes.items() if units.within(size, units.possible_signal(line))
    ]
    steps = {name: np.nanmedian(np.abs(np.diff(readings[name], 2))) / 1.65 for name in possible}
    return [
        name for name in possible if units.within(steps[name], units.POSSIBLE_NOISE)
    ] or possible


def _noise_power(block: Block) -> float:
    """The power of I with which the stored Q and U scatter; NaN if I varies too little to tell."""
    steps, logs = np.abs(np.diff(block.stokes, 4)), np.log(block.i[:, 2:-2])
    if not np.isfinite(logs).any():
        return np.nan
    faint, bright = (
        side(logs, np.nanquantile(logs, x))
        for side, x in ((np.less_equal, 0.25), (np.greater_equal, 0.75))
    )
    span = np.median(logs[bright]) - np.median(logs[faint])
    rise = np.log(np.nanmedian(steps[:, bright]) / np.nanmedian(steps[:, faint]))
    return float(rise / span) if span > 0.3 and np.isfinite(rise) else np.nan
