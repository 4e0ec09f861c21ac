"""The line's lower level and the collisions that destroy its photons, from the gas."""

from typing import NamedTuple

import numpy as np

from ctr_sbi.support.errors import InputError, listed
from ctr_sbi.transfer.atom import Atom, excitation_temperature
from ctr_sbi.transfer.snapshot import Snapshot

# Mg II k: magnesium atoms for each one of hydrogen; the temperature at which half are Mg III, and
# the power of T with which Mg II then vanishes; the effective collision strength; g_u.
_ABUNDANCE, _HALF_IONIZED, _STEEPNESS, _COLLISION_STRENGTH, _UPPER_WEIGHT = 4e-5, 14_500, 10, 11, 4
# The rate of de-excitation by electrons is this times that strength and n_e / (g_u √T), in cgs.
_COLLISIONS = 8.63e-6
# H⁻: the Saha constant in cm³ K^1.5, its binding energy in K, and its cross-section at 2800 Å.
_SAHA, _BINDING, _CROSS_SECTION = 1.035e-16, 8750, 1.45e-17


class Populations(NamedTuple):
    """Each is (z, y, x).

    Attributes:
        lower: In 1/cm³.
        destruction: ε, or None where `source` is given.
        source: S⁰₀ from the populations, if it is not to be solved for.
        continuum_opacity: In 1/cm.
    """

    lower: np.ndarray
    destruction: np.ndarray | None
    source: np.ndarray | None
    continuum_opacity: np.ndarray | float


def populations_of(snapshot: Snapshot, line: str, atom: Atom) -> Populations:
    if snapshot.lower_population is not None:
        return _given(snapshot, atom)
    if line == "ly-alpha":
        raise InputError(
            "Lyman-alpha needs the populations of n = 1 and n = 2, from a code that solves the "
            "ionization and the transfer of hydrogen. Use --line mg-ii-k for this snapshot."
        )
    if line != "mg-ii-k":
        raise InputError(
            f"Only Mg II k comes from temperature and densities. {line} needs a PORTA file, or "
            "Snapshot(..., lower_population=...). Use --line mg-ii-k for this snapshot."
        )
    needed = ("electron_density", "hydrogen_density")
    if missing := [name for name in needed if getattr(snapshot, name) is None]:
        raise InputError(f"Mg II k needs the {listed(missing)}, which the snapshot lacks.")
    return _magnesium(snapshot, atom)


def _given(snapshot: Snapshot, atom: Atom) -> Populations:
    lower, upper = snapshot.lower_population, snapshot.upper_population
    if (upper is None) == (snapshot.destruction is None):
        raise InputError("lower_population needs either upper_population or destruction.")
    if upper is not None and np.mean(upper >= atom.weight_ratio * lower) > 0.5:
        raise InputError("The populations are inverted. Are the lower and upper levels swapped?")
    # Stimulated emission is left out: it counts only in the corona, which has no opacity.
    source = None if upper is None else upper / (atom.weight_ratio * lower)
    continuum = 0.0 if snapshot.continuum_opacity is None else snapshot.continuum_opacity
    return Populations(lower, snapshot.destruction, source, continuum)


def _magnesium(snapshot: Snapshot, atom: Atom) -> Populations:
    temperature, electrons = snapshot.temperature, snapshot.electron_density
    # No Mg II is left long before this, and the power stays within single precision.
    share = 1 / (1 + np.minimum(temperature / _HALF_IONIZED, 100) ** _STEEPNESS)
    rate = _COLLISIONS * _COLLISION_STRENGTH * electrons / (_UPPER_WEIGHT * np.sqrt(temperature))
    rate *= -np.expm1(-excitation_temperature(atom) / temperature)
    continuum = snapshot.continuum_opacity
    if continuum is None:
        neutral = np.maximum(snapshot.hydrogen_density - electrons, 0)
        ions = _SAHA * electrons * temperature**-1.5 * np.exp(np.minimum(_BINDING / temperature, 9))
        continuum = _CROSS_SECTION * neutral * ions
    destruction = rate / (rate + atom.einstein_a)
    return Populations(
        _ABUNDANCE * share * snapshot.hydrogen_density,
        destruction if snapshot.destruction is None else snapshot.destruction,
        None,
        continuum,
    )
