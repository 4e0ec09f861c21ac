"""Slits with the true field under them: cut from maps, or as `ctr-sbi simulate` wrote them."""

import glob
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctr_sbi.analysis.observation import read_observation
from ctr_sbi.diagnostics.validation.instrument import Instrument
from ctr_sbi.injection.scenes import TRUTH_ENDING, read_truth
from ctr_sbi.observing.slit import Slit
from ctr_sbi.simulators import Line
from ctr_sbi.simulators.draws import Draws
from ctr_sbi.stokes_maps.blurring import SeenMap, naming, seen_through, with_pixels
from ctr_sbi.stokes_maps.cubes import read_with_truth
from ctr_sbi.stokes_maps.interpolation import GridAxis
from ctr_sbi.stokes_maps.manifest import ListedMap
from ctr_sbi.stokes_maps.stack import MapStack
from ctr_sbi.stokes_maps.stokes_map import MU_MARGIN
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.findings import USABLE

Sun = Sequence[ListedMap]
"""One view of one Sun: its maps in the order of mu."""


class KnownSlit(NamedTuple):
    """`field` is the true strength in gauss: in each pixel, or one mean for all."""

    slit: Slit
    field: np.ndarray
    snapshot: str


def suns_of(listed: Sequence[ListedMap], instrument: Instrument) -> list[Sun]:
    """A slit keeps to one map, unless the instrument has a mu of its own."""
    if instrument.mu is None:
        return [[each] for each in listed]
    suns: dict[tuple, list[ListedMap]] = {}
    for each in sorted(listed, key=lambda each: each.mu):
        suns.setdefault(tuple(each.place.values())[1:], []).append(each)
    low, high = (float(x) for x in instrument.mu.aminmax())
    for first, last in ((sun[0].mu, sun[-1].mu) for sun in suns.values()):
        if low < first - MU_MARGIN - 1e-6 or high > last + MU_MARGIN + 1e-6:
            raise InputError(
                f"The slit of --like runs from mu = {low:.2f} to {high:.2f}, more than {MU_MARGIN} "
                f"beyond the maps' {first:g} to {last:g}. Synthesize further values of --mu, or "
                "give the instrument by its numbers: each slit then takes the mu of its map."
            )
    return list(suns.values())


class MapObserver:
    """It holds one Sun at a time, and keeps count of what it has seen.

    Attributes:
        elements: For each snapshot, azimuth and mu, how many elements of resolution its map holds.
        doubted: The maps whose own headers do not call them usable.
    """

    def __init__(self, instrument: Instrument, generator: torch.Generator) -> None:
        self.instrument, self._generator = instrument, generator
        self.width = with_pixels(instrument.psf_fwhm, instrument.pixel_scale)
        self.elements: dict[tuple, float] = {}
        self.doubted: set[str] = set()

    def slits(self, suns: Sequence[Sun], count: int) -> Iterator[KnownSlit]:
        """As evenly over the Suns as their number allows."""
        turns = torch.randperm(len(suns), generator=self._generator)[
            torch.arange(count) % len(suns)
        ]
        for sun, share in zip(suns, turns.bincount(minlength=len(suns)).tolist(), strict=True):
            if share:
                yield from self._cut(sun, torch.arange(share), torch.zeros(share))

    def raster(self, sun: Sun, steps: int, step: float) -> list[KnownSlit]:
        first = torch.zeros(steps, dtype=torch.long)
        return list(self._cut(sun, first, step * torch.arange(steps)))

    def _cut(self, sun: Sun, first: Tensor, aside: Tensor) -> Iterator[KnownSlit]:
        instrument, generator = self.instrument, self._generator
        stack = MapStack.of(map(self._seen, sun))
        mu = torch.full([instrument.places], sun[0].mu) if instrument.mu is None else instrument.mu
        node = GridAxis([each.mu for each in sun]).place(mu).float().expand(len(first), -1)
        numbers, scale = torch.arange(len(sun)).expand(len(first), -1), instrument.pixel_scale
        cut = stack.cut(numbers, node, scale + 0 * aside, aside, Draws(generator, first))
        for values in stack.along(cut, numbers[:, None]):
            field = values[instrument.index, 2].clamp_min(0).numpy()
            yield KnownSlit(instrument.observe(values, mu, generator), field, sun[0].snapshot)

    def _seen(self, listed: ListedMap) -> SeenMap:
        with naming(listed.file):
            sun = read_with_truth(listed.file, self.instrument.line)
            if lacking := set(self.instrument.channels) - {"intensity", *sun.planes}:
                raise InputError(f"It has no extension {min(lacking).upper()}, as the first has.")
            seen = seen_through(sun, self.width, self.instrument.channels)
        area = abs(np.linalg.det(seen.steps)) * np.prod(seen.values.shape[:2])
        self.elements[listed.mu, *listed.view.values()] = max(area / self.width**2, 1)
        if sun.header.get("VERDICT", USABLE) != USABLE:
            self.doubted.add(listed.file.name)
        return seen


def simulated_slits(
    files: Sequence[Path], line: Line | str | None, psf_fwhm: float | None
) -> Iterator[KnownSlit]:
    """A table of the truth stands for the files that were written with it."""
    for path in dict.fromkeys(x for file in files for x in _with_their_data(file)):
        found = read_observation([str(path)], line, psf_fwhm, "both", {})
        stem, number = path.stem, None
        if not _truth_of(path, stem).is_file() and (step := re.fullmatch(r"(.*)_(\d{3,})", stem)):
            stem, number = step[1], int(step[2])
        stated = found.spectra.keywords.get("SIM_B") if found.spectra else None
        if _truth_of(path, stem).is_file():
            fields = read_truth(_truth_of(path, stem))
            fields = fields if number is None else fields[number : number + 1]
        elif isinstance(stated, int | float):
            fields = np.full((len(found.slits), 1), stated)
        else:
            raise InputError(
                f"{path} has no truth. Give a manifest of maps, or what `ctr-sbi simulate` writes "
                f"with --spectra, or with --steps: that has NAME{TRUTH_ENDING} beside it."
            )
        # The exposures of a series of spectra are summed.
        fields = fields.mean(0)[None] if found.spectra and len(found.slits) == 1 else fields
        if len(fields) != len(found.slits):
            raise InputError(f"{_truth_of(path, stem)} is not the truth of the slits of {path}.")
        yield from (KnownSlit(*each, stem) for each in zip(found.slits, fields, strict=True))


def _truth_of(path: Path, stem: str) -> Path:
    return path.with_name(stem + TRUTH_ENDING)


def _with_their_data(file: Path) -> list[Path]:
    if not file.name.endswith(TRUTH_ENDING):
        return [file]
    stem = file.name.removesuffix(TRUTH_ENDING)
    beside = sorted(file.parent.glob(glob.escape(stem) + "*"))
    if not (data := [x for x in beside if re.fullmatch(r"(_\d{3,})?", x.stem[len(stem) :])]):
        raise InputError(f"No slit or cube called {stem} lies beside {file}. Name those files.")
    return data
