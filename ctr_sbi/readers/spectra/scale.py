"""A wavelength scale, and the place of a line on it."""

from dataclasses import dataclass

import numpy as np

from ctr_sbi.readers.columns.quantities import conversion
from ctr_sbi.support.errors import InputError

# By convention, wavelengths above this many Å are given in air.
AIR_ABOVE = 2000.0
_SAME_DISPERSION, _WIDEST_IN_ANGSTROM, _MILLI = 0.02, 60, ("mAngstrom", "mA", "mÅ")
_USUAL_UNITS = {"Å": 1.0, "nm": 10.0, "µm": 1e4, "m": 1e10}


@dataclass(frozen=True)
class Scale:
    """Wavelengths as the file gives them. The unit and the medium are None where it is silent.

    `drift` is what is added to them at each pixel of the slit. `origin` is the wavelength in Å
    that was added to a scale which counted from the line's centre.
    """

    values: np.ndarray
    unit: str | None
    medium: str | None
    drift: np.ndarray | None = None
    origin: float = 0.0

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


def of_each_pixel(table: np.ndarray, unit: str | None, medium: str | None) -> Scale:
    """From wavelengths (pixels, samples). Pixels may be shifted against each other."""
    middle = table[len(table) // 2]
    drift = np.median(table - middle, 1)
    if not np.abs(np.diff(table) / np.diff(middle) - 1).max() < _SAME_DISPERSION:
        raise InputError(
            f"The wavelength step differs by more than {_SAME_DISPERSION:.0%} between pixels. "
            "Resample the spectra onto one scale."
        )
    return Scale(middle, unit, medium, drift)


def absolute(scale: Scale, line_in_vacuum: float | None, notes: list[str]) -> Scale:
    """A scale that passes through zero counts from the line's centre."""
    if not scale.values.min() < 0 < scale.values.max():
        return scale
    # No spectrum of one line spans so many Å.
    unit = scale.unit or ("mAngstrom" if np.ptp(scale.values) > _WIDEST_IN_ANGSTROM else "Angstrom")
    factor = 1e-3 if unit in _MILLI else conversion(unit, "Angstrom", "the wavelengths")
    named = "mÅ" if factor == 1e-3 else "Å" if factor == 1 else unit
    notes.append(f"The wavelengths were read as {named} from the centre of the line.")
    origin, drift = (
        in_air(line_in_vacuum or 0),
        None if scale.drift is None else factor * scale.drift,
    )
    return Scale(origin + factor * scale.values, "Angstrom", "air", drift, origin)


def in_air(vacuum: float) -> float:
    """By the refractive index of standard air (Morton 2000, ApJS 130, 403), in Å."""
    if vacuum < AIR_ABOVE:
        return vacuum
    squared = (1e4 / vacuum) ** 2
    return vacuum / (1 + 8.34254e-5 + 2.406147e-2 / (130 - squared) + 1.5998e-4 / (38.9 - squared))
