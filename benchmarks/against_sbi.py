"""Stock sbi NPE beside our network, on RealisticCTR slits of one instrument, at equal CPU time.

Each gets so many minutes of one core, simulations included. A pilot, which is not counted, chooses
the best of sbi's own embeddings, and the number of our steps. Run it on an idle machine.
"""

import contextlib
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sbi.inference import NPE
from sbi.neural_nets import embedding_nets, posterior_nn
from torch import Tensor, nn

import ctr_sbi
from benchmarks.common import mean_and_error, seconds
from benchmarks.real_slit import SCORES
from benchmarks.suns import WITH_V, realistic_channels, realistic_slits
from benchmarks.tables import Run, Table
from ctr_sbi.posterior.parameters.box import prior_box
from ctr_sbi.simulators import RealisticCTR

_PIXELS, _SECONDS = len(WITH_V.mu), 600
_PILOT_SLITS, _PILOT_SHARE = 10_000, 1 / 30
# Of sbi's time. Its training gains little from more epochs on too few slits.
_SIMULATING = 0.25
_EMBEDDINGS: dict[str, Callable[[], nn.Module]] = {
    "convolutions": lambda: embedding_nets.CNNEmbedding(
        (_PIXELS,), 4, [32, 32, 32, 32], 4, 2, 128, 64, kernel_size=5, pool_kernel_size=2
    ),
    "dense layers": lambda: nn.Sequential(
        nn.Flatten(), embedding_nets.FCEmbedding(4 * _PIXELS, 64, 3, 128)
    ),
    "a set": lambda: _PixelsFirst(
        embedding_nets.PermutationInvariantEmbedding(
            embedding_nets.FCEmbedding(4, 32, 2, 32), 32, "mean", 128, 2, 64
        )
    ),
}


class _PixelsFirst(nn.Sequential):
    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x.mT)


class _TimedNPE(NPE):
    """It trains until the deadline, in seconds of CPU, and then keeps its best epoch."""

    deadline: float

    def _converged(self, epoch: int, stop_after_epochs: int) -> bool:
        return super()._converged(epoch, 10**6 if time.process_time() < self.deadline else 0)


def _simulated(count: int, generator: torch.Generator) -> tuple[Tensor, dict[str, Tensor]]:
    theta = prior_box(RealisticCTR()).sample(count, generator)
    return theta, realistic_channels(theta, generator)


def _stock_input(found: dict[str, Tensor]) -> Tensor:
    """(S, 4, N), scaled as a careful user would."""
    logs = found["intensity"].log()
    rows = [3 * found["q"], 3 * found["u"], 3 * (logs - logs.mean(1, keepdim=True))]
    return torch.stack([*rows, (found["b_los"] / 20).asinh()], 1)


def _train_stock(name: str, theta: Tensor, x: Tensor, budget: float) -> tuple[Any, float]:
    """The best posterior of (a, b) within so many seconds of CPU, and its validation loss."""
    torch.manual_seed(0)
    prior = RealisticCTR().prior.base_dist  # type: ignore[attr-defined]
    box = torch.distributions.Independent(
        torch.distributions.Uniform(prior.low[:2], prior.high[:2]), 1
    )
    build = posterior_nn("nsf", embedding_net=_EMBEDDINGS[name](), z_score_x="none")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), torch.enable_grad():
        trainer = _TimedNPE(box, build, show_progress_bars=False)
        trainer.deadline = time.process_time() + budget
        with contextlib.redirect_stdout(sys.stderr):
            network = trainer.append_simulations(theta[:, :2], x).train()
        return trainer.build_posterior(network), trainer.summary["best_validation_loss"][-1]


def _figures(log_probs: Any, draws: Any, theta: Tensor, taken: float) -> list[str]:
    low, high = np.quantile(np.stack(draws), [0.05, 0.95], 1)
    held = ((low < theta[:, :2].numpy()) & (theta[:, :2].numpy() < high)).mean(0)
    scores = (f"{x:.3g}" for x in (*held, *(high - low).mean(0)))
    return [mean_and_error(log_probs, 2), *scores, f"{1e3 * taken:.1f}"]


def _best_stock(run: Run, budget: float) -> tuple[str, Any, float]:
    """Its label, the posterior, and the seconds of CPU that it took."""
    generator, begun = torch.Generator().manual_seed(1), time.process_time()
    parts: list[tuple[Tensor, Tensor]] = []
    while not parts or time.process_time() - begun < _SIMULATING * budget:
        truths, slits = _simulated(run.count(1000, 20), generator)
        parts.append((truths, _stock_input(slits)))
    simulating = time.process_time() - begun
    truths, x = (torch.cat(each) for each in zip(*parts, strict=True))
    pilot = (truths[:_PILOT_SLITS], x[:_PILOT_SLITS], _PILOT_SHARE * budget)
    name = min(_EMBEDDINGS, key=lambda each: _train_stock(each, *pilot)[1])
    begun = time.process_time()
    stock = _train_stock(name, truths, x, budget - simulating)[0]
    label = f"stock sbi NPE, {name}, {len(truths):,} slits"
    return label, stock, simulating + time.process_time() - begun


def stock_row(run: Run, budget: float, theta: Tensor, found: dict[str, Tensor]) -> list:
    (label, stock, used), inputs = _best_stock(run, budget), _stock_input(found)

    def draw(one: Tensor) -> Tensor:
        return stock.sample((1000,), x=one[None], show_progress_bars=False)

    logs = [
        float(stock.log_prob(t[None, :2], x=one[None]))
        for t, one in zip(theta, inputs, strict=True)
    ]
    taken = seconds(lambda: draw(inputs[0]), run.count(30, 1))
    return [label, f"{used / 60:.1f}", *_figures(logs, list(map(draw, inputs)), theta, taken)]


def _train_ours(steps: int) -> tuple[ctr_sbi.Estimator, float]:
    """With the seconds of CPU that it took."""
    sigma, blur, noise = WITH_V.sigma, WITH_V.psf_fwhm, WITH_V.b_los_sigma
    settings = (
        f"+experiment=real_slit line={WITH_V.line} polish_steps=null steps={steps} "
        f"network.most_slits=1 domain.pixels=[{_PIXELS},{_PIXELS}] domain.sigma=[{sigma},{sigma}] "
        f"domain.psf_fwhm=[{blur},{blur}] domain.pixel_scale=[0.55,0.55] batch_pixels=16384 "
        f"domain.b_los_sigma=[{noise},{noise}] monitor_every=1000000"
    )
    with tempfile.TemporaryDirectory() as folder:
        begun = time.process_time()
        checkpoint = Run(Path(folder)).trained("ours", *settings.split())
        return ctr_sbi.load(checkpoint), time.process_time() - begun


def _steps_within(budget: float) -> int:
    # The first run also pays for imports, and the first 280 steps for Suns that later ones reuse.
    _, short, long = (_train_ours(steps)[1] for steps in (1, 300, 800))
    return int(300 + 500 * (budget - short) / (long - short))


def our_row(run: Run, budget: float, theta: Tensor, found: dict[str, Tensor]) -> list:
    steps = 1 if run.short else _steps_within(budget)
    (ours, used), slits = _train_ours(steps), realistic_slits(found)
    posteriors, logs = list(ours.infer_many(slits)), []
    for posterior, truth in zip(posteriors, theta, strict=True):
        mass, down, across = posterior.density.plane()
        row, column = (
            min(int(np.searchsorted(e, float(x))), len(e) - 1) - 1
            for e, x in zip((down, across), truth, strict=False)
        )
        logs.append(np.log(mass[row, column] / np.diff(down)[row] / np.diff(across)[column]))
    taken = seconds(lambda: ours.infer(slits[0]).sample(1000), run.count(30, 1))
    draws = [posterior.sample(1000)[:, :2] for posterior in posteriors]
    return [f"ours, {steps:,} steps", f"{used / 60:.1f}", *_figures(logs, draws, theta, taken)]


def rows(run: Run) -> Iterator[list]:
    budget, test = run.count(_SECONDS, 0), _simulated(run.count(500), run.generator)
    yield stock_row(run, budget, *test)
    yield our_row(run, budget, *test)


_FIGURES = ["ln p(a, b) at the truth", *SCORES, "ms with 1,000 draws"]
TABLES = {"against_sbi": Table(["Network", "Minutes of CPU", *_FIGURES], rows)}
