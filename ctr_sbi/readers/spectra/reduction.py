"""From the exposures of one slit position to a Slit, with all that was done on record."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ctr_sbi.observing.reduced import Reduced
from ctr_sbi.observing.slit import Slit
from ctr_sbi.readers.columns import geometry
from ctr_sbi.readers.columns.frame import sky_points, to_limb_frame
from ctr_sbi.readers.columns.observer import Observer
from ctr_sbi.readers.spectra import pointing, screening
from ctr_sbi.readers.spectra.assembly import Exposure
from ctr_sbi.readers.spectra.blocks import Factors, mean_intensity
from ctr_sbi.readers.spectra.centre import Window, find_window, given_window
from ctr_sbi.readers.spectra.lobes import Lobes, find_lobes
from ctr_sbi.readers.spectra.pixels import bin_pixels
from ctr_sbi.readers.spectra.scale import absolute
from ctr_sbi.readers.spectra.stored_units import unit_factors
from ctr_sbi.readers.spectra.sums import Recipe, Sums, sum_core, surroundings
from ctr_sbi.readers.spectra.variances import settle_v, variance_of
from ctr_sbi.readers.tables.raw_table import check_pixels
from ctr_sbi.simulators.physics.line import LINES, Line, is_shipped_transition
from ctr_sbi.support.errors import InputError, counted, name_pixels, positive
from ctr_sbi.support.findings import INFO, Finding
from ctr_sbi.support.times import mean_time

# In percent. Scattering alone gives less than 12.
_MOST_POLARIZED = 30


@dataclass(frozen=True)
class Extraction:
    """A slit, and what its picture needs.

    Attributes:
        slit: The result.
        window: The samples that were averaged.
        shown: The samples of the profiles and of the image.
        profiles: I, Q/I and U/I (3, samples) for some pixels, by their numbers from 1.
        zeeman: V/I and its fit (2, samples) for the same pixels, where V was used.
        image: The intensity against the slit and the samples.
        shifts: For each pixel, the samples by which its window was moved.
        screened: The pixels (from 0) that were left out, by reason.
        hits: (2, count), the pixel and the sample of each particle hit.
    """

    slit: Slit
    window: Window
    shown: slice
    profiles: dict[int, np.ndarray]
    zeeman: dict[int, np.ndarray]
    image: np.ndarray
    shifts: np.ndarray
    screened: dict[str, np.ndarray]
    hits: np.ndarray


@dataclass
class Reduction:
    """The options of `Spectra.extract`. The steps of a raster share only their units."""

    line: Line
    options: dict[str, Any]
    notes: list[str]
    warnings: list[str]
    _units: dict[tuple, tuple[Factors, list[str], list[str]]] = field(default_factory=dict)

    def __call__(self, exposures: Sequence[Exposure]) -> Extraction:
        first, middle, options = exposures[0], exposures[len(exposures) // 2], self.options
        count = first.planes["i"].shape[0]
        check_pixels(count)
        notes, warnings = [*self.notes, *first.notes], [*first.warnings, *self.warnings]
        observer = Observer(options["solar_radius"], options["date"], first.keywords, notes)
        rows, scale = np.arange(1, count + 1), positive("--pixel-scale", options["pixel_scale"])
        where, position = pointing.places_along(middle, scale, observer)
        mu = pointing.pixel_mu(where, options["mu"], count, observer, first.faults.get("places"))
        warnings += [
            Finding("option-unused", INFO, f"{flag} was not used: mu is known.")
            for flag in observer.unused_options()
        ]
        recipe = self._recipe(exposures, notes, warnings)
        sums = sum_core(exposures, recipe)
        notes += _account(exposures, sums)
        found, sigma = sums.pixels, positive("--sigma", options["sigma"], "%")
        found["variance"] = found["i"] ** 2 if sigma else variance_of(found, "", warnings)
        found["q"], found["u"], stated = to_limb_frame(
            found["q"], found["u"], options["q_reference"], where, rows, observer, warnings
        )
        screened = _screen(found, position)
        if options["mu"] is None and geometry.mu_roles(where) == ("x", "y"):
            sky = screened["lying beyond the visible limb"]
            if error := pointing.pointing_error(mu, sky, found["wings"], where, observer, warnings):
                where = pointing.moved(where, -error, observer)
                mu = pointing.pixel_mu(where, None, count, observer, None)
        of_v: dict[str, Any] = {}
        if recipe.lobes is not None:
            bright = np.isfinite(mu + found["i"]) & ~np.any(list(screened.values()), 0)
            of_v = settle_v(found, bright, recipe, options["v_unit"], notes, warnings)
        places = {} if position is None else {"position": position}
        points = sky_points(where, rows, replace(observer, notes=[]))
        if points is not None and options["mu"] is not None:
            points = pointing.beside_given_mu(points, mu, observer, warnings)
        if points is not None:
            places |= {"solar_x": points.real, "solar_y": points.imag}
        binned = bin_pixels(found, mu, places, screened, options["bin"])
        columns: dict[str, Any] = binned.columns | ({"sigma": sigma} if sigma else {})
        if options["bin"] > 1:
            notes.append(f"Pixels were joined in bins of {options['bin']}.")
        notes.append(_noise_source(first, sigma, sums.correlated))
        dropped = {reason: len(pixels) for reason, pixels in binned.dropped.items()}
        if dropped:
            reasons = ", ".join(f"{n} for {reason}" for reason, n in dropped.items())
            warnings.append(
                Finding(
                    "pixels-dropped",
                    INFO,
                    f"Dropped {name_pixels(sum(dropped.values()))}: {reasons}.",
                )
            )
        if np.median(np.hypot(columns["q"], columns["u"])) > _MOST_POLARIZED:
            raise InputError(
                f"Most pixels come out polarized by more than {_MOST_POLARIZED} %. Check --unit, "
                "and that the planes are Stokes parameters and not steps or exposures of I."
            )
        facts = {"psf_fwhm": options["psf_fwhm"], "line": self.line, "q_stated": stated}
        facts["time"] = mean_time([each.time for each in exposures]) or observer.given_time()
        facts["reduction"] = Reduced(
            **recipe.settings(),
            **of_v,
            **observer.settings(),
            followed=int(np.abs(found["shift"]).max()) or None,
            exposures=len(exposures),
            in_file=first.in_file(int(options["bin"])),
            bin=int(options["bin"]),
            noise="given" if sigma else "errors" if "sigma_q" in first.planes else "scatter",
        )
        slit = Slit(**columns, **facts, dropped=dropped, notes=notes, warnings=warnings)
        profiles = {n + 1: each[:3] for n, each in sums.profiles.items()}
        zeeman = {n + 1: each[3:] for n, each in sums.profiles.items() if "b_los" in columns}
        pictured = (sums.image, found["shift"], binned.dropped, sums.hits)
        return Extraction(slit, recipe.window, recipe.around, profiles, zeeman, *pictured)

    def _recipe(
        self, exposures: Sequence[Exposure], notes: list[str], warnings: list[str]
    ) -> Recipe:
        first, options = exposures[0], self.options
        window = self._window(exposures, notes, warnings)
        if (key := (first.planes["i"].shape[1], *first.planes)) not in self._units:
            said, doubts = list[str](), list[str]()
            given = (self.line, options["unit"], options["v_unit"], said, doubts)
            self._units[key] = (
                unit_factors(first, window.samples, surroundings(window), *given),
                said,
                doubts,
            )
        factors, said, doubts = self._units[key]
        notes += said
        warnings += doubts
        lande, lobes = self._lobes(first, window, notes)
        used = {role: x for role, x in factors.items() if role != "v" or lobes is not None}
        return Recipe(window, used, lobes, lande, follow=options["samples"] is None)

    def _window(
        self, exposures: Sequence[Exposure], notes: list[str], warnings: list[str]
    ) -> Window:
        first, length = exposures[0], exposures[0].planes["i"].shape[1]
        centre, half_width, samples = (self.options[x] for x in ("centre", "half_width", "samples"))
        if samples is not None:
            if centre is not None or half_width is not None:
                raise InputError("--samples replaces --centre and --half-width. Give one way only.")
            return given_window(samples, length, notes)
        if first.scale is None:
            raise InputError(
                f"{first.faults.get('scale', 'The file has no wavelength scale.')} Give the "
                f"samples of the line centre with --samples FIRST LAST, from 0 to {length - 1}."
            )
        scale = absolute(first.scale, self.line.wavelength, notes)
        if scale is first.scale:
            centre = positive("--centre", centre, "Angstrom")
        elif centre is not None or not scale.origin:
            centre = scale.origin + float(
                centre.to_value("Angstrom") if hasattr(centre, "unit") else centre or 0
            )
        half_width = positive("--half-width", half_width, "Angstrom")
        profile = functools.partial(mean_intensity, exposures)
        return find_window(scale, self.line, profile, centre, half_width, notes, warnings)

    def _lobes(
        self, first: Exposure, window: Window, notes: list[str]
    ) -> tuple[float, Lobes | None]:
        known = LINES[self.line.name] if is_shipped_transition(self.line) else None
        lande = positive("--lande", self.options["lande"], "") or (known and known.lande)
        if "v" not in first.planes:
            return 0, None
        if not lande or self.options["samples"] is not None or window.axis.min() < 0:
            lacking = (
                "it needs absolute wavelengths"
                if lande
                else f"{self.line.name} has no effective Landé factor (--lande)"
            )
            notes.append(f"V was not used: {lacking}.")
            return 0, None
        return lande, find_lobes(window, known, self.options["lobes"], notes)


def _screen(found: dict[str, np.ndarray], position: np.ndarray | None) -> dict[str, np.ndarray]:
    sky = screening.sky(found["core"], found["wings"])
    scale = (
        None
        if position is None or len(position) < 2
        else float(np.median(np.abs(np.diff(position))))
    )
    # Where the wings are too faint to show a shadow, the core must.
    rough = [np.nanmedian(np.abs(np.diff(np.log(found[x])))) for x in ("wings", "core")]
    light = found["wings"] if rough[0] < max(1.5 * rough[1], 0.02) else found["core"]
    hairlines = screening.hairlines(np.where(sky, np.nan, light), scale)
    return {"lying beyond the visible limb": sky, "a hairline": hairlines}


def _account(exposures: Sequence[Exposure], sums: Sums) -> list[str]:
    notes = []
    if len(exposures) > 1:
        notes.append(f"{len(exposures)} exposures were summed; see --select time=FIRST:LAST.")
    if span := int(np.ptp(sums.pixels["shift"])):
        notes.append(
            f"The window follows the line's centre, which moves by {span} samples along the slit."
        )
    if count := sums.hits.shape[1]:
        notes.append(f"Left out {counted(count, 'sample')} with a particle hit.")
    masks = {x.arrays[0].name for name, x in exposures[0].planes.items() if name.startswith("mask")}
    if masks:
        notes.append(f"The samples that {' and '.join(sorted(masks))} marks were left out.")
    return notes


def _noise_source(exposure: Exposure, sigma: float | None, correlated: float) -> str:
    if sigma:
        return f"The noise is the given {sigma:g} %."
    source = "the spectra's own scatter, scaled to the intensity of the core"
    if "sigma_q" in exposure.planes:
        source = f"the file's errors ({exposure.planes['sigma_q'].arrays[0].name})"
    shared = f" Neighbouring samples share their noise, which raises it {correlated:.2g} times."
    return f"sigma comes from {source}.{shared if correlated != 1 else ''}"
