"""Is a network that started from real-slit as good on its own line as real-slit is on its three?

Arguments: the checkpoint of that line, and the number of Suns a row.
"""

import sys
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

import ctr_sbi
from benchmarks.common import start
from benchmarks.real_slit import SCORES, held, score_cells
from benchmarks.results import record
from benchmarks.suns import WITH_V
from ctr_sbi import Estimator, Slit
from ctr_sbi.simulators import Line, RealisticCTR
from ctr_sbi.simulators.physics.line import line_strength
from ctr_sbi.simulators.protocol import traits_of

FULL, _AT_ONCE = 1000, 50


def _scores(estimator: Estimator, line: Line, count: int) -> Iterator[list[float]]:
    """Every line gets the same Suns, and the signal-to-noise ratios of the Mg II k slit."""
    like, model = Line.named(WITH_V.line), RealisticCTR(line=line)
    sigma = WITH_V.sigma * min(line_strength(line) / line_strength(like), 2.5)
    noise = (WITH_V.b_los_sigma or 0) * line.critical_field / like.critical_field
    mu, position = torch.tensor(WITH_V.mu), WITH_V.pixel_scale * np.arange(len(WITH_V.mu))
    facts = {"psf_fwhm": WITH_V.psf_fwhm, "line": line, "b_los_sigma": noise}
    generator = start()
    for done in range(0, count, _AT_ONCE):
        theta = estimator.prior.sample(min(_AT_ONCE, count - done), generator)
        found = model.simulate(theta, mu, sigma, generator, pixel_scale=WITH_V.pixel_scale, **facts)  # type: ignore[arg-type]
        slits = [
            Slit(mu, sigma=sigma, position=position, **{k: x[n] for k, x in found.items()}, **facts)  # type: ignore[arg-type]
            for n in range(len(theta))
        ]
        for posterior, truth in zip(estimator.infer_many(slits), theta, strict=True):
            yield held(posterior, *truth[:2].tolist())


def main(name: str, count: int = FULL) -> None:
    own, shipped = ctr_sbi.load(name), ctr_sbi.load("real-slit")
    cases = [(f"`real-slit`, {x}", shipped, Line.named(x)) for x in ("mg-ii-k", "ca-i-4227")]
    (line,) = traits_of(own.simulator).lines
    label = f"{own.metadata['config']['steps']:,} steps from it, {line.name}"
    rows = (
        [label, *score_cells(list(_scores(estimator, line, count)))]
        for label, estimator, line in [*cases, (label, own, replace(line, atmosphere=None))]
    )
    record("own_line", ["The network and the line", "Suns", *SCORES], rows, keep=count == FULL)


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
