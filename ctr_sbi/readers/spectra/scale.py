"""A wavelength scale, and the place of a line on it."""

from dataclasses import dataclass

import numpy as np

from ctr_sbi.readers.columns.quantities import conversion
from ctr_sbi.support.errors import InputError

# By convention, wavelengths above this many Å are given in air.
AIR_ABOVE = 2000.0
_USUAL_UNITS = {"Å": 1.0, "nm": 10.0, "µm": 1e4, "m": 1e10}


@dataclass(frozen=True)
class Scale:
    """Wavelengths as the file gives them. The unit and the medium are None where it is silent.

    `drift` is what the header adds to them at each pixel of the slit.
    """

    values: np.ndarray
    unit: str | None
    medium: str | None
    drift: np.ndarray | None = None

    def __post_init__(self) -> None:
        steps = np.diff(self.values)
        if not ((steps > 0).all() or (steps < 0).all()) or not len(steps):
            raise InputError("The wavelengths must be finite, and rise or fall all the way.")

    def angstrom(self, near: float | None, notes: list[str]) -> np.ndarray:
        """In Å. Without a unit, the one that puts them near this wavelength."""
        if self.unit is not None:
            return self.values * conversion(self.unit, "Angstrom", "the wavelengths")
        for name, factor in _USUAL_UNITS.items():
            if near and 0.9 * self.values.min() < near / factor < 1.1 * self.values.max():
                notes.append(f"The wavelengths have no unit, and were read as {name}.")
                return self.values * factor
        return self.values


def in_air(vacuum: float) -> float:
    """By the refractive index of standard air (Morton 2000, ApJS 130, 403), in Å."""
    if vacuum < AIR_ABOVE:
        return vacuum
    squared = (1e4 / vacuum) ** 2
    return vacuum / (1 + 8.34254e-5 + 2.406147e-2 / (130 - squared) + 1.5998e-4 / (38.9 - squared))
