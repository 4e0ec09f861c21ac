"""`analyse --each` beside separate commands. Run it on an idle machine."""

from collections.abc import Iterator

import numpy as np

import ctr_sbi
from benchmarks.processes import COMMAND, process, time_and_memory
from benchmarks.suns import Bench
from benchmarks.tables import SHIPPED, Run, Table

_SLITS, _TIMED_ALONE = 50, 5


def each(run: Run) -> Iterator[list]:
    bench, out = Bench(run.load(SHIPPED), 1, 203_200), ("--out", run.folder / "out")
    files = [
        ctr_sbi.write_slit(bench.seen(bench.sun())[1], run.folder / f"{n}.csv", overwrite=True)
        for n in range(run.count(_SLITS, 1))
    ]
    alone = np.mean([process(COMMAND, "analyse", x, *out) for x in files[:_TIMED_ALONE]], 0)
    for count in run.cases([_SLITS // 5, _SLITS]):
        cost = process(COMMAND, "analyse", *files[:count], "--each", *out)
        share = cost[0] / (count * alone[0])
        yield [count, time_and_memory(cost), time_and_memory(tuple(alone)), f"{share:.2f}"]


TABLES = {"each": Table(["Slits", "`--each`", "One command", "Share of their time"], each)}
