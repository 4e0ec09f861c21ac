"""The check of every step of a raster: what it finds, what it spares, and what it costs."""

import functools
import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np

import ctr_sbi
from benchmarks import judge
from benchmarks.judge import Instrument, Sun
from benchmarks.processes import COMMAND, process
from benchmarks.suns import WITH_V, Bench, judged_tables, radial
from benchmarks.tables import SHIPPED, Run, Table
from benchmarks.verdicts import OF_CHANNELS
from ctr_sbi import Slit
from ctr_sbi.estimators.screening import Screened
from ctr_sbi.support.findings import USABLE, has_code

_SHORT = replace(WITH_V, mu=radial(100, WITH_V.pixel_scale))
_STEP, _STEPS = 1.1, 6
# Neither is a fault in B_LOS.
_SOUND = (
    "none",
    "one spike of 50 in the intensity",
    "30 % of the pixels honestly 60 times noisier",
)


class Rasters(Bench):
    def raster(self, sun: Sun, steps: int, instrument: Instrument) -> list[Slit]:
        return judge.raster(sun, instrument, (_STEP * np.arange(steps)).tolist(), self.random)

    def sound_rasters(self) -> Iterator[list]:
        for steps, share in ((20, 0.15), (100, 0.075))[: 1 + (self.count > 1)]:
            count = math.ceil(share * self.count)
            each = (
                Screened(self.raster(self.sun(), steps, _SHORT), self.estimator)
                for _ in range(count)
            )
            scores = [[x.posterior.verdict == USABLE, len(x.faults) / steps] for x in each]
            yield [steps, count, *(f"{x:.3f}" for x in np.mean(scores, 0))]

    def faulty_steps(self) -> Iterator[list]:
        suns = (replace(self.sun(), b=0) for _ in range(math.ceil(0.075 * self.count)))
        rasters = [self.raster(sun, _STEPS, WITH_V) for sun in suns]
        for label, fault in ((k, x) for k, x in OF_CHANNELS.items() if k not in _SOUND):
            scores = []
            for slits in rasters:
                step = int(self.random.integers(_STEPS))
                spoilt = [fault(x, self.random) if n == step else x for n, x in enumerate(slits)]
                screened = Screened(spoilt, self.estimator)
                notes = [x for each in screened.prepared.done.notes for x in each]
                scores.append([step in screened.faults, has_code(notes, "spikes")])
            yield [label, len(rasters), *(f"{x:.2f}" for x in np.mean(scores, 0))]


def checking(run: Run) -> Iterator[list]:
    """Run it on an idle machine."""
    run.load(SHIPPED)
    for steps in run.cases((20, 100)):
        cube, out = run.folder / f"raster{steps}.fits", run.folder / "out"
        sun = (
            "--line",
            WITH_V.line,
            "--pixels",
            run.count(160, 32),
            "--step",
            _STEP,
            "--overwrite",
        )
        process(COMMAND, "simulate", "--spectra", *sun, "--steps", run.count(steps), "--out", cube)
        seconds = []
        unchecked: Any = mock.patch.object(Screened, "faults", {})
        analyse = functools.partial(ctr_sbi.analyse, cube, out=out)
        # The first run fills the caches.
        for job in (unchecked(analyse), analyse, unchecked(analyse))[run.short :]:
            start = time.perf_counter()
            job()
            seconds.append(time.perf_counter() - start)
        *_, checked, plain = seconds
        megabytes = process(COMMAND, "analyse", cube, "--out", out)[1]
        yield [
            steps,
            f"{checked:.1f}",
            f"{plain:.1f}",
            f"{checked / plain:.2f}",
            f"{megabytes:.0f}",
        ]


_HEADERS = {
    "sound_rasters": ["Steps", "Rasters", "Usable", "Steps that are marked"],
    "faulty_steps": ["The fault in one step", "Rasters", "Marked", "Its spikes are left out"],
}
TABLES = judged_tables(Rasters, _HEADERS, 203_100) | {
    "checking": Table(
        ["Steps", "`analyse` (s)", "Unchecked (s)", "Ratio", "Peak memory (MB)"], checking
    )
}
