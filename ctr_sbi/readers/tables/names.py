"""What a column's name says: its role, and perhaps its unit."""

import functools
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ctr_sbi.readers.tables.raw_table import Column
from ctr_sbi.support.errors import InputError

ColumnChoice = Mapping[str, str | int] | Sequence[str] | str | None

_ERRORS = ("sigma", "sig", "err", "error", "noise", "unc", "uncertainty", "std", "stddev", "sd")


def _ratio_names(letter: str) -> list[str]:
    endings = ("i", "overi", "toi", "divi", "byi", "oi", "norm")
    return [start + letter + ending for start in ("", "stokes") for ending in endings]


def _with_error(stem: str) -> list[str]:
    names = [name for error in _ERRORS for name in (error + stem, stem + error)]
    return names + [start + stem for start in ("d", "e", "delta")]


def _error_names(letter: str) -> list[str]:
    return [name for stem in (letter, *_ratio_names(letter)) for name in _with_error(stem)]


def is_quality_flag(column: Column) -> bool:
    """DQ holds whole numbers, and dQ, the error of Q, hardly ever holds a zero."""
    if plain(column.name) != "dq" or column.fault:
        return False
    values = column.values[np.isfinite(column.values)]
    return bool((values % 1 == 0).all() and (values == 0).any())


_ALIASES = {
    "mu": ["mu", "costheta", "cosinetheta", "mucostheta", "cosmu", "muangle", "cosheliocentric"],
    "q": ["q", "stokesq", *_ratio_names("q")],
    "u": ["u", "stokesu", *_ratio_names("u")],
    "i": ["i", "stokesi", "intensity"],
    "sigma": [*_ERRORS, "errors", "rms", "stdev", "sigmaqu", "errqu", "querr"],
    "sigma_q": _error_names("q"),
    "sigma_u": _error_names("u"),
    "b_los": ["blos", "blong", "longitudinalfield"],
    "b_los_sigma": [*_with_error("blos"), *_with_error("blong")],
    "b_los_outer": ["blosouter", "blongouter"],
    "b_los_outer_sigma": [*_with_error("blosouter"), *_with_error("blongouter"), "blossigmaouter"],
    "position": ["position", "pos", "slitposition", "slitpos"],
    "angle": ["theta", "heliocentricangle", "helioangle"],
    "limb_distance": ["limbdistance", "distancetolimb", "distancefromlimb", "limbdist", "dlimb"],
    "x": ["x", "solarx", "hpcx", "tx", "hpln", "xpos"],
    "y": ["y", "solary", "hpcy", "ty", "hplt", "ypos"],
}
# A column that the user names beats those that would otherwise be taken in its place.
_RIVALS = {"angle": ["mu"], "limb_distance": ["mu", "angle"], "sigma": ["sigma_q", "sigma_u"]}
_RIVALS |= {role: ["sigma"] for role in ("sigma_q", "sigma_u")}
_RIVALS |= {role: ["angle", "limb_distance", "position"] for role in "xy"}
_ROLE_OF = {alias: role for role, aliases in _ALIASES.items() for alias in aliases}
_GREEK = str.maketrans({"μ": "mu", "σ": "sigma", "θ": "theta", "ϑ": "theta", "δ": "delta"})
_UNIT_WORDS = "percent|pct|perc|pc|fraction|frac|ppm|degrees|deg|radians|rad|pixels|pix|px"
_UNIT_WORDS += "|arcsecs?|arcseconds?|arcmin|mas|km|mm|rsun|gauss|kg|mt|tesla|g"
_UNIT_AT_END = re.compile(rf"(.+?)(?:[ _/]+(?:in[ _])?({_UNIT_WORDS})|[ _/]*(?:in )?([%°]))", re.I)
_BRACKETED = re.compile(r"(.+?)[ _]*[\[({]([^\[({]*)[\])}]")
_HUNDREDFOLD = re.compile(r"100 ?[x×*]? ?(\D.*)|(.+?)[ _]?[x×*] ?100")
# Names of columns that say they are minus, or some other function of, what they mention.
_ALTERED = re.compile(r"^\s*[-−–]|[|^*²<>]")


@functools.lru_cache(1024)
def plain(name: str) -> str:
    text = unicodedata.normalize("NFKC", name).lower().translate(_GREEK)
    return re.sub(r"[\W_]", "", text)


@functools.lru_cache(1024)
def split_unit(name: str) -> tuple[str, str | None]:
    """("Q/I", "%") for "Q/I [%]", "Q/I_percent" or "100*Q/I"."""
    name = " ".join(name[:200].split()).strip("\"' ")
    if match := _UNIT_AT_END.fullmatch(name):
        return match[1], match[2] or match[3]
    if match := _HUNDREDFOLD.fullmatch(name):
        return match[1] or match[2], "%"
    # In cos(theta) and sigma(Q/I) the brackets hold no unit.
    if (match := _BRACKETED.fullmatch(name)) and plain(name) not in _ROLE_OF.keys() - _ALIASES:
        return match[1], match[2].strip() or None
    return name, None


def role_of(name: str) -> str | None:
    stem = split_unit(name)[0]
    return None if _ALTERED.search(stem) else _ROLE_OF.get(plain(stem))


def names_a_ratio(name: str) -> bool:
    return plain(split_unit(name)[0]) in _ratio_names("q") + _ratio_names("u")


def parse_choice(choice: ColumnChoice) -> dict[str, str]:
    """role -> column name or number, from "q=QI,u=3", from "mu,-,q,u", or from a mapping."""
    if isinstance(choice, Mapping):
        pairs = [(role, str(source)) for role, source in choice.items()]
    else:
        items = choice.split(",") if isinstance(choice, str) else choice or ()
        parts = enumerate((item.partition("=") for item in items), 1)
        pairs = [(role, source if sign else str(number)) for number, (role, sign, source) in parts]
    chosen: dict[str, str] = {}
    for name, source in pairs:
        role = name.strip().lower()
        if role in ("", "-", "_"):
            continue
        if role not in _ALIASES or role in chosen:
            raise InputError(
                f"--columns: {name!r} is unknown or given twice. The roles are "
                f"{', '.join(_ALIASES)}; write for example mu=1,q=QI."
            )
        chosen[role] = source.strip()
    return chosen


def assign_roles(columns: Sequence[Column], chosen: Mapping[str, str]) -> dict[str, Column]:
    """Each role's column, with the unit that its name gives."""
    roles = {role: _find(columns, source) for role, source in chosen.items()}
    taken = {id(column) for column in roles.values()}
    if len(taken) < len(roles) - ("sigma_q" in roles and "sigma_u" in roles):
        raise InputError("--columns gives one column two roles. Give each role its own.")
    found: dict[str, list[Column]] = {}
    overruled = {rival for role in chosen for rival in _RIVALS.get(role, ())}
    for column in columns:
        role = None if is_quality_flag(column) else role_of(column.name)
        if role and role not in roles and role not in overruled and id(column) not in taken:
            found.setdefault(role, []).append(column)
    for role, candidates in found.items():
        # Beside Stokes Q, the ratio Q/I is the one to take.
        candidates = [c for c in candidates if names_a_ratio(c.name)] or candidates
        if len(candidates) > 1:
            names = " and ".join(repr(column.name) for column in candidates[:4])
            raise InputError(f"{names} could each be {role}. Choose with --columns {role}=NAME.")
        roles[role] = candidates[0]
    return {role: replace(c, unit=c.unit or split_unit(c.name)[1]) for role, c in roles.items()}


def _find(columns: Sequence[Column], source: str) -> Column:
    if re.fullmatch("[0-9]{1,4}", source) and 1 <= int(source) <= len(columns):
        return columns[int(source) - 1]
    for key in (str.strip, plain, lambda name: plain(split_unit(name)[0])):
        matches = [column for column in columns if key(column.name) == key(source)]
        if len(matches) == 1:
            return matches[0]
    raise InputError(
        f"--columns: no single column is called {source!r}. Give a number from 1 to "
        f"{len(columns)}, or one of: {list_names(columns)}."
    )


def list_names(columns: Sequence[Column]) -> str:
    return ", ".join(repr(c.name[:30]) for c in columns[:20]) + (
        ", ..." if len(columns) > 20 else ""
    )
