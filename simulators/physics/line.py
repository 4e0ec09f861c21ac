"""A spectral line as data: all that the CTR model needs to know of it."""

import functools
import math
from dataclasses import dataclass
from importlib import resources
from typing import NamedTuple

import numpy as np
import torch

from ctr_sbi.simulators.physics.hanle import CRITICAL_FIELD
from ctr_sbi.simulators.physics.limb_curve import Curve
from ctr_sbi.support.errors import InputError, positive

DEFAULT_LINE, DEFAULT_ATMOSPHERE = "ly-alpha", "FAL-C"
# The atmosphere of a model that averages over many.
ANY_ATMOSPHERE = "a family of atmospheres"
ATMOSPHERES = ("FAL-A", "FAL-C", "FAL-F", "FAL-P", "FAL-X")
# The Zeeman splitting in Å, for a gauss, a Landé factor of 1 and a wavelength of 1 Å.
ZEEMAN_CONSTANT = 4.6686e-13


class Constants(NamedTuple):
    """Vacuum wavelength in Å, B_H in gauss, and the usual half-width of the core in Å.

    A line whose V can be measured has an effective Landé factor, and the half-widths in Å of V's
    inner lobes, which form nearest to the core, and of its outer ones. In a line that usually has
    a central reversal, the two meet at its peaks instead.
    """

    wavelength: float
    critical_field: float
    half_width: float
    lande: float | None = None
    lobes: float | None = None
    outer_lobes: float | None = None
    has_reversal: bool = False


LINES = {
    "ly-alpha": Constants(1215.670, CRITICAL_FIELD, 0.1),
    "mg-ii-k": Constants(2796.352, 22.17, 0.05, 7 / 6, 0.15, 0.4, has_reversal=True),
    "ca-i-4227": Constants(4227.918, 24.79, 0.02, 1.0, 0.1, 0.25),
}


@dataclass(frozen=True, repr=False)
class Line:
    """A resonance line whose upper level alone is aligned.

    Args:
        name: What results and slit files call it.
        wavelength: In vacuum, in Å. Only spectra need it, so it may be None.
        critical_field: The Hanle critical field B_H, in gauss.
        curve: Its line-centre Q/I in a flat, unmagnetized atmosphere.
        atmosphere: The name of that atmosphere, if it has one.

    Raises:
        InputError: For a number that is not positive, or a curve that is no `Curve`.

    >>> Line.named("mg-ii-k", atmosphere="FAL-F")
    Line(mg-ii-k in FAL-F, B_H = 22.17 G)
    """

    name: str
    wavelength: float | None
    critical_field: float
    curve: Curve
    atmosphere: str | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name.strip() and self.name.isprintable()):
            raise InputError(f"A line's name must be one line of text, not {self.name!r}.")
        for quantity, unit in (("wavelength", "Angstrom"), ("critical_field", "G")):
            value = positive(f"A line's {quantity}", getattr(self, quantity), unit)
            object.__setattr__(self, quantity, value)
        if self.critical_field is None or not isinstance(self.curve, Curve):
            raise InputError("A line needs a critical field, and a Curve such as read_curve makes.")

    @staticmethod
    def named(name: str, atmosphere: str = DEFAULT_ATMOSPHERE) -> "Line":
        """A shipped line: ly-alpha, mg-ii-k or ca-i-4227, in FAL-A, C, F, P or X."""
        if str(name).lower() not in LINES:
            raise InputError(
                f"There is no line {name!r}. Choose from {', '.join(LINES)}, or give your own "
                "with --curve and --critical-field (in Python, a Line)."
            )
        if str(atmosphere).upper() not in ATMOSPHERES:
            raise InputError(
                f"There is no atmosphere {atmosphere!r}. Choose from {', '.join(ATMOSPHERES)}."
            )
        return _shipped(name.lower(), atmosphere.upper())

    @property
    def is_shipped(self) -> bool:
        """Whether its name and atmosphere say all about it."""
        known = self.name in LINES and self.atmosphere in ATMOSPHERES
        return known and self == _shipped(self.name, self.atmosphere)

    def with_curve(self, curve: Curve | None) -> "Line":
        """The same transition in another atmosphere."""
        if curve is None or curve == self.curve:
            return self
        return Line(self.name, self.wavelength, self.critical_field, curve)

    def same_transition(self, other: "Line") -> bool:
        """Whether the two differ at most in their atmosphere."""
        return (self.name, self.critical_field) == (other.name, other.critical_field)

    def field(self, b: float) -> float:
        """The mean field in gauss for b = B / (B + B_H)."""
        return self.critical_field * b / (1 - b) if b < 1 else math.inf

    def b(self, field: float) -> float:
        """b = B / (B + B_H) for a mean field in gauss."""
        return 1 - self.critical_field / (field + self.critical_field)

    def __str__(self) -> str:
        return f"{self.name} in {self.atmosphere or 'an atmosphere of your own'}"

    def __repr__(self) -> str:
        return f"Line({self}, B_H = {self.critical_field:g} G)"


def is_shipped_transition(line: Line) -> bool:
    """Whether it is a shipped line, in whatever atmosphere."""
    return line.name in LINES and line.critical_field == LINES[line.name].critical_field


def line_strength(line: Line) -> float:
    """The root mean square of its anisotropy over that of Lyman-alpha in FAL-C."""
    mu = (torch.arange(512, dtype=torch.float64) + 0.5) / 512
    own, usual = (each.curve.anisotropy(mu).square().mean() for each in (line, as_line(None)))
    return float((own / usual).sqrt())


def as_line(line: Line | str | None) -> Line:
    """A name stands for that line in FAL-C, and nothing for Lyman-alpha."""
    return line if isinstance(line, Line) else Line.named(DEFAULT_LINE if line is None else line)


def choose_line(
    line: Line | str | None,
    atmosphere: str | None = None,
    curve: Curve | None = None,
    critical_field: float | None = None,
) -> Line:
    """The line that a user's options describe. A critical field makes it the user's own."""
    if atmosphere is not None and curve is not None:
        raise InputError("An atmosphere and a curve both give the curve. Keep one of them.")
    if critical_field is not None:
        if curve is None:
            raise InputError("A critical field describes your own line, which needs a curve too.")
        name = line.name if isinstance(line, Line) else line
        return Line(name or "own-line", None, critical_field, curve)
    chosen = as_line(line)
    return chosen.with_curve(curve) if atmosphere is None else Line.named(chosen.name, atmosphere)


@functools.cache
def _shipped(name: str, atmosphere: str) -> Line:
    if (name, atmosphere) == (DEFAULT_LINE, DEFAULT_ATMOSPHERE):
        curve = Curve.falc()
    else:
        text = (resources.files(__package__) / "curves" / f"{name}.csv").read_text("utf-8")
        header, *rows = (row.split(",") for row in text.splitlines() if not row.startswith("#"))
        table = np.array(rows, dtype=float)
        curve = Curve(table[:, 0], table[:, header.index(atmosphere)])
    return Line(name, LINES[name].wavelength, LINES[name].critical_field, curve, atmosphere)
