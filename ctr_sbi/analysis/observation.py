"""The files of one analysis, read into slits."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ctr_sbi.analysis.request import read_for
from ctr_sbi.estimators.regions import labels_of
from ctr_sbi.observing.slit import Slit
from ctr_sbi.readers.columns.region_masks import region_masks
from ctr_sbi.readers.columns.slits import read_slit
from ctr_sbi.readers.spectra.containers import holds_spectra
from ctr_sbi.readers.spectra.observation import read_spectra
from ctr_sbi.readers.spectra.reduction import Extraction
from ctr_sbi.readers.spectra.spectra import Spectra
from ctr_sbi.simulators import Line
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.findings import INFO, Finding
from ctr_sbi.support.progress import without_bars

# A time series is mapped in at most so many runs of exposures.
_MOST_TIMES = 32
# In arcsec, between the steps of a raster.
_LEAST_STEP = 0.1


@dataclass
class Observation:
    """`shown` are a few extractions by their titles. Slit files have no `spectra`.

    Where the files were put in another order, `order` has the number of each slit's file.
    """

    slits: list[Slit]
    spectra: Spectra | None = None
    shown: dict[str, Extraction] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    order: list[int] = field(default_factory=list)

    @property
    def findings(self) -> list[str]:
        text = "The slit files were put in the order of their times or places, and are numbered so."
        return [Finding("reordered", INFO, text)] if self.order else []

    def masks(self, regions: Mapping[str, Any], findings: list[str]) -> dict[str, Any]:
        """A mask's rows go with the files as they were given, in whatever order those were put."""
        given = [self.slits[n] for n in np.argsort(self.order)] if self.order else self.slits
        masks = region_masks(regions, given, findings)
        labels, order = labels_of(masks, given), self.order or range(len(given))
        return {name: [labels[n] == kind for n in order] for kind, name in enumerate(masks)}

    def in_time(self) -> list[Slit] | None:
        """The slits of a time series at one place, before they are summed."""
        if self.spectra is None or len(self.spectra.steps) > 1 or len(self.spectra.steps[0]) < 2:
            return None
        return self.spectra.in_time(_MOST_TIMES).to_slits(**self.options)

    def reduced_again(self, steps: Sequence[int], **changes: Any) -> list[Slit]:
        assert self.spectra is not None
        some = Spectra([self.spectra.steps[number] for number in steps], self.spectra.instrument)
        with without_bars():
            return some.to_slits(**self.options | changes)


def read_observation(
    names: list[str],
    line: Line | str | None,
    psf_fwhm: Any,
    signals: str,
    options: Mapping[str, Any],
) -> Observation:
    if not holds_spectra(names[0]):
        _check_options(options, "slit files", read_slit)
        # A line of the user's own replaces the one that a file states.
        own = line if isinstance(line, Line) and line.name == "own-line" else None
        slits = [
            read_for(signals, name, line=None if own else line, psf_fwhm=psf_fwhm, **options)
            for name in names
        ]
        order = _own_order(slits)
        slits = [slits[n].with_line(own) if own else slits[n] for n in order]
        return Observation(slits, order=[] if order == sorted(order) else order)
    _check_options(options, "spectra", read_spectra, Spectra.extract)
    layout = {key: value for key, value in options.items() if key in ("axes", "select")}
    rest = {key: value for key, value in options.items() if key not in layout}
    spectra = read_spectra(names, **layout)
    spectra = (
        spectra.of_line(line, rest.get("centre")) if line or "LINE" in spectra.keywords else spectra
    )
    if line is None and "LINE" not in spectra.keywords:
        raise InputError("The spectra do not name their line. Give it with --line NAME (line=).")
    found, count = (
        Observation([], spectra, {}, rest | {"line": line, "psf_fwhm": psf_fwhm}),
        len(spectra.steps),
    )
    for number, extraction in enumerate(spectra.extract_steps(**found.options)):
        found.slits.append(extraction.slit)
        if number in (0, count - 1):
            found.shown[f"Step {number}" if count > 1 else "Spectra"] = extraction
    return found


def _own_order(slits: Sequence[Slit]) -> list[int]:
    """By time, and then across the scan. Files that state neither stay as they were given."""
    times, across = [slit.time or "" for slit in slits], np.zeros(len(slits))
    if len(slits) > 2 and all(slit.solar_x is not None for slit in slits):
        points = [np.asarray(x.solar_x) + 1j * np.asarray(x.solar_y) for x in slits]
        normal = np.exp(1j * np.angle(1j * (points[0][-1] - points[0][0])))
        across = np.round([(x.mean() / normal).real for x in points], 2)
        # A scan may run either way.
        across *= -1 if across[0] > across[-1] else 1
        # Exposures of one place differ only by the jitter of the pointing.
        across *= np.median(np.diff(np.sort(across))) >= _LEAST_STEP
    return sorted(range(len(slits)), key=lambda n: (times[n] if all(times) else "", across[n]))


def _check_options(options: Mapping[str, Any], kind: str, *readers: Any) -> None:
    known = {name for reader in readers for name in inspect.signature(reader).parameters}
    if odd := sorted(options.keys() - known):
        raise InputError(f"--{odd[0].replace('_', '-')} does not apply to {kind}. Leave it out.")
