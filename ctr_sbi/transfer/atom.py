"""The two-level atom: all that the transfer needs to know of a spectral line."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import constants

from ctr_sbi.simulators.physics.line import LINES, Line, is_shipped_transition
from ctr_sbi.support.errors import InputError

SPEED_OF_LIGHT = constants.c / 1e3
"""In km/s."""
# B_H in gauss is this times A_ul over the upper level's Landé factor.
_HANLE_CONSTANT = 1.137e-7
# The mass in u, A_ul, g_u / g_l and W2. Lyman-alpha's two fine-structure lines share one profile,
# and only the stronger is polarized.
_SHIPPED = {
    "ly-alpha": (1.00794, 6.265e8, 3.0, 1 / 3),
    "mg-ii-k": (24.305, 2.6e8, 2.0, 1 / 2),
    "ca-i-4227": (40.078, 2.18e8, 3.0, 1.0),
}


@dataclass(frozen=True)
class Atom:
    """A resonance transition with an unpolarized lower level, for `Snapshot`.

    Args:
        wavelength: In vacuum, in Å.
        critical_field: The Hanle critical field B_H, in gauss.
        mass: In atomic mass units.
        einstein_a: The rate of spontaneous emission, in 1/s.
        weight_ratio: The upper level's statistical weight over the lower one's.
        polarizability: W2, which is 1 for J = 0 to 1 and 1/2 for J = 1/2 to 3/2.
        lande: The effective Landé factor. Without it there is no Stokes V.

    Raises:
        InputError: For a number outside its range.
    """

    wavelength: float
    critical_field: float
    mass: float
    einstein_a: float
    weight_ratio: float
    polarizability: float
    lande: float | None = None

    def __post_init__(self) -> None:
        for name in ("wavelength", "critical_field", "mass", "einstein_a", "weight_ratio"):
            if not 0 < getattr(self, name) < math.inf:
                raise InputError(f"An atom's {name} must be positive, not {getattr(self, name)}.")
        if not 0 <= self.polarizability <= 1:
            raise InputError("An atom's polarizability W2 must lie between 0 and 1.")


def atom_of(line: Line) -> Atom:
    if not is_shipped_transition(line):
        raise InputError(
            f"The atom of {line.name} is not known. Give it as Snapshot(..., atom=Atom(...)), "
            "or use a PORTA file, which holds it."
        )
    known = LINES[line.name]
    return Atom(known.wavelength, line.critical_field, *_SHIPPED[line.name], known.lande)


def atom_of_levels(
    wavelength: float,
    mass: float,
    einstein_a: float,
    momenta: tuple[float, float],
    factors: tuple[float, float],
) -> Atom:
    """From J and the Landé factor of the lower and of the upper level."""
    (low, up), (g_low, g_up) = momenta, factors
    if min(momenta) < 0 or up - low not in (-1, 0, 1) or up < 1 or not g_up:
        raise InputError(
            f"A line from J = {low:g} to {up:g} with g = {g_up:g} has no Hanle effect."
        )
    # W2 of a dipole transition, and the centre of gravity of its sigma components.
    if up > low:
        polarizability = (low + 2) * (2 * low + 5) / (10 * (low + 1) * (2 * low + 1))
    elif up == low:
        polarizability = (2 * low - 1) * (2 * low + 3) / (10 * low * (low + 1))
    else:
        polarizability = (low - 1) * (2 * low - 3) / (10 * low * (2 * low + 1))
    lande = (g_up + g_low) / 2 + (g_up - g_low) * (up * (up + 1) - low * (low + 1)) / 4
    critical_field, weights = _HANLE_CONSTANT * einstein_a / abs(g_up), (2 * up + 1) / (2 * low + 1)
    return Atom(wavelength, critical_field, mass, einstein_a, weights, polarizability, lande)


def excitation_temperature(atom: Atom) -> float:
    """h nu / k, in kelvin."""
    return constants.h * constants.c / (1e-10 * atom.wavelength * constants.k)


def planck(atom: Atom, temperature: np.ndarray) -> np.ndarray:
    """In units of 2 h nu^3 / c^2, as all intensities and source functions of the 3D solver are."""
    boltzmann = np.exp(-excitation_temperature(atom) / temperature)
    return boltzmann / (1 - boltzmann)


def doppler_width(atom: Atom, temperature: np.ndarray, microturbulence: np.ndarray) -> np.ndarray:
    """In km/s, as the microturbulence is."""
    thermal = 2e-6 * constants.k / (atom.mass * constants.atomic_mass) * temperature
    return np.sqrt(thermal + microturbulence**2)


def line_opacity(atom: Atom, lower_population: np.ndarray) -> np.ndarray:
    """In 1/km, integrated over the profile in km/s, for a population in 1/cm^3."""
    cubic_cm = (1e-8 * atom.wavelength) ** 3
    return cubic_cm / (8 * math.pi) * atom.weight_ratio * atom.einstein_a * lower_population


def natural_damping(atom: Atom, width: np.ndarray) -> np.ndarray:
    """The Voigt parameter a, for a Doppler width in km/s."""
    return atom.einstein_a * 1e-13 * atom.wavelength / (4 * math.pi * width)
