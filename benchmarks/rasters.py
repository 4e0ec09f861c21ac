"""The check of every step of a raster: what it finds, what it spares, and what it costs."""

import math
import sys
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks import judge
from benchmarks.judge import Instrument, Sun
from benchmarks.processes import COMMAND, process, time_and_memory
from benchmarks.suns import WITH_V, Bench, judged_tables, radial
from benchmarks.tables import SHIPPED, Run, Table
from benchmarks.verdicts import OF_CHANNELS
from ctr_sbi import Slit
from ctr_sbi.estimators.inference import prepare
from ctr_sbi.estimators.screening import Screened
from ctr_sbi.support.findings import USABLE, has_code

_SHORT = replace(WITH_V, mu=radial(100, WITH_V.pixel_scale))
_STEP, _STEPS, _MANY_STEPS = 1.1, 6, 100
_UNCHECKED = (
    "from ctr_sbi.cli import main; from ctr_sbi.estimators.screening import Screened;"
    "Screened.faults = {}; main()"
)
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
        for steps, share in ((20, 0.1), (100, 0.05))[: 1 + (self.count > 1)]:
            count = math.ceil(share * self.count)
            each = (
                Screened(self.raster(self.sun(), steps, _SHORT), self.estimator)
                for _ in range(count)
            )
            scores = [[x.posterior.verdict == USABLE, len(x.faults) / steps] for x in each]
            yield [steps, count, *(f"{x:.3f}" for x in np.mean(scores, 0))]

    def faulty_steps(self) -> Iterator[list]:
        suns = (replace(self.sun(), b=0) for _ in range(math.ceil(0.1 * self.count)))
        rasters = [self.raster(sun, _STEPS, WITH_V) for sun in suns]
        for label, fault in ((k, x) for k, x in OF_CHANNELS.items() if k not in _SOUND):
            scores = []
            for slits in rasters:
                step = int(self.random.integers(_STEPS))
                spoilt = [fault(x, self.random) if n == step else x for n, x in enumerate(slits)]
                marked = Screened(spoilt, self.estimator).fault_of_slit(step) is not None
                notes = [x for each in prepare(self.estimator, spoilt, ()).done.notes for x in each]
                scores.append([marked, has_code(notes, "spikes")])
            yield [label, len(rasters), *(f"{x:.2f}" for x in np.mean(scores, 0))]


def checking(run: Run) -> Iterator[list]:
    """Run it on an idle machine."""
    run.load(SHIPPED)
    cube, out = run.folder / "raster.fits", run.folder / "out"
    size = ("--pixels", run.count(160, 32), "--step", _STEP, "--steps", run.count(_MANY_STEPS))
    process(
        COMMAND, "simulate", "--spectra", "--line", WITH_V.line, *size, "--out", cube, "--overwrite"
    )
    analyse = ("analyse", cube, "--out", out)
    checked = process(COMMAND, *analyse)
    plain = checked if run.short else process(sys.executable, "-c", _UNCHECKED, *analyse)
    yield [_MANY_STEPS, *map(time_and_memory, (checked, plain)), f"{checked[0] / plain[0]:.2f}"]


_HEADERS = {
    "sound_rasters": ["Steps", "Rasters", "Usable", "Steps that are marked"],
    "faulty_steps": ["The fault in one step", "Rasters", "Marked", "Its spikes are left out"],
}
TABLES = judged_tables(Rasters, _HEADERS, 203_100, sound_rasters=200, faulty_steps=200) | {
    "checking": Table(["Steps", "`analyse`", "Without the check of each step", "Ratio"], checking)
}
