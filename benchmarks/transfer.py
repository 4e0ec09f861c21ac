"""The 3D solver against other codes and against the paper's model, and what it costs.

Third-party files come from CTR_SBI_FALC, HanleRT-TIC's FALC93_70.atmos, and from CTR_SBI_SNAPSHOTS,
a folder with muram_rh.hdf5, porta_static.pmd and porta_moving.pmd. A short run needs none.
"""

import csv
import functools
import math
import os
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import ctr_sbi
from benchmarks import known_transfer as known
from benchmarks.common import side_by_side
from benchmarks.processes import COMMAND, process, time_and_memory
from benchmarks.results import ROOT
from benchmarks.tables import Run, Table
from ctr_sbi.simulators import Curve, Line, hanle_polarization
from ctr_sbi.stokes_maps.cubes import read_map
from ctr_sbi.synthesis.resources import gigabytes
from ctr_sbi.transfer import random_sun as suns
from ctr_sbi.transfer.atom import atom_of
from ctr_sbi.transfer.box import Box, box_of, trimmed
from ctr_sbi.transfer.layouts.opening import open_snapshots
from ctr_sbi.transfer.plain_sweep import plain_sweep
from ctr_sbi.transfer.scattering import Scattering
from ctr_sbi.transfer.snapshot import arrays_of

LINE = "mg-ii-k"
_ATOM = atom_of(Line.named(LINE))
# For each mu, the mean Q/I of MURaM's box by a second code of ours: in 3D, and by columns.
_SECOND_CODE = {0.1: (-0.45, 0.76), 0.25: (-0.31, 0.41), 0.42: (-0.17, 0.21), 0.6: (-0.06, 0.1)}
_MURAM: dict = {
    "mu": list(_SECOND_CODE),
    "azimuth": [0, 90, 180],
    "field_scale": [0, 0.5, 1, 2, 4, 8, 16],
}
_SLOPES, _MU = (0.1, 0.3, 0.6), 0.4
_OF_SIZE = (
    "import sys, ctr_sbi; from ctr_sbi.transfer.random_sun import random_sun;"
    "sun = random_sun(0, 0, columns=int(sys.argv[1]));"
    "ctr_sbi.synthesize(sun, line='mg-ii-k', mu=0.4, field_scale=0, out=sys.argv[2])"
)


def third_party(variable: str) -> Path:
    if variable not in os.environ:
        raise SystemExit(f"Set {variable}.\n{__doc__}")
    return Path(os.environ[variable])


def hanlert_rows(line: str) -> np.ndarray:
    """Gauss, inclination, azimuth and mu; Q/I without the field, and Q/I and U/I."""
    text = (ROOT / "tests" / "data" / "hanle-full-transfer.csv").read_text().splitlines()
    rows = csv.DictReader(x for x in text if not x.startswith("#"))
    names = ("B_gauss", "inclination", "azimuth", "mu", "q0", "q", "u")
    own = {"ly-alpha": "Lya", LINE: "MgIIk"}[line]
    return np.array([[row[x] for x in names] for row in rows if row["line"] == own], float)


def hanlert_errors(path: Path, line: str) -> Iterator[tuple[float, float]]:
    """The largest signal and error, without and with fields."""
    rows = hanlert_rows(line)
    errors = (
        np.array([*known.against_hanlert(known.fal_c(path, line, 4), rows[:, :4])]) - rows[:, 4:]
    )
    for part in (slice(1), slice(1, 3)):
        yield np.abs(rows[:, 4:][:, part]).max(), np.abs(errors[:, part]).max()


def other_codes(run: Run) -> Iterator[list]:
    for destruction, (_, expected) in run.cases(known.ISOTHERMAL.items()):
        error = abs(known.surface_of_isothermal(destruction)[1] - expected)
        yield [f"Trujillo Bueno & Manso Sainz, ε = {destruction:g}", expected, f"{error:.3f}"]
    if run.short:
        return
    for line in ("ly-alpha", LINE):
        found = hanlert_errors(third_party("CTR_SBI_FALC"), line)
        for case, (signal, error) in zip(("no field", "with fields"), found, strict=True):
            yield [f"HanleRT-TIC, {line} in FAL-C, {case}", f"{signal:.2f}", f"{error:.4f}"]
    for case in ("static", "moving"):
        path = third_party("CTR_SBI_SNAPSHOTS") / f"porta_{case}.pmd"
        signal, once, converged, ratio = known.against_porta(path)
        yield [f"PORTA, {case}: one sweep from its solution", f"{signal:.2f}", f"{once:.3f}"]
        yield [f"… converged from scratch, with {ratio:.2f} times its S⁰₀", "", f"{converged:.3f}"]


def _box(snapshot: ctr_sbi.Snapshot) -> Box:
    return box_of(trimmed(snapshot, LINE, _ATOM), LINE, _ATOM)


def _muram() -> Path:
    return third_party("CTR_SBI_SNAPSHOTS") / "muram_rh.hdf5"


def _mean_q(files: list[Path]) -> float:
    i, q, _ = sum(read_map(file).stokes.mean((1, 2)) for file in files)  # type: ignore[misc]
    return 100 * q / i


def _calm(slope: float, columns: int) -> ctr_sbi.Snapshot:
    return suns.random_sun(0, 0, suns.Weather(slope, 0, 0), columns)


def _columns_alone(sun: ctr_sbi.Snapshot) -> ctr_sbi.Snapshot:
    some = {name: x[..., ::4, ::4] for name, x in arrays_of(sun).items()}
    return replace(sun, spacing=known.ALONE, **some)


def muram(run: Run) -> Iterator[list]:
    """With the --folder of `transfer_speed`, it takes that table's maps."""
    sun = _columns_alone(_calm(0.3, 16)) if run.short else open_snapshots(_muram())[0].read(LINE)
    views: dict = _MURAM | {"field_scale": 0, "line": LINE, "overwrite": True}
    made = [
        ctr_sbi.synthesize(x, out=run.folder / name, **views).maps
        for x, name in ((sun, "muram"), (_columns_alone(sun), "alone"))
    ]
    for mu, others in _SECOND_CODE.items():
        own = (_mean_q([x for x in files if f"_mu{mu}_" in x.name]) for files in made)
        yield [mu, *(f"{x:+.2f}" for pair in zip(own, others, strict=True) for x in pair)]


def corrugation(run: Run) -> Iterator[list]:
    """The CTR gets the true normals of the surface, and the curve of the same box when flat."""
    columns, mu = run.count(24, 16), np.r_[0.02, np.linspace(0.05, 0.95, 10)]
    flat = _calm(0, columns)
    one = replace(flat, **{name: x[..., :1, :1] for name, x in arrays_of(flat).items()})
    options: dict = {"line": LINE, "field_scale": 0, "overwrite": True}
    files = ctr_sbi.synthesize(one, mu=mu, out=run.folder / "flat", **options).maps
    curve = Curve(mu, [_mean_q([file]) for file in files])
    for slope in run.cases(_SLOPES):
        sun = _calm(slope, columns)
        made = ctr_sbi.synthesize(sun, mu=_MU, out=run.folder / "rough", **options)
        i, q, u = read_map(made.maps[0]).stokes
        cosine, azimuth = _normals(sun)
        seen = math.sqrt(1 - _MU**2) * (1 - cosine**2).sqrt() * azimuth.cos() + _MU * cosine
        facets = hanle_polarization(_MU, cosine, azimuth, 1, 0, 0, curve.anisotropy(seen))
        own = [x[seen > 0].numpy() for x in facets]
        figures = (100 * q.mean() / i.mean(), own[0].mean(), (100 * u / i).std(), own[1].std())
        mean_cosine = float(cosine.mean())
        a = (2 * mean_cosine - 1) / (1 - mean_cosine)
        yield [slope, f"{a:.0f}", *(f"{x:.2f}" for x in figures)]


def _normals(sun: ctr_sbi.Snapshot) -> tuple[torch.Tensor, torch.Tensor]:
    """The cosine of the inclination, and the azimuth, of the surface at 15,000 K."""
    upper = slice(len(sun.height) // 3, None)
    level = np.apply_along_axis(
        lambda column: np.interp(15_000, column, sun.height[upper]), 0, sun.temperature[upper]
    )
    y, x = (
        torch.from_numpy(np.roll(level, 1, axis) - np.roll(level, -1, axis)) / (2 * suns.SPACING)
        for axis in (0, 1)
    )
    return (1 + x**2 + y**2).rsqrt(), torch.atan2(y, x)


def speed(run: Run) -> Iterator[list]:
    """Run it on an idle machine."""
    box = _box(suns.random_sun(0, 0, columns=run.count(64, 16)))
    one, two = (Scattering(box, (2, 4), ThreadPoolExecutor(threads)) for threads in (1, 2))
    source, few = one.first_guess(), Scattering(box, (2, 4), known.POOL)
    few.rays = few.rays[-2:]
    jobs = [functools.partial(x.radiation_field, source) for x in (one, two, few)]
    with threadpool_limits(1):
        single, double, fast, plain = side_by_side(
            [*jobs, lambda: few.radiation_field(source, plain_sweep)], run.count(3, 1)
        )
    yield [
        "A sweep, for each node, ray and frequency",
        f"{1e9 * single / one.work:.1f} ns; {plain / fast:.0f} times as fast as plain torch",
    ]
    if run.short:
        return
    yield ["The same on two cores", f"{single / double:.2f} times as fast"]
    first = ("synthesize", "--random", 1, "--line", LINE, "--out", run.folder / "first")
    cost = process(COMMAND, *first, NUMBA_CACHE_DIR=str(run.folder / "compiled"))
    yield ["`--random 1`, with the first compilation", time_and_memory(cost)]
    for columns in (20, 64):
        cost = process(sys.executable, "-c", _OF_SIZE, columns, run.folder / f"size{columns}")
        nodes = columns**2 * len(suns.HEIGHT)
        yield [f"A random Sun of {nodes:,} nodes, one map", time_and_memory(cost)]
    lists = [x for key, each in _MURAM.items() for x in (_flag(key), ",".join(map(str, each)))]
    cost = process(
        COMMAND, "synthesize", _muram(), "--line", LINE, *lists, "--out", run.folder / "muram"
    )
    nodes = math.prod(_box(open_snapshots(_muram())[0].read(LINE)).shape)
    yield [f"MURaM, {nodes:,} nodes, 7 scales of the field, 12 views", time_and_memory(cost)]
    hours = 2 * cost[0] / 3600 * 504**2 * 200 / nodes
    yield [
        "The same for 504 × 504 × 200 nodes, scaled up",
        f"{hours:.0f} hours of CPU, {gigabytes(200, 504**2, 2):.0f} GB",
    ]


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


TABLES = {
    "other_codes": Table(["Against", "Signal", "Error"], other_codes),
    "muram": Table(["mu", "In 3D", "A second code", "Columns alone", "A second code"], muram),
    "corrugation": Table(
        ["The rms slope", "a", "Mean Q/I", "In the CTR", "Scatter of U/I", "In the CTR"],
        corrugation,
    ),
    "transfer_speed": Table(["Job", "Cost"], speed),
}
