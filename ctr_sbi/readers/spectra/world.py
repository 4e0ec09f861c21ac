"""What a header's world coordinates say about each axis of a cube, through astropy.wcs.

Axes are numbered as in the numpy array, which is the reverse of the header's order. The spectrum,
the sky and Stokes are interpreted apart, so that a fault in one leaves the others usable.
"""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ctr_sbi.readers.columns.header_times import moment_on_axis, stated_moment
from ctr_sbi.readers.columns.quantities import conversion, parse_unit
from ctr_sbi.readers.spectra.scale import Scale
from ctr_sbi.readers.spectra.storage import NamedArray
from ctr_sbi.readers.spectra.wcs_header import STANDARD_SPECTRAL, is_number, standard_cards
from ctr_sbi.readers.tables.raw_table import Column
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.findings import CAUTION, Finding
from ctr_sbi.support.times import iso_time

_KINDS = {
    "wavelength": r"WAVE.*|AWAV.*|LAMBDA|FREQ.*|" + STANDARD_SPECTRAL.pattern,
    "stokes": r"STOKES.*",
    "x": r"HPLN.*|SOL(AR)?[-_ ]?X",
    "y": r"HPLT.*|SOL(AR)?[-_ ]?Y",
    "time": r"(TIME|UTC|TAI|TT|TDB|GPS)(-.*)?",
}
# In arcsec over the whole axis. Less is a slit that stands still.
_STILL = 1e-3


class World:
    """The coordinates of one image. `notes` gains what had to be assumed of them."""

    def __init__(self, array: NamedArray) -> None:
        self._header, self._shape, self._tables = array.header, array.shape, array.tables
        numbers = [int(key[5:]) for key in self._header if re.fullmatch(r"CTYPE\d", key)]
        count = max(len(self._shape), int(self._header.get("WCSAXES") or 0), *numbers)
        names = (self._header.get(f"CTYPE{n + 1}") for n in range(count))
        self._types = [str(name or "").strip().upper() for name in names]
        self._types = [self._as_spectral(n) or name for n, name in enumerate(self._types, 1)]
        self._numbers = {
            kind: number
            for kind, pattern in _KINDS.items()
            for number, name in enumerate(self._types, 1)
            if re.fullmatch(pattern, name)
        }
        self._systems: dict[tuple[str, ...], Any] = {}
        self.notes: list[str] = list(array.remarks)
        self._header = {**self._header, **self._centred()}

    def _as_spectral(self, number: int) -> str | None:
        """A LINEAR axis in a unit of wavelength, or a lone one without a unit, is spectral."""
        if self._types[number - 1] != "LINEAR" or any(
            re.fullmatch(_KINDS["wavelength"], x) for x in self._types
        ):
            return None
        if not (unit := self._header.get(f"CUNIT{number}")):
            return "LAMBDA" if self._types.count("LINEAR") == 1 else None
        parsed = parse_unit(str(unit))
        return "LAMBDA" if parsed and parsed.is_equivalent("m") and parsed.to("m") <= 1 else None

    def _centred(self) -> dict[str, Any]:
        """XCEN and YCEN are the middle of the field of view. They stand in for a missing CRVAL."""
        cards = {}
        for kind, key in (("x", "XCEN"), ("y", "YCEN")):
            number, axis = self._numbers.get(kind), self.axis_of(kind)
            if number and f"CRVAL{number}" not in self._header and is_number(self._header.get(key)):
                unit = self._header.get(f"CUNIT{number}") or "arcsec"
                value = float(self._header[key]) / conversion(unit, "arcsec", kind)
                cards[f"CRVAL{number}"] = value
                cards[f"CRPIX{number}"] = 1 if axis is None else (self._shape[axis] + 1) / 2
                self.notes.append(
                    f"The header has no CRVAL{number}, so {key} was taken as the middle."
                )
        return cards

    def _doubt_defaults(self, axis: int | None) -> None:
        """The standard has 0 for a missing CRPIX and 1 for a missing step, which no slit means."""
        for kind in (kind for kind in "xy" if axis is not None and self.axis_of(kind) == axis):
            number = self._numbers[kind]
            if self._types[number - 1].endswith("-TAB"):
                continue
            steps = (
                f"CDELT{number}",
                f"CD{number}_{number}",
                f"PC{number}_{number}",
                *(f"CD{n}_{number}" for n in range(1, 8)),
            )
            missing = [] if is_number(self._header.get(f"CRPIX{number}")) else [f"CRPIX{number}"]
            missing += [] if any(is_number(self._header.get(key)) for key in steps) else [steps[0]]
            if missing:
                text = (
                    f"The header has no {' or '.join(missing)}, so the places along the slit may "
                    "be wrong. Add it, or give --mu and --pixel-scale."
                )
                self.notes.append(Finding("keyword-missing", CAUTION, text))

    def axis_of(self, kind: str) -> int | None:
        axis = len(self._shape) - self._numbers.get(kind, len(self._shape) + 1)
        return axis if axis >= 0 else None

    def type_of(self, axis: int) -> str:
        return self._types[len(self._shape) - 1 - axis]

    def has_scale(self, kind: str) -> bool:
        """Without any step the standard assumes 1, which no spectrograph has."""
        row = self._numbers.get(kind)
        steps = (
            x
            for key, x in self._header.items()
            if re.fullmatch(rf"CDELT{row}|(CD|PC){row}_{row}", key)
        )
        tabulated = row is not None and self._types[row - 1].endswith("-TAB")
        stated = [float(x) for x in steps if is_number(x)]
        return tabulated or (bool(stated) and all(stated))

    def stokes_codes(self, axis: int | None) -> list[int]:
        values = self._along(("stokes",), axis, {})[0][0]
        return np.rint(values).astype(int).tolist()

    def wavelengths(self, spatial: int | None, fixed: Mapping[int, int]) -> Scale:
        """At the middle of the slit, with what the header adds to them at each pixel."""
        from astropy import units

        axis, number = self.axis_of("wavelength"), self._numbers["wavelength"]
        assert axis is not None
        middle = {} if spatial is None else {spatial: self._shape[spatial] // 2}
        (values,), (unit,) = self._along(("wavelength",), axis, {**fixed, **middle})
        centre = {**fixed, axis: self._shape[axis] // 2}
        along = self._along(("wavelength",), spatial, centre)[0][0]
        name, stated = self._types[number - 1], str(self._header.get("WAVEREF") or "").lower()
        medium = "vacuum" if STANDARD_SPECTRAL.fullmatch(name) else None
        medium = {"air": "air", "vac": "vacuum"}.get(stated[:3], medium)
        medium = "air" if name.startswith("AWAV") else medium
        is_length = name[:4] in ("WAVE", "AWAV", "LAMB")
        if is_length and not (self._header.get(f"CUNIT{number}") or "WAVEUNIT" in self._header):
            return Scale(values, None, medium, along - values[len(values) // 2])
        rules = units.spectral() + self._doppler(name)
        values, along = ((x * unit).to_value("Angstrom", rules) for x in (values, along))
        return Scale(values, "Angstrom", medium, along - values[len(values) // 2])

    def places(self, axis: int | None, fixed: Mapping[int, int]) -> dict[str, Column]:
        """Helioprojective x and y along an axis; only a position where the pointing is unknown."""
        keys = ("CRVAL{0}", "CDELT{0}", "CD{0}_{0}", "PC{0}_{0}", "PS{0}_0")
        numbers = {kind: self._numbers.get(kind) for kind in "xy"}
        kinds = tuple(
            k for k, n in numbers.items() if any(x.format(n) in self._header for x in keys)
        )
        if not kinds:
            return {}
        found = {}
        for kind, values, unit in zip(kinds, *self._along(kinds, axis, fixed), strict=True):
            if not unit.is_equivalent("arcsec"):
                raise InputError(f"The header gives {kind} in {unit}, which is no angle.")
            found[kind] = (unit.to("arcsec") * values + 648_000) % 1_296_000 - 648_000
        self._doubt_defaults(axis)
        # A table holds whole coordinates, and needs no pointing.
        tabulated = all(f"PS{numbers[kind]}_0" in self._header for kind in kinds)
        pointing = (
            self._header.get(f"CRVAL{numbers[kind]}", 0 if tabulated else None) for kind in kinds
        )
        if not all(map(is_number, pointing)):
            points = np.stack(list(found.values()))
            found = {"position": np.linalg.norm(points - points[:, :1], axis=0)}
        return {name: Column(name, values, "arcsec") for name, values in found.items()}

    def time(self, fixed: Mapping[int, int]) -> str | None:
        """Of the exposure at these indices. None if the header leaves it open."""
        if (number := self._numbers.get("time")) is None:
            moment = stated_moment(self._header, "DATE-AVG")
            return iso_time(moment) if moment else None
        usual = self._header.get("TIMEUNIT") or "s"
        try:
            (values,), _ = self._along(("time",), None, fixed)
            unit, offset = self._header.get(f"CUNIT{number}") or usual, self._header.get("TIMEOFFS")
            seconds = float(values[0]) * conversion(unit, "s", "the time")
            seconds += float(offset) * conversion(usual, "s", "TIMEOFFS") if offset else 0
            moment = moment_on_axis(self._header, self._types[number - 1].split("-")[0], seconds)
            return iso_time(moment) if moment and self.has_scale("time") else None
        except (InputError, OverflowError, ValueError):
            return None

    def indices_of(self, points: np.ndarray) -> np.ndarray | None:
        """(axes, N): the nearest pixel to each x + iy in arcsec. None without a pointing."""
        kinds = tuple(x for x in "xy" if f"CRVAL{self._numbers.get(x)}" in self._header)
        if not kinds:
            return None
        _, units = self._along(kinds, None, {})
        system = self._system(kinds)
        world = system.wcs_pix2world(np.zeros((len(points), len(self._types))), 0)
        for kind, unit in zip(kinds, units, strict=True):
            values = points.real if kind == "x" else points.imag
            world[:, self._numbers[kind] - 1] = values / unit.to("arcsec")
        pixels = system.wcs_world2pix(world, 0)[:, : len(self._shape)]
        return np.rint(np.nan_to_num(pixels.T[::-1], nan=-1)).astype(int)

    def stands_still(self, axis: int) -> bool:
        """Whether a spatial axis has a step of zero, and so counts exposures of one place."""
        try:
            places = self.places(axis, {})
        except InputError:
            return False
        return bool(places) and all(np.ptp(each.values) < _STILL for each in places.values())

    def _doppler(self, name: str) -> list[Any]:
        from astropy import units

        if name[:4] not in ("VRAD", "VOPT", "VELO", "ZOPT", "BETA"):
            return []
        system = self._system(("wavelength",)).wcs
        if name[:4] in ("ZOPT", "BETA") or not (system.restwav or system.restfrq):
            raise InputError(f"The spectral axis {name} needs a velocity and RESTWAV or RESTFRQ.")
        rest = system.restwav * units.m if system.restwav else system.restfrq * units.Hz
        rule = {"VRAD": units.doppler_radio, "VOPT": units.doppler_optical}
        return rule.get(name[:4], units.doppler_relativistic)(rest)

    def _along(
        self, kinds: tuple[str, ...], axis: int | None, fixed: Mapping[int, int]
    ) -> tuple[list[np.ndarray], list[Any]]:
        """These coordinates on the line through `fixed`, and their units."""
        pixel = np.zeros((1 if axis is None else self._shape[axis], len(self._types)))
        for other, place in fixed.items():
            pixel[:, len(self._shape) - 1 - other] = place
        if axis is not None:
            pixel[:, len(self._shape) - 1 - axis] = np.arange(len(pixel))
        try:
            with warnings.catch_warnings(action="ignore"):
                system = self._system(kinds)
                world = system.wcs_pix2world(pixel, 0)
        except InputError:
            raise
        # astropy and wcslib refuse a header in many ways.
        except Exception as error:
            cause = " ".join(str(error).strip().splitlines()[-1:])[:150]
            raise InputError(
                f"astropy cannot interpret the header's {' and '.join(kinds)} ({cause})."
            ) from None
        columns = [self._numbers[kind] - 1 for kind in kinds]
        return [world[:, n] for n in columns], [system.wcs.cunit[n] for n in columns]

    def _system(self, kinds: tuple[str, ...]) -> Any:
        from astropy.io import fits
        from astropy.wcs import WCS

        if kinds not in self._systems:
            wanted = {kind: self._numbers[kind] for kind in kinds}
            header = fits.Header(standard_cards(self._header, len(self._types), wanted, self.notes))
            tables = fits.HDUList([fits.PrimaryHDU(), *self._tables]) if self._tables else None
            self._systems[kinds] = WCS(header, tables, fix=False)
        return self._systems[kinds]
