"""The Stokes spectra along one slit."""

import functools
import warnings as python_warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctr_sbi.errors import InputError, name_pixels, positive
from ctr_sbi.reading import statements
from ctr_sbi.reading.frame import to_limb_frame
from ctr_sbi.reading.observer import Observer
from ctr_sbi.reading.positions import positions
from ctr_sbi.simulators import Line
from ctr_sbi.slit import Slit
from ctr_sbi.spectra import core
from ctr_sbi.spectra.centre import Window, find_window, given_window
from ctr_sbi.spectra.pixels import bin_pixels, pixel_mu
from ctr_sbi.spectra.scale import Scale
from ctr_sbi.spectra.storage import Plane
from ctr_sbi.tables.table import Column, check_pixels

_SHOWN_PIXELS = 4


@dataclass(frozen=True)
class Extraction:
    """A slit, and for its picture I, Q/I and U/I of a few pixels around the window.

    Attributes:
        slit: The result.
        window: The samples that were averaged.
        shown: The samples of the profiles.
        profiles: (3, samples) for some pixels, by their numbers from 1.
    """

    slit: Slit
    window: Window
    shown: slice
    profiles: dict[int, np.ndarray]


@dataclass(frozen=True, repr=False, eq=False)
class Spectra:
    """I, Q and U against pixel and wavelength. `read_spectra` makes it."""

    planes: Mapping[str, Plane]
    scale: Scale | None
    places: Mapping[str, Column]
    keywords: Mapping[str, Any]
    warnings: Sequence[str]
    has_stokes_axis: bool

    def to_slit(self, line: Line | str | None = None, **options: Any) -> Slit:
        """The line-centre polarization of each pixel. The arguments are those of `extract`."""
        return self.extract(line, **options).slit

    def extract(
        self,
        line: Line | str | None = None,
        *,
        mu: Any = None,
        unit: str | None = None,
        centre: Any = None,
        half_width: Any = None,
        samples: tuple[int, int] | None = None,
        bin: int = 1,
        sigma: Any = None,
        q_reference: Any = "limb",
        solar_radius: Any = None,
        date: Any = None,
        pixel_scale: Any = None,
        psf_fwhm: Any = None,
    ) -> Extraction:
        """Average the core of a line, weighted by intensity.

        Args:
            line: A `Line` or the name of one. By default the file's, or else Lyman-alpha.
            mu: One value or one a pixel, in place of the file's coordinates.
            unit: How Q and U are stored: "percent", "fraction" or "stokes".
            centre: In Å on the file's own scale. By default it is searched for.
            half_width: In Å. By default the line's usual one.
            samples: The first and last sample to average, from 0, in place of those two.
            bin: The number of neighbouring pixels to join.
            sigma: The noise of the result in percent, in place of the spectra's own.
            q_reference: The file's positive Q, as for `read_slit`.
            solar_radius: In arcsec, as for `read_slit`.
            date: Gives that radius.
            pixel_scale: Arcsec a pixel before binning, for a file without positions.
            psf_fwhm: Width of the point-spread function in arcsec.

        Returns:
            The slit, with what its picture needs. Its notes say what was found and assumed.

        Raises:
            InputError: If the line is not covered, or something is unknown or ambiguous.
        """
        notes: list[str] = []
        warnings, (count, length) = list(self.warnings), self.planes["i"].shape
        check_pixels(count)
        if line is None and "LINE" not in self.keywords:
            warnings.append("No --line was given, so the spectra were taken as Lyman-alpha.")
        line = statements.line_for(self.keywords, line, warnings)
        observer, rows = Observer(solar_radius, date, self.keywords, notes), np.arange(1, count + 1)
        mu = pixel_mu(self.places, mu, count, observer)
        position = self._positions(rows, positive("--pixel-scale", pixel_scale), observer)
        warnings += [f"{flag} was not used: mu is known." for flag in observer.unused_options()]
        # Missing values travel as NaN, and are counted at the end.
        with np.errstate(all="ignore"), python_warnings.catch_warnings():
            python_warnings.filterwarnings("ignore", "All-NaN", RuntimeWarning)
            window = self._window(line, centre, half_width, samples, notes, warnings)
            factor = core.unit_factor(
                self.planes, window.samples, unit, self.has_stokes_axis, notes
            )
            sums = core.sum_core(self.planes, window.samples, factor, warnings)
            if sigma := positive("--sigma", sigma, "%"):
                sums = replace(sums, variance=sums.i**2)
            q, u = to_limb_frame(sums.q, sums.u, q_reference, self.places, rows, observer, warnings)
            binned = bin_pixels(replace(sums, q=q, u=u), mu, position, bin)
            shown = core.surroundings(window.samples, length)
            profiles = self._profiles((binned.columns["rows"] - 1) * bin, shown, factor)
        columns = binned.columns | ({"sigma": sigma} if sigma else {})
        notes += [self._noise_source(sigma)] + [f"Pixels were joined in bins of {bin}."] * (bin > 1)
        if binned.dropped:
            reasons = ", ".join(f"{n} for {reason}" for reason, n in binned.dropped.items())
            warnings.append(f"Dropped {name_pixels(binned.dropped.total())}: {reasons}.")
        if np.median(np.hypot(columns["q"], columns["u"])) > 100:
            raise InputError("Most pixels come out polarized by more than 100 %. Check --unit.")
        slit = Slit(
            **columns,
            psf_fwhm=psf_fwhm,
            line=line,
            dropped=binned.dropped,
            notes=notes,
            warnings=warnings,
        )
        return Extraction(slit, window, shown, profiles)

    def _window(
        self,
        line: Line,
        centre: Any,
        half_width: Any,
        samples: tuple[int, int] | None,
        notes: list[str],
        warnings: list[str],
    ) -> Window:
        if samples is not None:
            if centre is not None or half_width is not None:
                raise InputError("--samples replaces --centre and --half-width. Give one way only.")
            return given_window(samples, self.planes["i"].shape[1], notes)
        if self.scale is None:
            raise InputError(
                "The file has no wavelength scale. Give the samples of the line centre with "
                f"--samples FIRST LAST, from 0 to {self.planes['i'].shape[1] - 1}."
            )
        centre = positive("--centre", centre, "Angstrom")
        half_width = positive("--half-width", half_width, "Angstrom")
        profile = functools.partial(core.mean_intensity, self.planes)
        return find_window(self.scale, line, profile, centre, half_width, notes, warnings)

    def _positions(
        self, rows: np.ndarray, scale: float | None, observer: Observer
    ) -> np.ndarray | None:
        places = dict(self.places)
        if len(known := places.keys() & {"x", "y"}) == 1:
            places.setdefault("position", places[known.pop()])
        return positions(places, rows, scale, observer)

    def _profiles(
        self, usable: np.ndarray, shown: slice, factor: float | None
    ) -> dict[int, np.ndarray]:
        profiles = {}
        for pixel in usable[np.linspace(0, len(usable) - 1, _SHOWN_PIXELS).astype(int)].tolist():
            intensity, stokes, _ = core.read_ratios(
                self.planes, slice(pixel, pixel + 1), shown, factor
            )
            profiles[pixel + 1] = np.vstack([intensity, *(stokes / intensity)])
        return profiles

    def _noise_source(self, sigma: float | None) -> str:
        if sigma:
            return f"The noise is the given {sigma:g} %."
        if "sigma_q" in self.planes:
            return f"sigma comes from the file's errors ({self.planes['sigma_q'].arrays[0].name})."
        return "sigma comes from the spectra's own scatter, scaled to the intensity of the core."

    def __repr__(self) -> str:
        count, length = self.planes["i"].shape
        return f"Spectra({name_pixels(count)}, {length} samples)"
