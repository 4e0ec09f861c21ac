"""How much the architecture of real-slit loses where the exact posterior is known.

It is trained on the paper's independent pixels, for as many steps as teach the shipped summary.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

import ctr_sbi
from benchmarks.common import fresh_slits, mean_and_error
from benchmarks.real_slit import held
from benchmarks.tables import Run, Table
from ctr_sbi.diagnostics.divergence import divergence
from ctr_sbi.simulators import CTR, Traits

_SETTINGS = (
    "+experiment=real_slit simulator._target_=benchmarks.architecture.PixelsInARow "
    "network.most_slits=1 domain.psf_fwhm=[0,0] domain.pixel_scale=[1.11,1.11] "
    "domain.sigma=[0.03,0.1] polish_steps=null"
)


class PixelsInARow(CTR):
    """The paper's model, declared as correlated so that this network takes it."""

    @property
    def traits(self) -> Traits:
        return replace(
            super().traits, independent_pixels=False, exact_likelihood=False, scored_facets=None
        )


def rows(run: Run) -> Iterator[list]:
    checkpoint = run.trained("architecture", *_SETTINGS.split(), f"steps={run.count(36_000, 1)}")
    exact, network = ctr_sbi.ExactLikelihood(), ctr_sbi.load(checkpoint, trust_simulator=True)
    for pixels in run.cases([10, 50, 200, 500]):
        figures, position = [], 1.11 * torch.arange(pixels)
        for truth, x in zip(*fresh_slits(run.count(400), pixels, run.generator), strict=True):
            known = exact.infer(x)
            found = network.infer(ctr_sbi.Slit(x.mu, x.q, x.u, x.sigma, position, psf_fwhm=0))
            best, own = (np.array(held(each, *truth.tolist())) for each in (known, found))
            figures.append([divergence(known, found).kl, *own[:2], best[3], *own[2:] / best[2:]])
        yield [pixels, *(mean_and_error(column, 3) for column in np.transpose(figures))]


_WIDTHS = ["Exact width: b", "Width over the exact: a", "b"]
_HEADER = ["Pixels", "Mean KL", "Holds a", "Holds b", *_WIDTHS]
TABLES = {"architecture": Table(_HEADER, rows)}
