"""All maps of one snapshot. What is on the disk already is not done again."""

import dataclasses
import hashlib
import itertools
import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ctr_sbi.stokes_maps.stokes_map import write_map
from ctr_sbi.support.atomic import replacing
from ctr_sbi.support.cache import read_arrays
from ctr_sbi.support.errors import InputError, counted
from ctr_sbi.support.findings import GRAVE, NOTE, Finding
from ctr_sbi.support.progress import announce, work_bar
from ctr_sbi.support.version import __version__
from ctr_sbi.synthesis.headers import finding_cards, header_of, in_ascii
from ctr_sbi.synthesis.observing import Spectrograph
from ctr_sbi.synthesis.resources import check_memory, gigabytes
from ctr_sbi.synthesis.settings import MapRow, Settings
from ctr_sbi.transfer import box_checks
from ctr_sbi.transfer.atom import Atom
from ctr_sbi.transfer.box import Box, box_of, trimmed
from ctr_sbi.transfer.layouts.opening import naming, reading
from ctr_sbi.transfer.layouts.stored import Stored
from ctr_sbi.transfer.radiation_tensor import Direction
from ctr_sbi.transfer.scattering import Iterate, Scattering
from ctr_sbi.transfer.snapshot import digest_of, subdivided

# Raise this when the same snapshot and settings give another map.
_REVISION = 1
# Far from the solution a few rays do as well as many, at a fraction of the cost.
_FEW_RAYS, _ROUGH_TOLERANCE = (2, 4), 3e-3
# The usual sweeps with few rays, with all, and for each field; and the rays that a view costs.
_ROUGH_SWEEPS, _SWEEPS, _SWEEPS_A_FIELD, _RAYS_A_VIEW = 25, 12, 4, 1.5
_SECONDS_A_POINT, _SECONDS_BETWEEN_SAVES = 1e-8, 30


@dataclasses.dataclass(frozen=True)
class Job:
    stored: Stored
    line: str
    atom: Atom
    settings: Settings
    threads: int

    @property
    def rows(self) -> list[MapRow]:
        return self.settings.rows(self.stored.name)

    def __call__(self) -> None:
        with naming(self.stored.name):
            with reading():
                snapshot = self.stored.read(self.line)
            asked = self.settings
            how = (asked.subdivide, asked.rays, asked.tolerance, asked.most_sweeps)
            recipe = (_REVISION, digest_of(snapshot), self.line, self.atom, *how)
            if not (wanted := [row for row in self.rows if not self._is_done(row, recipe)]):
                return
            snapshot = trimmed(snapshot, self.line, self.atom)
            findings = list(box_checks.snapshot_findings(snapshot))
            layers, *columns = (
                n * asked.subdivide if n > 1 else n for n in snapshot.temperature.shape
            )
            check_memory(needed := gigabytes(layers, math.prod(columns), self.threads))
            snapshot = subdivided(snapshot, asked.subdivide)
            box = box_of(snapshot, self.line, self.atom)
            findings += box_checks.box_findings(box, self.line)
            own = 0 if snapshot.field is None else np.moveaxis(snapshot.field, 0, -1)
            field = np.broadcast_to(own + np.array(asked.add_field, "f4"), (*box.shape, 3))
            del snapshot
            # Each thread has a ray of its own, so the linear algebra must not start more.
            with threadpool_limits(1), ThreadPoolExecutor(self.threads) as pool:
                try:
                    for compress, rows in itertools.groupby(wanted, lambda row: row.compress):
                        spacing = (box.spacing[0] / compress, box.spacing[1] / compress)
                        squeezed = dataclasses.replace(box, spacing=spacing)
                        _Solution(self, squeezed, recipe, findings, pool).write(
                            list(rows), field, needed
                        )
                finally:
                    pool.shutdown(cancel_futures=True)

    def key(self, row: MapRow, recipe: tuple) -> str:
        return _key(recipe, self.settings.add_field, self.settings.sigma, row[1:])

    def cube(self, row: MapRow) -> Path:
        return self.settings.out / f"{row.file.removesuffix('.fits')}_spectra.fits"

    def _is_done(self, row: MapRow, recipe: tuple) -> bool:
        files = [self.settings.out / row.file, *[self.cube(row)] * self.settings.spectra]
        same = [x.exists() and header_of(x).get("RECIPE") == self.key(row, recipe) for x in files]
        for path, own in zip(files, same, strict=True):
            if path.exists() and not (own or self.settings.overwrite):
                raise InputError(
                    f"{path.name} exists, from another snapshot or other settings. Choose another "
                    "--out, or add --overwrite."
                )
        return all(same)


def _key(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


class _Solution:
    """One box, solved without a field and then, from there, with each scale of its field."""

    def __init__(
        self, job: Job, box: Box, recipe: tuple, findings: Sequence[Finding], pool: Executor
    ) -> None:
        self._job, self._asked, self._recipe, self._pool = job, job.settings, recipe, pool
        self._box, self._findings = box, list(findings)
        self._problem, self._rough = (
            Scattering(box, x, pool) for x in (job.settings.rays, _FEW_RAYS)
        )
        self._spectrograph = Spectrograph(box, job.line)
        self._advance: Callable[[float], object] = lambda _: None

    def write(self, rows: Sequence[MapRow], field: np.ndarray, memory: float) -> None:
        problem, name = self._problem, self._job.stored.name
        scales = {row.field_scale for row in rows if row.field_scale and field.any()}
        a_view = _RAYS_A_VIEW * problem.work / len(problem.rays)
        work = (_SWEEPS + _SWEEPS_A_FIELD * len(scales)) * problem.work + len(rows) * a_view
        work += _ROUGH_SWEEPS * self._rough.work
        announce(
            "{}: {} x {} x {} nodes, ".format(name, *self._box.shape[::-1])
            + f"{len(problem.rays)} rays, {problem.frequencies.shifts.size} frequencies, "
            f"{counted(len(rows), 'map')}. Expect about "
            f"{counted(math.ceil(work * _SECONDS_A_POINT / self._job.threads / 60), 'minute')} on "
            f"{counted(self._job.threads, 'core')}, and {memory:.1f} GB."
        )
        state = self._asked.out / f".{name}_c{rows[0].compress:g}.npz"
        with work_bar(name, work) as self._advance:
            free = self._without_field(state, _key(self._recipe, rows[0].compress))
            light = problem.radiation_field(free.source)
            self._findings += box_checks.population_findings(self._box, light)
            for scale, views in itertools.groupby(rows, lambda row: row.field_scale):
                scaled, found = np.float32(scale) * field, free
                if scale in scales:
                    start = problem.in_equilibrium(free.source, light, scaled)
                    found = self._converged(problem, start, scaled, self._asked.tolerance)
                for row in views:
                    self._write(row, found._replace(change=max(found.change, free.change)), scaled)
                    self._advance(a_view)
        state.unlink(missing_ok=True)

    def _without_field(self, state: Path, key: str) -> Iterate:
        saved_at = time.monotonic()

        def save(latest: Iterate, after: float = _SECONDS_BETWEEN_SAVES) -> None:
            nonlocal saved_at
            if time.monotonic() - saved_at >= after:
                with replacing(state) as draft:
                    np.savez(draft, key=key, source=latest.source)
                saved_at = time.monotonic()

        if saved := read_arrays(state, key):
            announce("It continues from where it was interrupted.")
            start = saved["source"]
        else:
            guess = self._problem.first_guess()
            start = self._converged(self._rough, guess, None, _ROUGH_TOLERANCE, save).source
        found = self._converged(self._problem, start, None, self._asked.tolerance, save)
        save(found, 0)
        return found

    def _converged(
        self,
        problem: Scattering,
        start: np.ndarray,
        field: np.ndarray | None,
        tolerance: float,
        save: Callable[[Iterate], None] = lambda _: None,
    ) -> Iterate:
        for latest in itertools.islice(problem.iterates(start, field), self._asked.most_sweeps):
            save(latest)
            self._advance(problem.work)
            if latest.change < tolerance:
                break
        return latest

    def _write(self, row: MapRow, found: Iterate, field: np.ndarray) -> None:
        view = Direction(row.mu, math.radians(row.azimuth))
        seen, stokes = self._spectrograph.observe(found.source, field, view, self._pool)
        cards = self._cards(row, found.change)
        if self._asked.spectra:
            self._spectrograph.write_cube(
                self._job.cube(row), stokes, seen, self._asked.sigma, cards
            )
        write_map(self._asked.out / row.file, seen, cards)

    def _cards(self, row: MapRow, change: float) -> dict[str, Any]:
        asked, findings = self._asked, list(self._findings)
        if change >= asked.tolerance:
            text = (
                f"The transfer did not converge in {counted(asked.most_sweeps, 'sweep')}: the last "
                f"changed the source function by {change:.1g}. Raise --most-sweeps, and add "
                "--overwrite."
            )
            findings.append(Finding("not-converged", GRAVE, text))
        if asked.spectra:
            text = f"The cubes of spectra have photon noise of {asked.sigma:g} % in Q/I (--sigma)."
            findings.append(Finding("noise-added", NOTE, text))
        added = zip("XYZ", asked.add_field, strict=True)
        return {
            "ORIGIN": f"ctr-sbi {__version__}",
            "FORMAT": (1, "of ctr-sbi's synthetic maps"),
            "LINE": in_ascii(self._job.line),
            "HALFWID": (self._spectrograph.half_width, "[Angstrom] of the core that is averaged"),
            "SNAPSHOT": in_ascii(row.snapshot),
            "MU": row.mu,
            "AZIMUTH": (row.azimuth, "[deg] of the observer, from +x towards +y"),
            "FSCALE": (row.field_scale, "factor on the field"),
            **{f"ADD_B{axis}": (gauss, "[G] added before that factor") for axis, gauss in added},
            "COMPRESS": (row.compress, "horizontal distances were divided by this"),
            "SUBDIV": (asked.subdivide, "steps in each cell of the snapshot"),
            "NRAYS": len(self._problem.rays),
            "NFREQ": self._problem.frequencies.shifts.size,
            "CHANGE": (float(f"{change:.2g}"), "of the source function in the last sweep"),
            "TOLERANC": (asked.tolerance, "converged if CHANGE is below this"),
            "RECIPE": (self._job.key(row, self._recipe), "hash of snapshot and settings"),
        } | finding_cards(findings)
