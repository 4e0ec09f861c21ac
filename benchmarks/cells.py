"""How far a map's cells are drawn towards their mean."""

from collections.abc import Iterator

import numpy as np

import ctr_sbi
from benchmarks.tables import SHIPPED, Run, Table
from ctr_sbi.cli import commands
from ctr_sbi.injection.scenes import read_truth

_SUNS = {"the demo's: 80 G, a network 6 times as strong": (80, 6), "25 G, likewise": (25, 6)}
# Seeds below this one guided the method.
_FIRST_SEED, _CELL = 1000, 12


def _cells(run: Run, seed: int, field: float, network: float) -> np.ndarray:
    """For each cell the truth, the median, and whether its two intervals hold the truth."""
    sun = {"field": field, "network": network, "steps": run.count(16), "step": 5, "seed": seed}
    flags = [f"--{name}={x}" for name, x in (sun | {"pixels": run.count(160, 48)}).items()]
    out = f"--out={run.folder / 'raster.csv'}"
    commands(["simulate", "--line=mg-ii-k", *flags, out, "--overwrite"], standalone_mode=False)
    slits = map(ctr_sbi.read_slit, sorted(run.folder.glob("raster_0*.csv")))
    truth, rows = read_truth(run.folder / "raster_truth.txt"), []
    for x in ctr_sbi.map_field(slits, _CELL, checkpoint=run.load(SHIPPED)).cells:
        true = truth[x.slit, x.first : x.last + 1].mean()
        rows.append([true, x.median, x.low_68 <= true <= x.high_68, x.low_95 <= true <= x.high_95])
    return np.array([row for row in rows if np.isfinite(row[1])])


def cells(run: Run) -> Iterator[list]:
    for label, sun in run.cases(_SUNS.items()):
        maps = [_cells(run, _FIRST_SEED + n, *sun) for n in range(run.count(12, 1))]
        maps = [x for x in maps if len(x)]
        slope = np.mean([np.polyfit(np.log(x[:, 0]), np.log(x[:, 1]), 1)[0] for x in maps])
        every = np.concatenate(maps)
        strong = every[every[:, 0] >= np.quantile(every[:, 0], 2 / 3)]
        held = ("{:.2f}, {:.2f}".format(*x[:, 2:].mean(0)) for x in (every, strong))
        read = np.median(strong[:, 1] / strong[:, 0])
        yield [label, len(maps), f"{slope:.2f}", *held, f"{read:.2f}"]


_HEADER = ["The Sun", "Maps", "Slope", "All cells: 68, 95 %", "The strongest third", "They read"]
TABLES = {"cells": Table(_HEADER, cells)}
