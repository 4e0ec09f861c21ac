"""The mean field in cells: a profile along a slit, a map over a raster, a curve in time."""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ctr_sbi.estimators.cell_alone import with_cells_alone
from ctr_sbi.estimators.differences import difference
from ctr_sbi.estimators.regions import Checkpoint, PartsOfSun, Regions, screened_for_regions
from ctr_sbi.estimators.screening import Screened
from ctr_sbi.observing.lattice import on_lattice
from ctr_sbi.observing.slit import Slit
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.preprocess.parts import Part
from ctr_sbi.results.cells import ENDS, NO_FIELD, PASSED, SERIES, Cell, Layout, layout_of
from ctr_sbi.results.series import Series, series_of
from ctr_sbi.support.advice import FOR_OBSERVATIONS
from ctr_sbi.support.atomic import replacing
from ctr_sbi.support.errors import InputError, counted, positive
from ctr_sbi.support.findings import INFO, Finding, has_code, warnings_among

# By default a slit has so many cells, unless they would have fewer pixels or PSF widths than this.
_USUAL_CELLS, _LEAST_PIXELS, _LEAST_PSF_WIDTHS = 8, 16, 4
_ONLY_LIMITS = Finding(
    "map-only-limits", INFO, "The map has only limits: none of its cells measures a field."
)
_UNITS = dict.fromkeys(("position", "solar_x", "solar_y"), "arcsec") | dict.fromkeys(ENDS, "G")


class FieldMap(PartsOfSun):
    """What `map_field` returns.

    Attributes:
        width: Of a cell in arcsec, after rounding to whole pixels.
        cells: Each with its place and its field.
        layout: Whether it is a profile, a raster or a series, and its grid.
        differences: The finding, if any, that neighbouring slits or their cells clearly differ.
        regions: For each region that `analyse` was given, a mask for each slit.
    """

    def __init__(self, screened: Screened, width: Any) -> None:
        super().__init__(screened)
        self.width, start = _grid(self.slits, positive("The width of a cell", width))
        self._remarks, self.regions = list[Finding](), dict[str, list[np.ndarray]]()
        if (coarsest := max(map(_pixel_size, screened.parts))) > self.width * (1 + 1e-3):
            text = (
                f"The cells were widened to {coarsest:.3g} arcsec, the size of the binned pixels."
            )
            self.width, self._remarks = coarsest, [Finding("cells-widened", INFO, text)]
        length = max(float(_position(slit).max()) for slit in self.slits) - start
        # What is left at the end joins the last cell, unless it is half of one or more.
        self._count = max(math.floor(length / self.width + 0.5), 1)
        self._start, self.cells, self.differences = start, list[Cell](), list[Finding]()
        for run in _runs(screened.parts, self._estimator.most_slits):
            self._add(run)
        for number in set(screened.faults) - set(screened.prepared.numbers):
            slit, labels = self.slits[number], self._labels(self.slits[number])
            for cell in np.unique(labels).tolist():
                self.cells.append(Cell.of(slit, number, cell, labels == cell, NO_FIELD))
        self.cells = [cell.failing(screened.faults.get(cell.slit)) for cell in self.cells]
        self.cells.sort(key=lambda cell: (cell.slit, cell.cell))

    @functools.cached_property
    def layout(self) -> Layout:
        return layout_of(self.slits, self.cells, self._start, self.width, self._count)

    @property
    def has_only_limits(self) -> bool:
        sound = [cell for cell in self.cells if cell.check == PASSED]
        return bool(sound) and all(cell.limit for cell in sound)

    @functools.cached_property
    def series(self) -> Series | None:
        """The curves in time, if it is a series."""
        parts = [x for x in self._screened.parts if x.source not in self._screened.faults]
        if self.layout.kind != SERIES or not parts:
            return None
        runs = list(_runs(parts, self._estimator.most_slits))
        return series_of(self._estimator, runs, self.regions, self._row)

    def outline(self, regions: Regions) -> None:
        """The exposures of a series take the regions of their sum, by position."""
        labels = regions.labels
        if len(labels) != len(self.slits):
            summed = _position(regions.slits[0])
            nearest = (np.abs(_position(x)[:, None] - summed).argmin(1) for x in self.slits)
            labels = [labels[0][each] for each in nearest]
        self.regions = {name: [x == n for x in labels] for n, name in enumerate(regions.names)}

    @functools.cached_property
    def posterior(self) -> Posterior:
        """That of all sound slits together."""
        return self.added_to(self._screened.posterior)

    def added_to(self, posterior: Posterior) -> Posterior:
        """With what the map has found as well."""
        said = has_code(posterior.findings, "field-varies")
        remarks = [*self._remarks, *[_ONLY_LIMITS] * self.has_only_limits]
        return posterior.with_findings(
            [*self._screened.failures, *remarks, *([] if said else self.differences)]
        )

    def table(self) -> Any:
        """An astropy Table with a row for each cell, and units.

        `first` and `last` count the pixels of slit number `slit` from 0, and are both included.
        `limit` is empty, or "upper", "lower" or "unconstrained". The intervals are then one-sided,
        and the median comes mostly from the prior. `check` is "passed", or the code of the finding
        for which its slit failed; the field is then NaN, and no limit. Where most slits fail, the
        whole is unfit to quote, and their intervals are kept to help find the fault.
        """
        from astropy.table import Table

        columns = {name: [getattr(cell, name) for cell in self.cells] for name in Cell._fields}
        known = {name: x for name, x in columns.items() if None not in x}
        meta = {
            "line": self.slits[0].line.name,
            "width": self.width,
            "checkpoint": self._estimator.name,
            **vars(self._estimator.basis),
        }
        return Table(known, units={x: _UNITS[x] for x in known if x in _UNITS}, meta=meta)

    def write(self, path: str | Path, *, overwrite: bool = False) -> Path:
        """As a FITS image with a WCS for a name that ends in .fits, or else as an ECSV table."""
        from ctr_sbi.results.map_image import map_hdus, stored_table

        path = Path(path).expanduser()
        if path.suffix.lower() not in (".fits", ".fts", ".ecsv"):
            raise InputError(f"A map is written as .fits or .ecsv, not as {path.name}.")
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists. Choose another name, or add overwrite=True.")
        with replacing(path) as draft:
            if path.suffix.lower() == ".ecsv":
                table = stored_table(self)
                table.meta["verdict"] = self.verdict
                table.write(draft, format="ascii.ecsv", overwrite=True)
            else:
                map_hdus(self).writeto(draft, overwrite=True)
        return path

    def shown(self) -> tuple[str, list[list[str]], list[str]]:
        return f"{self.verdict.capitalize()}: {self!r}", [], warnings_among(self.findings)

    def __repr__(self) -> str:
        cells, slits = counted(len(self.cells), "cell"), counted(len(self.slits), "slit")
        return f"FieldMap({cells} of {self.width:.3g} arcsec on {slits})"

    def _labels(self, slit: Slit) -> np.ndarray:
        return ((_position(slit) - self._start) // self.width).astype(int).clip(max=self._count - 1)

    def _add(self, parts: Sequence[Part]) -> None:
        """Neighbouring slits, which share what they can."""
        sources, kinds = np.array([part.source for part in parts]), np.arange(self._count)[:, None]
        labels = {
            number: self._labels(self.slits[number]) for number in dict.fromkeys(sources.tolist())
        }
        masks = [part.labelled(labels[part.source]) == kinds for part in parts]
        sets = np.array(list(labels))[:, None] == sources
        found = self._estimator.region_fields([part.slit for part in parts], masks, sets)
        filled, size = sets @ np.array([mask.any(1) for mask in masks]), 1 + self._count
        numbers, places = list(labels), np.argwhere(filled).tolist()
        shared = [found.densities[row * size + 1 + cell] for row, cell in places]
        alone = []
        for row, cell in places:
            # A cell may lie across a cut between two parts.
            part = max(np.flatnonzero(sets[row]).tolist(), key=lambda n: masks[n][cell].sum())
            alone.append(parts[part].slit[masks[part][cell]])
        densities = with_cells_alone(self._estimator, shared, alone)
        for (row, cell), density in zip(places, densities, strict=True):
            number, summary = numbers[row], self._row(density)
            own = labels[number] == cell
            self.cells.append(Cell.of(self.slits[number], number, cell, own, summary))
        wholes = range(0, size * len(numbers), size)
        if not self.differences and (pair := found.clearest([wholes])):
            names = (f"slit {numbers[region // size]} of the map" for region in pair)
            self.differences.append(difference(*names))


def map_field(
    slits: Slit | Iterable[Slit], width: Any = None, *, checkpoint: Checkpoint = FOR_OBSERVATIONS
) -> FieldMap:
    """The mean field in cells along each slit.

    Args:
        slits: One slit for a profile; or the steps of a raster or the exposures of a series, in
            their order. Up to 16 neighbours share their atmosphere, corrugation and instrument.
        width: Of a cell in arcsec, rounded to whole pixels. By default an eighth of the slit.
        checkpoint: A name, a path or a loaded estimator.

    Returns:
        An object with `table()` and `write(path)`, and the `posterior`, `findings` and `verdict`
        of the whole. `plot` draws it.

    Raises:
        InputError: For a slit without positions, or a cell narrower than the PSF or a pixel.

    >>> q, u = np.random.default_rng(0).normal(0, 0.1, (2, 60))
    >>> slit = Slit(np.full(60, 0.4), q, u, 0.1, np.arange(60), psf_fwhm=2)
    >>> map_field(slit, width=20).table()["first"].tolist()
    [0, 20, 40]
    """
    return FieldMap(screened_for_regions(slits, checkpoint), width)


def _position(slit: Slit) -> np.ndarray:
    if slit.position is None or len(slit) < 2:
        raise InputError(
            "A map needs two pixels or more, and their positions (--pixel-scale). For separate "
            "regions use infer_regions."
        )
    return slit.position.numpy()


def _pixel_size(part: Part) -> float:
    return on_lattice(part.slit, ignore_psf=True).pixel_scale if len(part.slit) > 1 else 0


def _grid(slits: Sequence[Slit], width: float | None) -> tuple[float, float]:
    """The width of a cell, and the position at which the first begins."""
    start = min(float(_position(slit).min()) for slit in slits)
    lattices = (on_lattice(slit, ignore_psf=True) for slit in slits)
    scale, psf_fwhm, pixels = np.max([(x.pixel_scale, x.psf_fwhm, len(x.mu)) for x in lattices], 0)
    if width is None:
        fewest = max(_LEAST_PIXELS, _LEAST_PSF_WIDTHS * psf_fwhm / scale)
        width = scale * math.ceil(pixels / np.clip(pixels // fewest, 1, _USUAL_CELLS))
    elif width < (least := max(psf_fwhm, scale)) * (1 - 1e-3):
        raise InputError(
            f"A cell of {width:g} arcsec is narrower than the "
            f"{'PSF' if psf_fwhm > scale else 'pixels'}, so it has no field of its own. Give a "
            f"width of {least:.3g} arcsec or more."
        )
    return float(scale * max(round(width / scale), 1)), start - scale / 2


def _runs(parts: Sequence[Part], most: int) -> Iterator[list[Part]]:
    """Runs of about equal length, which keep the parts of one slit together."""
    by_slit: dict[int, list[Part]] = {}
    for part in parts:
        by_slit.setdefault(part.source, []).append(part)
    slits = list(by_slit.values())
    if (each := max(map(len, slits))) > most:
        raise InputError("That slit is too long for one map. Bin it (--bin), or map it in pieces.")
    for run in np.array_split(np.arange(len(slits)), math.ceil(len(slits) / (most // each))):
        yield [part for number in run for part in slits[number]]
