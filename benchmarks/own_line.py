"""Is a network that started from real-slit as good on its line as real-slit is on its own?"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

import ctr_sbi
from benchmarks.real_slit import SCORES, held, score_cells
from benchmarks.suns import WITH_V
from benchmarks.tables import SHIPPED, Run, Table
from ctr_sbi import Estimator, Slit
from ctr_sbi.simulators import Line, RealisticCTR
from ctr_sbi.simulators.physics.line import line_strength
from ctr_sbi.simulators.protocol import traits_of

_AT_ONCE = 50
# The training of docs/training.md.
_SETTINGS = "+experiment=real_slit line=sr-i-4607 critical_field=23 learning_rate=1e-3"
_CURVE = Path(__file__).parents[1] / "examples" / "sr.csv"


def _scores(estimator: Estimator, line: Line, count: int) -> Iterator[list[float]]:
    """Every line gets the same Suns, and the signal-to-noise ratios of the Mg II k slit."""
    like, model = Line.named(WITH_V.line), RealisticCTR(line=line)
    sigma = WITH_V.sigma * min(line_strength(line) / line_strength(like), 2.5)
    noise = (WITH_V.b_los_sigma or 0) * line.critical_field / like.critical_field
    mu, position = torch.tensor(WITH_V.mu), WITH_V.pixel_scale * np.arange(len(WITH_V.mu))
    facts = {"psf_fwhm": WITH_V.psf_fwhm, "line": line, "b_los_sigma": noise}
    generator = torch.Generator().manual_seed(2018)
    for done in range(0, count, _AT_ONCE):
        theta = estimator.prior.sample(min(_AT_ONCE, count - done), generator)
        found = model.simulate(theta, mu, sigma, generator, pixel_scale=WITH_V.pixel_scale, **facts)  # type: ignore[arg-type]
        slits = [
            Slit(mu, sigma=sigma, position=position, **{k: x[n] for k, x in found.items()}, **facts)  # type: ignore[arg-type]
            for n in range(len(theta))
        ]
        for posterior, truth in zip(estimator.infer_many(slits), theta, strict=True):
            yield held(posterior, *truth[:2].tolist())


def rows(run: Run) -> Iterator[list]:
    shipped, steps = run.load(SHIPPED), run.count(600, 1)
    settings = (f"start_from={run.checkpoint}", f"curve={_CURVE}", f"steps={steps}")
    own = ctr_sbi.load(run.trained("own-line", *_SETTINGS.split(), *settings))
    (line,) = traits_of(own.simulator).lines
    cases = [(f"`real-slit`, {x}", shipped, Line.named(x)) for x in ("mg-ii-k", "ca-i-4227")]
    cases.append((f"{steps:,} steps from it, {line.name}", own, replace(line, atmosphere=None)))
    for label, estimator, each in cases:
        yield [label, *score_cells(list(_scores(estimator, each, run.count(500))))]


TABLES = {"own_line": Table(["The network and the line", "Suns", *SCORES], rows)}
