"""Stock sbi NPE beside our network, on RealisticCTR slits of one instrument, at equal CPU time.

`python -m benchmarks.against_sbi FOLDER [MINUTES]`. Each gets at most so many minutes of one core,
simulations included. sbi's embedding is the best of its own in a short pilot, which is not counted.
Both are kept in FOLDER, so a second run only measures them.
"""

import contextlib
import os
import subprocess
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
from benchmarks.common import mean_and_error, seconds, start, table
from benchmarks.speed import COMMAND
from benchmarks.suns import WITH_V
from ctr_sbi.simulators import RealisticCTR

_MODEL = RealisticCTR(line=WITH_V.line)
_MU, _PIXELS = torch.from_numpy(WITH_V.mu).float(), len(WITH_V.mu)
_TEST_SLITS, _PILOT_SLITS, _PILOT_SECONDS = 500, 10_000, 30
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
    theta = ctr_sbi.Estimator(_MODEL).prior.sample(count, generator)
    instrument: dict[str, Any] = {
        name: getattr(WITH_V, name) for name in ("psf_fwhm", "pixel_scale", "b_los_sigma")
    }
    parts = [
        _MODEL.simulate(x, _MU, WITH_V.sigma, generator, **instrument) for x in theta.split(500)
    ]
    return theta, {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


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
    return [mean_and_error(log_probs, 3), *(f"{x:.3f}" for x in held), f"{1e3 * taken:.1f}"]


def _best_stock(minutes: float) -> tuple[str, Any]:
    generator, begun, parts = torch.Generator().manual_seed(1), time.process_time(), []
    while time.process_time() - begun < _SIMULATING * 60 * minutes:
        truths, slits = _simulated(1000, generator)
        parts.append((truths, _stock_input(slits)))
    truths, x = (torch.cat(each) for each in zip(*parts, strict=True))
    pilot = (truths[:_PILOT_SLITS], x[:_PILOT_SLITS], _PILOT_SECONDS * minutes / 20)
    losses = {name: _train_stock(name, *pilot)[1] for name in _EMBEDDINGS}
    name = min(losses, key=losses.__getitem__)
    stock = _train_stock(name, truths, x, (1 - _SIMULATING) * 60 * minutes)[0]
    return f"stock sbi NPE, {name}, {len(truths):,} slits", stock


def stock_row(folder: Path, minutes: float, theta: Tensor, found: dict[str, Tensor]) -> list:
    if not (kept := folder / "stock.pt").exists():
        torch.save(_best_stock(minutes), kept)
    (label, stock), inputs = torch.load(kept, weights_only=False), _stock_input(found)

    def draw(one: Tensor) -> Tensor:
        return stock.sample((1000,), x=one[None], show_progress_bars=False)

    logs = [
        float(stock.log_prob(t[None, :2], x=one[None]))
        for t, one in zip(theta, inputs, strict=True)
    ]
    taken = seconds(lambda: draw(inputs[0]), 30)
    return [label, *_figures(logs, list(map(draw, inputs)), theta, taken)]


def _train_ours(folder: Path, name: str, steps: int) -> float:
    """The seconds of CPU that it took."""
    sigma, blur, noise = WITH_V.sigma, WITH_V.psf_fwhm, WITH_V.b_los_sigma
    settings = (
        f"+experiment=real_slit line={WITH_V.line} report=none simulate_ahead=false "
        f"network.most_slits=1 domain.pixels=[{_PIXELS},{_PIXELS}] domain.sigma=[{sigma},{sigma}] "
        f"domain.psf_fwhm=[{blur},{blur}] domain.pixel_scale=[0.55,0.55] steps={steps} "
        f"domain.b_los_sigma=[{noise},{noise}] batch_pixels=16384 monitor_every=1000000"
    )
    before = os.times().children_user + os.times().children_system
    places = (f"out={folder / name}.safetensors", f"hydra.run.dir={folder / name}")
    subprocess.run([COMMAND, "train", *settings.split(), *places], check=True, stdout=sys.stderr)
    return os.times().children_user + os.times().children_system - before


def our_row(folder: Path, minutes: float, theta: Tensor, found: dict[str, Tensor]) -> list:
    # Steps take far under a quarter of a second. The row says how much of the budget was used.
    if not (kept := folder / "ours.seconds").exists():
        kept.write_text(str(_train_ours(folder, "ours", round(4 * 60 * minutes))))
    used = float(kept.read_text())
    ours, position = ctr_sbi.load(folder / "ours.safetensors"), 0.55 * torch.arange(_PIXELS)
    facts: dict[str, Any] = {
        "psf_fwhm": WITH_V.psf_fwhm,
        "line": WITH_V.line,
        "b_los_sigma": WITH_V.b_los_sigma,
    }
    columns: list[dict[str, Any]] = [{k: x[n] for k, x in found.items()} for n in range(len(theta))]
    slits = [
        ctr_sbi.Slit(_MU, sigma=WITH_V.sigma, position=position, **facts, **x) for x in columns
    ]
    posteriors, logs = list(ours.infer_many(slits)), []
    for posterior, truth in zip(posteriors, theta, strict=True):
        mass, down, across = posterior.density.plane()
        row, column = (
            min(int(np.searchsorted(e, float(x))), len(e) - 1) - 1
            for e, x in zip((down, across), truth, strict=False)
        )
        logs.append(np.log(mass[row, column] / np.diff(down)[row] / np.diff(across)[column]))
    taken = seconds(lambda: ours.infer(slits[0]).sample(1000), 30)
    draws = [posterior.sample(1000)[:, :2] for posterior in posteriors]
    return [f"ours, {used / 60:.1f} minutes", *_figures(logs, draws, theta, taken)]


def rows(folder: Path, minutes: float) -> Iterator[list]:
    folder.mkdir(parents=True, exist_ok=True)
    test = _simulated(_TEST_SLITS, start())
    yield stock_row(folder, minutes, *test)
    yield our_row(folder, minutes, *test)


def main() -> None:
    header = ["Network", "ln p(a, b) at the truth", "90 %: a", "90 %: b", "ms with 1,000 draws"]
    table(header, rows(Path(sys.argv[1]).resolve(), float([*sys.argv[2:], "20"][0])))


if __name__ == "__main__":
    main()
