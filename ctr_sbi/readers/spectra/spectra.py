"""The Stokes spectra of one observation: a slit, a series in time, or a raster."""

import inspect
import warnings as python_warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctr_sbi.observing.slit import Slit
from ctr_sbi.readers.columns import statements
from ctr_sbi.readers.instruments.source import Source
from ctr_sbi.readers.spectra.assembly import Exposure
from ctr_sbi.readers.spectra.reduction import Extraction, Reduction
from ctr_sbi.readers.spectra.scale import Scale, in_air
from ctr_sbi.readers.spectra.storage import Plane
from ctr_sbi.readers.tables.raw_table import Column
from ctr_sbi.simulators import Line
from ctr_sbi.support.defaults import ASSUMED_LIMB
from ctr_sbi.support.errors import InputError, name_pixels, positive
from ctr_sbi.support.progress import progress

_STEPS_FOR_A_BAR = 5


@dataclass(frozen=True, repr=False, eq=False)
class Spectra:
    """I, Q, U and perhaps V against pixel and wavelength. `read_spectra` makes it.

    Attributes:
        steps: For each slit position, its exposures. The other properties are those of the first.
        instrument: The source whose quirks were mended.
        windows: Of a file with several spectral windows, each of them. This is then the first.
    """

    steps: Sequence[Sequence[Exposure]]
    instrument: str
    windows: Sequence["Spectra"] = ()

    @property
    def planes(self) -> Mapping[str, Plane]:
        return self.steps[0][0].planes

    @property
    def scale(self) -> Scale | None:
        return self.steps[0][0].scale

    @property
    def places(self) -> Mapping[str, Column]:
        return self.steps[0][0].places

    @property
    def keywords(self) -> Mapping[str, Any]:
        return self.steps[0][0].keywords

    @property
    def warnings(self) -> Sequence[str]:
        return self.steps[0][0].warnings

    @property
    def has_stokes_axis(self) -> bool:
        return self.steps[0][0].has_stokes_axis

    def to_slit(self, line: Line | str | None = None, **options: Any) -> Slit:
        """The line-centre values of each pixel, summed over time. The arguments are `extract`'s."""
        return self.extract(line, **options).slit

    def to_slits(self, line: Line | str | None = None, **options: Any) -> list[Slit]:
        """A slit for each step of a raster, in one pass. The arguments are `extract`'s."""
        return [each.slit for each in self.extract_steps(line, **options)]

    def of_line(self, line: Line | str | None = None, centre: Any = None) -> "Spectra":
        """The spectral window that holds this line, or this centre in Å."""
        if not self.windows:
            return self
        wanted = (
            positive("--centre", centre, "Angstrom")
            or statements.line_for({} if line else self.keywords, line, []).wavelength
        )
        spans = [
            each.scale.angstrom(wanted, []) if each.scale else np.zeros(1) for each in self.windows
        ]
        # In air or in vacuum; the window that reaches furthest around it.
        room = [
            max(min(x - span.min(), span.max() - x) for x in (wanted or 0, in_air(wanted or 0)))
            for span in spans
        ]
        if max(room) < 0:
            covered = "; ".join(f"{span.min():.6g} to {span.max():.6g} Å" for span in spans)
            raise InputError(
                f"No spectral window holds the line: they cover {covered}. Check --line, or give "
                "--centre."
            )
        return self.windows[int(np.argmax(room))]

    def in_time(self, most: int | None = None) -> "Spectra":
        """With each exposure as a step of its own, or summed into `most` runs for each place."""
        runs = [
            [step[n] for n in run]
            for step in self.steps
            for run in np.array_split(np.arange(len(step)), min(most or len(step), len(step)))
        ]
        return Spectra(runs, self.instrument, [each.in_time(most) for each in self.windows])

    def extract_steps(self, line: Line | str | None = None, **options: Any) -> Iterator[Extraction]:
        """`extract` for each step of a raster in turn."""
        if self.windows:
            yield from self.of_line(line, options.get("centre")).extract_steps(line, **options)
            return
        given = inspect.signature(self.extract).bind(**options)
        given.apply_defaults()
        warnings = []
        if line is None and "LINE" not in self.keywords:
            warnings.append("No --line was given, so the spectra were taken as Lyman-alpha.")
        line = statements.line_for(self.keywords, line, warnings)
        if given.arguments["psf_fwhm"] is None:
            given.arguments["psf_fwhm"] = self.keywords.get("PSF_FWHM")
        notes = (
            [] if self.instrument == Source.name else [f"The layout is that of {self.instrument}."]
        )
        reduce, count = Reduction(line, dict(given.arguments), notes, warnings), len(self.steps)
        steps = (
            progress(self.steps, "Extracting", count) if count >= _STEPS_FOR_A_BAR else self.steps
        )
        for number, exposures in enumerate(steps):
            try:
                # Missing values travel as NaN, and are counted at the end.
                with (
                    np.errstate(all="ignore"),
                    python_warnings.catch_warnings(action="ignore", category=RuntimeWarning),
                ):
                    extraction = reduce(exposures)
            except InputError as error:
                where = f"Step {number} (--select step=FIRST:LAST leaves steps out): "
                raise InputError(f"{where if number else ''}{error}") from None
            yield extraction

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
        q_reference: Any = ASSUMED_LIMB,
        solar_radius: Any = None,
        date: Any = None,
        pixel_scale: Any = None,
        psf_fwhm: Any = None,
        v_unit: str | None = None,
        lande: float | None = None,
        lobes: Any = None,
    ) -> Extraction:
        """Average the core of a line, weighted by intensity, and fit B_LOS to V.

        Args:
            line: A `Line` or the name of one. By default the file's, or else Lyman-alpha.
            mu: One value or one a pixel, in place of the file's coordinates.
            unit: How Q and U are stored: "percent", "fraction" or "stokes".
            centre: In Å on the file's own scale, which may count from the line.
                By default it is searched for.
            half_width: In Å. By default the line's usual one.
            samples: The first and last sample to average, from 0, in place of those two.
            bin: The number of neighbouring pixels to join.
            sigma: The noise of the result in percent, in place of the spectra's own.
            q_reference: The file's positive Q, as for `read_slit`.
            solar_radius: In arcsec, as for `read_slit`.
            date: Gives that radius.
            pixel_scale: Arcsec a pixel before binning, for a file without positions.
            psf_fwhm: Width of the point-spread function in arcsec.
            v_unit: How V is stored, if not as Q and U are.
            lande: The effective Landé factor of a line of your own, without which V is unused.
            lobes: The half-widths in Å of V's inner and outer lobes; 0 for no outer ones. By
                default those of Mg II k meet at each pixel's k2 peaks.

        Returns:
            The slit, with what its picture needs. Its notes say what was found and assumed.

        Raises:
            InputError: If the line is not covered, or something is unknown or ambiguous; and for
                a raster, which `to_slits` takes.
        """
        options = {name: value for name, value in locals().items() if name not in ("self", "line")}
        if len(self.steps) > 1:
            raise InputError(
                f"This is a raster of {len(self.steps)} steps. to_slits gives a slit for each, and "
                "--select step=INDEX (select={'step': INDEX}) chooses one."
            )
        return next(self.extract_steps(line, **options))

    def __repr__(self) -> str:
        (count, length), steps, times = self.planes["i"].shape, len(self.steps), len(self.steps[0])
        more = "".join(f", {n} {x}" for n, x in ((steps, "steps"), (times, "exposures")) if n > 1)
        return f"Spectra({name_pixels(count)}, {length} samples{more})"
