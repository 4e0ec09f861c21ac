"""How much the architecture of real-slit loses where the exact posterior is known.

`python -m benchmarks.architecture FOLDER [STEPS]` trains it there on the paper's independent
pixels, unless that is done, and compares it with the exact likelihood.
"""

import subprocess
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import ctr_sbi
from benchmarks.common import fresh_slits, mean_and_error, start, table
from benchmarks.speed import COMMAND
from ctr_sbi.diagnostics.divergence import divergence
from ctr_sbi.simulators import CTR, Traits

_SETTINGS = (
    "+experiment=real_slit simulator._target_=benchmarks.architecture.PixelsInARow report=none "
    "network.most_slits=1 domain.psf_fwhm=[0,0] domain.pixel_scale=[1.11,1.11] "
    "domain.sigma=[0.03,0.1] simulate_ahead=false"
)
_SLITS, _SHUFFLES = 200, 16


class PixelsInARow(CTR):
    """The paper's model, declared as correlated so that this network takes it."""

    @property
    def traits(self) -> Traits:
        return replace(
            super().traits, independent_pixels=False, exact_likelihood=False, scored_facets=None
        )


def _placed(slit: ctr_sbi.Slit, order: Tensor) -> ctr_sbi.Slit:
    columns = (each[order] for each in (slit.mu, slit.q, slit.u, slit.sigma))
    mu, q, u, sigma = columns
    return ctr_sbi.Slit(mu, q, u, sigma, 1.11 * torch.arange(len(slit)), psf_fwhm=0)


def rows(checkpoint: Path) -> Iterator[list]:
    generator, exact = start(), ctr_sbi.ExactLikelihood()
    network = ctr_sbi.load(checkpoint, trust_simulator=True)
    for pixels in (50, 200, 500):
        kl, widths, held, averaged = [], [], [], []
        for truth, slit in zip(*fresh_slits(_SLITS, pixels, generator), strict=True):
            known, found = exact.infer(slit), network.infer(_placed(slit, torch.arange(pixels)))
            kl.append(divergence(known, found).kl)
            ends = [
                np.quantile(x.sample(2000, generator)[:, 1], [0.05, 0.95]) for x in (known, found)
            ]
            widths.append(np.ptp(ends[1]) / np.ptp(ends[0]))
            held.append(ends[1][0] < truth[1] < ends[1][1])
            averaged.append(_averaged_over_orders(network, known, generator))
        figures = (mean_and_error(x, 3) for x in (kl, averaged, widths, held))
        yield [pixels, *figures]


def _averaged_over_orders(
    network: ctr_sbi.Estimator, known: ctr_sbi.Posterior, generator: torch.Generator
) -> float:
    """The KL of the mean log density over shuffles of near neighbours, whose order means nothing.

    What this removes is noise that the network reads from that order.
    """
    slit, (points, mass, log_exact) = known.slit, known.density.quadrature()
    jitters = 6 * torch.rand(_SHUFFLES, len(slit), generator=generator) + torch.arange(len(slit))
    posteriors = network.infer_many(_placed(slit, each.argsort()) for each in jitters)
    grid = network.prior.box.grid
    on_both = torch.cat([points, grid.points]).float()
    logs = torch.stack([each.log_prob(on_both) for each in posteriors]).mean(0).double()
    total = (logs[len(points) :] + grid.log_volume.flatten()).logsumexp(0)
    return float(mass @ (log_exact - logs[: len(points)] + total))


def main() -> None:
    folder, steps = Path(sys.argv[1]), [*sys.argv[2:], "12000"][0]
    if not (checkpoint := folder / "architecture.safetensors").exists():
        places = (f"out={checkpoint}", f"hydra.run.dir={folder / 'run'}", f"steps={steps}")
        subprocess.run([COMMAND, "train", *_SETTINGS.split(), *places], check=True)
    header = ["Pixels", "Mean KL", "Averaged over orders", "Width of b over the exact", "90 %: b"]
    table(header, rows(checkpoint))


if __name__ == "__main__":
    main()
