"""How long one posterior, one simulation and one command take. Run it on an idle machine."""

import functools
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import torch

import ctr_sbi
from benchmarks import baselines
from benchmarks.common import (
    PAPER_THETA,
    fresh_slits,
    mean_and_error,
    seconds,
    side_by_side,
)
from benchmarks.processes import COMMAND, process, time_and_memory
from benchmarks.suns import realistic_channels, realistic_slits
from benchmarks.tables import SHIPPED, Run, Table
from ctr_sbi.diagnostics.divergence import divergence
from ctr_sbi.results.slit_table import slit_csv
from ctr_sbi.simulators import CTR, RealisticCTR

# The literal procedure gets a coarse grid and a loose target, both in its favour.
_LITERAL_NODES, _LITERAL_KL = 30 * 20, 0.005


def write(slit: ctr_sbi.Slit, path: Path) -> Path:
    path.write_text(slit_csv(slit, bare=True))
    return path


def posteriors(run: Run) -> Iterator[list]:
    stock, exact, generator = baselines.stock_npe(run), ctr_sbi.ExactLikelihood(), run.generator
    ours = {"`clasp`": run.load("clasp"), "`clasp-nle`": run.load("clasp-nle"), "exact": exact}
    slits = fresh_slits(run.count(100), 200, generator)[1]
    inputs = [baselines.stock_input(slit) for slit in slits]
    jobs = [lambda: [stock.sample((1000,), x=x, show_progress_bars=False) for x in inputs]]
    jobs += [lambda e=e: [e.infer(s).sample(1000) for s in slits] for e in ours.values()]
    times = [total / len(slits) for total in side_by_side(jobs, run.count(3, 1))]

    def stock_kl(slit: ctr_sbi.Slit) -> float:
        posterior = exact.infer(slit)
        theta = posterior.sample(1000, generator)
        return float(
            (
                posterior.log_prob(theta) - stock.log_prob(theta, x=baselines.stock_input(slit))
            ).mean()
        )

    kl = [[stock_kl(slit) for slit in slits]]
    kl += [[divergence(exact.infer(s), e.infer(s)).kl for s in slits] for e in ours.values()]
    for name, taken, values in zip(["stock sbi NPE", *ours], times, kl, strict=True):
        yield [name, f"{1e3 * taken:.2f}", f"{times[0] / taken:.1f}", mean_and_error(values, 3)]


def pieces(run: Run) -> Iterator[list]:
    yield _simulating_pixels(run)
    yield from _simulating_suns(run)
    psf, real = run.load("clasp-psf"), run.load(SHIPPED)
    slits, repeats = _real_slits(run), run.count(5, 1)
    position = 1.11 * torch.arange(len(slits[0]))
    plain = [ctr_sbi.Slit(x.mu, x.q / 3, x.u / 3, 0.05, position) for x in slits]
    jobs: dict[str, Callable[[], object]] = {
        "`clasp-psf`, with 1,000 draws": lambda: [psf.infer(x).sample(1000) for x in plain],
        "`real-slit`, with 1,000 draws": lambda: [real.infer(x).sample(1000) for x in slits],
        "`real-slit` in batches, with summaries": lambda: [
            x.summary() for x in real.infer_many(slits)
        ],
        "`real-slit`, with the fit check": lambda: [real.infer(x).fit for x in slits],
    }
    for name, job in jobs.items():
        yield [name, f"{1e3 * seconds(job, repeats) / len(slits):.0f} ms"]
    designs = {"pixels": run.cases([20, 50, 100, 200, 400]), "sigma": [0.03, 0.05, 0.1, 0.2]}
    planning = seconds(lambda: ctr_sbi.plan("clasp", observations=run.count(250), **designs), 1)  # type: ignore[arg-type]
    yield ["Planning twenty designs with `clasp`", f"{planning:.1f} s"]


def _simulating_pixels(run: Run) -> list:
    model, theta = CTR(), CTR().prior.sample((run.count(5000),))
    pixels = len(theta) * len(baselines.MU)
    jobs = [
        lambda: model.simulate(theta, baselines.MU, 0.05, run.generator),
        lambda: (torch.rand(5, pixels), torch.randn(2, pixels)),
    ]
    simulating, drawing = side_by_side(jobs, 15)
    cost = f"{1e3 * simulating:.0f} ms, {simulating / drawing:.1f} times its random numbers"
    return ["`CTR`, a million pixels", cost]


def _simulating_suns(run: Run) -> Iterator[list]:
    mu = torch.linspace(0.1, 0.8, 335)
    theta, facets = RealisticCTR().prior.sample((run.count(48),)), torch.empty(6 * 32 * len(mu))
    models = {"": RealisticCTR(), " without light from the side": RealisticCTR(side_light=False)}
    jobs: list[Callable[[], object]] = [lambda: [facets.normal_() for _ in theta]]
    jobs += [functools.partial(x.simulate, theta, mu, 0.05, run.generator) for x in models.values()]
    drawing, *times = side_by_side(jobs, run.count(9, 1))
    for name, taken in zip(models, times, strict=True):
        cost = f"{1e3 * taken / len(theta):.1f} ms, {taken / drawing:.1f} times"
        yield [f"`RealisticCTR`{name}", f"{cost} six normal numbers a facet"]


def _real_slits(run: Run) -> list[ctr_sbi.Slit]:
    theta = RealisticCTR().prior.sample((run.count(12, 1),))
    return realistic_slits(realistic_channels(theta, run.generator))


def first_calls(run: Run) -> Iterator[list]:
    """With an empty cache. A short run keeps the cache, since the tables take long to build."""
    cache = {} if run.short else {"CTR_SBI_CACHE": tempfile.mkdtemp(dir=run.folder)}
    slits = fresh_slits(run.count(100), 200, run.generator)[1]
    files = [write(slit, run.folder / f"{n}.csv") for n, slit in enumerate(slits)]
    ours = process(COMMAND, "infer", *files, "--method", "exact", **cache)
    yield ["`--method exact`, 100 files of 200 pixels", time_and_memory(ours)]
    literal = _literal_seconds(run)
    yield [
        "The literal procedure on them",
        f"{literal:,.0f} s, {literal / ours[0]:,.0f} times that",
    ]
    if not run.short:
        yield _first_calcium(run)


def _literal_seconds(run: Run) -> float:
    slits, facets = (
        fresh_slits(100, 200, run.generator, theta=PAPER_THETA)[1],
        run.count(10_000, 100),
    )
    before = time.perf_counter()
    runs = [
        baselines.literal_log_likelihoods(slits, torch.tensor(PAPER_THETA), facets)
        for _ in range(4)
    ]
    node_seconds = (time.perf_counter() - before) / len(runs)
    # Noise of variance v in ln L at each node costs v / 2 in KL; v falls as 1 / facets.
    scale = float(torch.stack(runs).var(0).median()) / 2 / _LITERAL_KL
    return node_seconds * scale * _LITERAL_NODES


def _first_calcium(run: Run) -> list:
    (slit,) = fresh_slits(1, 140, run.generator, sigma=0.07, mu=(0.28, 0.32), line="ca-i-4227")[1]
    cache, file = Path(tempfile.mkdtemp(dir=run.folder)), run.folder / "calcium.csv"
    file.write_text(slit_csv(slit))
    first, later = (process(COMMAND, "infer", file, CTR_SBI_CACHE=str(cache))[0] for _ in range(2))
    size = sum(path.stat().st_size for path in cache.iterdir()) / 1e6
    cost = f"{first:.1f} s, {first / later:.1f} times a later call; {size:.0f} MB of cache"
    return ["The exact likelihood of Ca I, sigma 0.07 %, mu 0.28 to 0.32", cost]


def scaling(run: Run) -> Iterator[list]:
    sizes = [(1, 200), (1, 2000), (1, 20_000), (1, 200_000), (100, 200), (1000, 200)]
    for count, pixels in run.cases(sizes):
        slits = fresh_slits(count, pixels, run.generator)[1]
        files = [write(slit, run.folder / f"{n}.csv") for n, slit in enumerate(slits)]
        # So that the table that it needs is in the cache.
        ctr_sbi.ExactLikelihood().infer(slits[0][:: max(pixels // 2500, 1)])
        costs = (process(COMMAND, "infer", *files, "--method", x) for x in ("neural", "exact"))
        yield [f"{count:,} of {pixels:,} pixels", *map(time_and_memory, costs)]


TABLES = {
    "posteriors": Table(["Posterior and 1,000 draws", "ms", "Speed-up", "Mean KL"], posteriors),
    "pieces": Table(["Job", "Cost"], pieces),
    "first_calls": Table(["With an empty cache", "Cost"], first_calls),
    "scaling": Table(["Files", "`infer`", "`infer --method exact`"], scaling),
}
