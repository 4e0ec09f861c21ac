"""Every speed figure, side by side in one run. Run it on an idle machine."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import torch

import ctr_sbi
from benchmarks import baselines, batches
from benchmarks.common import (
    PAPER_THETA,
    fresh_slits,
    mean_and_error,
    seconds,
    side_by_side,
    start,
    table,
)
from ctr_sbi.diagnostics.divergence import divergence
from ctr_sbi.results.slit_table import slit_csv
from ctr_sbi.simulators import CTR, RealisticCTR

COMMAND = str(Path(sys.executable).with_name("ctr-sbi"))
# The literal procedure gets a coarse grid and a loose target, both in its favour.
_LITERAL_NODES, _LITERAL_KL, _LITERAL_FACETS = 30 * 20, 0.005, 10_000
_MEASURE = (
    "import resource, subprocess, sys, time; t = time.perf_counter();"
    "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
    "print(time.perf_counter() - t, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e3)"
)


def process(*command: object, **environment: str) -> tuple[float, float]:
    """Seconds and peak MB, through a small parent so that this process's memory is not counted."""
    arguments = [sys.executable, "-S", "-c", _MEASURE, *map(str, command)]
    output = subprocess.check_output(arguments, env=os.environ | environment).split()
    return float(output[0]), float(output[1])


def write(slit: ctr_sbi.Slit, path: Path) -> Path:
    path.write_text(slit_csv(slit, bare=True))
    return path


def posteriors(generator: torch.Generator) -> Iterator[list]:
    stock, exact = baselines.stock_npe(), ctr_sbi.ExactLikelihood()
    ours = {
        "`clasp`": ctr_sbi.load("clasp"),
        "`clasp-nle`": ctr_sbi.load("clasp-nle"),
        "exact": exact,
    }
    slits = fresh_slits(100, 200, generator)[1]
    inputs = [baselines.stock_input(slit) for slit in slits]
    jobs = [lambda: [stock.sample((1000,), x=x, show_progress_bars=False) for x in inputs]]
    jobs += [lambda e=e: [e.infer(s).sample(1000) for s in slits] for e in ours.values()]
    times = [total / len(slits) for total in side_by_side(jobs, 7)]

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


def pieces(generator: torch.Generator, folder: Path) -> Iterator[list]:
    simulator, theta = CTR(), CTR().prior.sample((5000,))
    simulating, drawing = side_by_side(
        [
            lambda: simulator.simulate(theta, baselines.MU, 0.05, generator),
            lambda: (
                torch.rand(5, 10**6, generator=generator),
                torch.randn(2, 10**6, generator=generator),
            ),
        ],
        15,
    )
    yield [
        "Simulating a million pixels",
        f"{1e3 * simulating:.0f} ms, {simulating / drawing:.1f} times its random numbers",
    ]

    file = write(fresh_slits(1, 200, generator)[1][0], folder / "slit.csv")
    commands = [
        (COMMAND, "infer", file),
        (sys.executable, "-c", "import torch"),
        (COMMAND, "--help"),
    ]
    inferring, importing, helping = side_by_side([lambda c=c: process(*c) for c in commands], 5)
    yield [
        "`ctr-sbi infer FILE`",
        f"{inferring:.2f} s, {inferring / importing:.2f} times `import torch`",
    ]
    yield ["`ctr-sbi --help`", f"{helping:.2f} s"]

    psf, slits = ctr_sbi.load("clasp-psf"), fresh_slits(100, 200, generator)[1]
    (long,) = fresh_slits(1, 350, generator)[1]
    long = ctr_sbi.Slit(long.mu, long.q, long.u, long.sigma, 1.11 * torch.arange(350))
    yield [
        "`clasp-psf`, 350 pixels, 1,000 draws",
        f"{1e3 * seconds(lambda: psf.infer(long).sample(1000), 15):.0f} ms",
    ]
    real = ctr_sbi.load("real-slit")
    yield [
        "`real-slit`, 350 pixels, 1,000 draws",
        f"{1e3 * seconds(lambda: real.infer(long).sample(1000), 15):.0f} ms",
    ]
    yield from _real_slits(real, generator)
    yield _first_calcium(generator, folder)
    yield from _against_the_literal_procedure(slits, folder)


def _real_slits(real: ctr_sbi.Estimator, generator: torch.Generator) -> Iterator[list]:
    model, mu = RealisticCTR(), torch.linspace(0.1, 0.8, 335)
    theta, facets = real.prior.sample(48, generator), torch.empty(6 * 32 * len(mu))
    simulating, drawing = side_by_side(
        [
            lambda: model.simulate(theta, mu, 0.05, generator),
            lambda: [facets.normal_() for _ in theta],
        ],
        9,
    )
    cost = f"{1e3 * simulating / len(theta):.2f} ms, {simulating / drawing:.1f} times"
    yield ["`RealisticCTR`, 335 pixels", f"{cost} six normal numbers a facet"]
    columns = zip(*model.simulate(theta[:12], mu, 0.05, generator), strict=True)
    slits = [ctr_sbi.Slit(mu, q, u, 0.05, 1.11 * torch.arange(335), psf_fwhm=3) for q, u in columns]
    checked = seconds(lambda: [real.infer(slit).fit for slit in slits], 3) / len(slits)
    yield ["`real-slit`, 335 pixels, with the fit check", f"{1e3 * checked:.0f} ms"]


def _first_calcium(generator: torch.Generator, folder: Path) -> list:
    (slit,) = fresh_slits(1, 140, generator, sigma=0.07, mu=(0.28, 0.32), line="ca-i-4227")[1]
    cache, file = folder / "calcium", folder / "calcium.csv"
    file.write_text(slit_csv(slit))
    first, later = (process(COMMAND, "infer", file, CTR_SBI_CACHE=str(cache))[0] for _ in range(2))
    size = sum(path.stat().st_size for path in cache.iterdir()) / 1e6
    cost = f"{first:.1f} s, {first / later:.1f} times a later call; {size:.0f} MB of cache"
    return ["The first exact result for Ca I, mu 0.28 to 0.32", cost]


def _against_the_literal_procedure(slits: list[ctr_sbi.Slit], folder: Path) -> Iterator[list]:
    files = [write(slit, folder / f"{n}.csv") for n, slit in enumerate(slits)]
    ours = process(
        COMMAND, "infer", *files, "--method", "exact", CTR_SBI_CACHE=str(folder / "empty")
    )
    own = fresh_slits(100, 200, start(), theta=PAPER_THETA)[1]
    before = time.perf_counter()
    runs = [
        baselines.literal_log_likelihoods(own, torch.tensor(PAPER_THETA), _LITERAL_FACETS)
        for _ in range(4)
    ]
    node_seconds = (time.perf_counter() - before) / len(runs)
    # Noise of variance v in ln L at each node costs v / 2 in KL; v falls as 1 / facets.
    scale = float(torch.stack(runs).var(0).median()) / 2 / _LITERAL_KL
    literal = node_seconds * scale * _LITERAL_NODES
    yield ["`--method exact`, 100 files, empty cache", f"{ours[0]:.1f} s, {ours[1]:.0f} MB"]
    yield [
        "The literal procedure on them (scaled up)",
        f"{literal:.0f} s, {literal / ours[0]:.0f} times as long",
    ]


def scaling(generator: torch.Generator, folder: Path) -> Iterator[list]:
    exact = ctr_sbi.ExactLikelihood()
    for pixels in (200, 2000, 20_000, 200_000):
        (slit,) = fresh_slits(1, pixels, generator)[1]
        file = write(slit, folder / "long.csv")
        parts = side_by_side(
            [lambda f=file: ctr_sbi.read_slit(f), lambda s=slit: exact.infer(s)], 2
        )
        runs = (
            process(COMMAND, "infer", file, "--method", method) for method in ("neural", "exact")
        )
        yield [
            f"1 of {pixels:,} pixels",
            *(f"{1e3 * x:.0f} ms" for x in parts),
            *(f"{t:.1f} s, {mb:.0f} MB" for t, mb in runs),
        ]
    for count in (100, 1000):
        files = [
            write(slit, folder / f"{n}.csv")
            for n, slit in enumerate(fresh_slits(count, 200, generator)[1])
        ]
        taken, megabytes = process(COMMAND, "infer", *files, "--json")
        yield [f"{count:,} of 200 pixels", "", "", f"{taken:.1f} s, {megabytes:.0f} MB", ""]


def main() -> None:
    generator = start()
    table(["Posterior and 1,000 draws", "ms", "Speed-up", "Mean KL"], posteriors(generator))
    batches.main()
    with tempfile.TemporaryDirectory() as folder:
        table(["Job", "Cost"], pieces(generator, Path(folder)))
        header = ["Files", "Reading", "Exact posterior", "`infer`", "`infer --method exact`"]
        table(header, scaling(generator, Path(folder)))


if __name__ == "__main__":
    main()
