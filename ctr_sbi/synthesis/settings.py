"""What `synthesize` was asked for, checked; and the maps that this makes of one snapshot."""

import itertools
import math
import operator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ctr_sbi.simulators.physics.line import LINES, Line, as_line
from ctr_sbi.support.errors import InputError
from ctr_sbi.transfer.atom import Atom, atom_of

# A ray closer to the limb would cross the same small box very many times.
_LEAST_MU = 0.02
# In Å: wavelengths that are closer are those of one line.
_SAME_LINE = 0.5


class MapRow(NamedTuple):
    """A row of the manifest."""

    file: str
    mu: float
    azimuth: float
    snapshot: str
    field_scale: float
    compress: float


@dataclass(frozen=True)
class Settings:
    """The arguments of `synthesize` that all snapshots share."""

    out: Path
    mu: list[float]
    azimuth: list[float]
    field_scale: list[float]
    compress: list[float]
    add_field: list[float]
    subdivide: int
    rays: tuple[int, int]
    tolerance: float
    most_sweeps: int
    spectra: bool
    sigma: float
    overwrite: bool

    @staticmethod
    def checked(out: str | Path, **given: Any) -> "Settings":
        ranges = {"mu": (_LEAST_MU, 1), "azimuth": (-360, 360), "field_scale": (0, 1e3)}
        for name, ends in (ranges | {"compress": (0.1, 20)}).items():
            given[name] = _numbers(name, given[name], ends, "deg" if name == "azimuth" else "")
            if len({f"{x:g}" for x in given[name]}) < len(given[name]):
                raise InputError(f"{_flag(name)} holds a value twice.")
        given["add_field"] = _numbers("add_field", given["add_field"], (-1e4, 1e4), "G")
        if len(given["add_field"]) != 3:
            raise InputError("--add-field takes three numbers in gauss: BX BY BZ.")
        for name, ends in (("tolerance", (1e-6, 0.1)), ("sigma", (0.002, 10))):
            given[name], *_ = _numbers(name, given[name], ends, "%" if name == "sigma" else "")
        for name in ("subdivide", "most_sweeps"):
            given[name] = whole_number(name, given[name], 1)
        rays = [whole_number("rays", x, 3) for x in np.ravel(given.pop("rays")).tolist()]
        if len(rays) != 2 or rays[1] % 4 or rays[1] < 8:
            raise InputError("--rays takes 3 or more inclinations, and 8, 12, 16 or more azimuths.")
        return Settings(Path(out).expanduser().absolute(), rays=(rays[0], rays[1]), **given)

    def rows(self, snapshot: str) -> list[MapRow]:
        every = itertools.product(self.compress, self.field_scale, self.mu, self.azimuth)
        return [
            MapRow(f"{snapshot}_c{c:g}_b{b:g}_mu{mu:g}_az{az:g}.fits", mu, az, snapshot, b, c)
            for c, b, mu, az in every
        ]


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _numbers(name: str, values: Any, ends: tuple[float, float], unit: str) -> list[float]:
    try:
        plain = values.to_value(unit) if hasattr(values, "to_value") else values
        numbers = np.ravel(np.asarray(plain, float)).tolist()
    except (TypeError, ValueError):
        numbers = [math.nan]
    if not numbers or not all(ends[0] <= x <= ends[1] for x in numbers):
        raise InputError(f"{_flag(name)} takes numbers from {ends[0]:g} to {ends[1]:g}: {values}.")
    return numbers


def whole_number(name: str, value: Any, least: int) -> int:
    try:
        if (number := operator.index(value)) >= least:
            return number
    except TypeError:
        pass
    raise InputError(f"{_flag(name)} takes whole numbers of {least} or more, not {value}.")


def line_and_atom(line: Line | str | None, own: Atom | None) -> tuple[str, Atom]:
    """A snapshot's own atom counts, but the line must be the one that it is for."""
    if own is None:
        if line is None:
            raise InputError("Name the line, as in --line mg-ii-k.")
        return as_line(line).name, atom_of(as_line(line))
    alike = [x for x, known in LINES.items() if abs(known.wavelength - own.wavelength) < _SAME_LINE]
    name = line.name if isinstance(line, Line) else line or [*alike, "own-line"][0]
    name = name.lower() if name.lower() in LINES else name
    if name in LINES and name not in alike:
        cure = f"--line {alike[0]}" if alike else "a name of your own as --line"
        raise InputError(
            f"Its atom is for {own.wavelength:.1f} Å, and not for {name}. Give {cure}."
        )
    return name, own
