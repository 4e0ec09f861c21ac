"""What a FITS header's world coordinates say about each axis of a cube, through astropy.wcs.

Axes are numbered as in the numpy array, which is the reverse of the header's order.
"""

import re
from typing import Any

import numpy as np

from ctr_sbi.errors import InputError
from ctr_sbi.reading.quantities import conversion
from ctr_sbi.tables.binary import parsing

_KINDS = {
    "wavelength": r"WAVE.*|AWAV.*|LAMBDA|FREQ.*",
    "stokes": r"STOKES",
    "x": r"HPLN.*|SOL(AR)?[-_ ]?X",
    "y": r"HPLT.*|SOL(AR)?[-_ ]?Y",
    "time": r"TIME|UTC|TAI|TT",
}
_LIGHT_SPEED_IN_ANGSTROM = 2.99792458e18


class World:
    """The coordinates of one image. A header without CTYPE keywords has none."""

    def __init__(self, header: Any, shape: tuple[int, ...]) -> None:
        self._header, self._shape = {} if header is None else header, shape
        count = max(int(self._header.get("WCSAXES", 0)), len(shape))
        self._types = [str(self._header.get(f"CTYPE{n + 1}", "")).upper() for n in range(count)]
        self._numbers = {
            kind: number
            for kind, pattern in _KINDS.items()
            for number, name in enumerate(self._types)
            if re.fullmatch(pattern, name)
        }

    def axis_of(self, kind: str) -> int | None:
        number = self._numbers.get(kind, len(self._shape))
        return len(self._shape) - 1 - number if number < len(self._shape) else None

    def type_of(self, axis: int) -> str:
        return self._types[len(self._shape) - 1 - axis]

    def unit_of(self, kind: str) -> str | None:
        return str(self._header.get(f"CUNIT{self._numbers[kind] + 1}", "")).strip() or None

    def has_scale(self, kind: str) -> bool:
        """Without a step the standard assumes 1, which is right only for Stokes numbers."""
        row = self._numbers.get(kind, -2) + 1
        return any(re.fullmatch(rf"CDELT{row}|CD{row}_\d+", key) for key in self._header)

    def wavelengths(self, fixed: dict[int, int]) -> tuple[np.ndarray, str | None, str | None]:
        """The values, their unit, and whether they are in "air" or "vacuum" if the header says."""
        axis = self.axis_of("wavelength")
        assert axis is not None
        name, unit = self.type_of(axis)[:4], self.unit_of("wavelength")
        values = self.along(axis, fixed)["wavelength"]
        if name == "FREQ":
            hertz = values * conversion(unit or "Hz", "Hz", "the spectral axis")
            return _LIGHT_SPEED_IN_ANGSTROM / hertz, "Angstrom", "vacuum"
        named = self._types[self._numbers["wavelength"]]
        standard = name == "WAVE" and named[4:5] in ("", "-")
        return values, unit, "air" if name == "AWAV" else "vacuum" if standard else None

    def places(self, axis: int | None, fixed: dict[int, int]) -> dict[str, np.ndarray]:
        """Those of the helioprojective x and y that are known along an axis, in arcsec."""
        kinds = [kind for kind in "xy" if self.has_scale(kind)]
        return {kind: self.along(axis, fixed)[kind] for kind in kinds}

    def along(self, axis: int | None, fixed: dict[int, int]) -> dict[str, np.ndarray]:
        """Every coordinate on the line through `fixed`. x and y are in arcsec."""
        from astropy.wcs import WCS

        pixel = np.zeros((1 if axis is None else self._shape[axis], len(self._types)))
        for other, place in fixed.items():
            pixel[:, len(self._shape) - 1 - other] = place
        if axis is not None:
            pixel[:, len(self._shape) - 1 - axis] = np.arange(len(pixel))
        header, projected = self._plain_header()
        with parsing("FITS"):
            world = WCS(header, fix=False).all_pix2world(pixel, 0)
        found = {kind: world[:, number] for kind, number in self._numbers.items()}
        for kind in found.keys() & {"x", "y"}:
            if projected:
                found[kind] = 3600 * ((found[kind] + 180) % 360 - 180)
            else:
                found[kind] = found[kind] * conversion(
                    self.unit_of(kind) or "arcsec", "arcsec", kind
                )
        return found

    def _plain_header(self) -> tuple[Any, bool]:
        """A header that wcslib takes: one without odd spellings, and without half a sky."""
        header = self._header.copy()
        projected = all(self._types[self._numbers.get(k, 0)].startswith("HPL") for k in "xy")
        projected = projected and {"x", "y"} <= self._numbers.keys()
        for number, name in enumerate(self._types, 1):
            if name.endswith("-TAB"):
                raise InputError(
                    f"The axis {name} takes its values from a table, which is not supported. "
                    "Save the wavelengths as an HDU of their own, and remove that CTYPE."
                )
            if projected and name.startswith("HPL"):
                # The standard's default is degrees, but solar headers without a unit mean arcsec.
                unit = str(header.get(f"CUNIT{number}") or "arcsec")
                degrees = conversion(unit, "deg", name)
                keys = [
                    k for k in header if re.fullmatch(rf"C(RVAL|DELT){number}|CD{number}_\d+", k)
                ]
                header.update({key: degrees * float(header[key]) for key in keys})
                header.update({f"CUNIT{number}": "deg", f"CTYPE{number}": f"{name[:4]}-TAN"})
            else:
                # Kept in the header's own unit; only a logarithmic axis is not linear.
                kind = "AXIS-LOG" if name.endswith("-LOG") else f"AXIS{number}"
                header.update({f"CUNIT{number}": "", f"CTYPE{number}": kind})
        if not projected and any(header[key] for key in header if key.startswith("CROTA")):
            raise InputError(
                "CROTA needs the axes HPLN-TAN and HPLT-TAN. Use those, or a PC matrix."
            )
        return header, projected
