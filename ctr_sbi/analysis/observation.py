"""The files of one analysis, read into slits."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ctr_sbi.observing.slit import Slit
from ctr_sbi.posterior.basis import ZEEMAN
from ctr_sbi.readers.columns.slits import read_slit
from ctr_sbi.readers.spectra.containers import holds_spectra
from ctr_sbi.readers.spectra.observation import read_spectra
from ctr_sbi.readers.spectra.reduction import Extraction
from ctr_sbi.readers.spectra.spectra import Spectra
from ctr_sbi.simulators import Line
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.progress import without_bars

# A time series is mapped in at most so many runs of exposures.
_MOST_TIMES = 32


@dataclass
class Observation:
    """`shown` are a few extractions by their titles. Slit files have no `spectra`."""

    slits: list[Slit]
    spectra: Spectra | None = None
    shown: dict[str, Extraction] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def pixels_read(self) -> int | None:
        """Along each slit of the spectra, after any --bin."""
        if self.spectra is None:
            return None
        return self.spectra.planes["i"].shape[0] // self.options.get("bin", 1)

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


def read_for(signals: str, name: str, **options: Any) -> Slit:
    """For V alone, Q and U are kept if they are sound: they tell crosstalk, and bound the field."""
    try:
        return read_slit(name, **options)
    except InputError:
        if signals != ZEEMAN:
            raise
    options["v_alone"] = True
    return read_slit(name, **options)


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
        return Observation([slit.with_line(own) for slit in slits] if own else slits)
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


def _check_options(options: Mapping[str, Any], kind: str, *readers: Any) -> None:
    known = {name for reader in readers for name in inspect.signature(reader).parameters}
    if odd := sorted(options.keys() - known):
        raise InputError(f"--{odd[0].replace('_', '-')} does not apply to {kind}. Leave it out.")
