"""How often the fit check of `clasp` raises an alarm, rightly and wrongly."""

import math
from collections.abc import Iterator

import torch

from benchmarks.common import PAPER_THETA, fresh_slits
from benchmarks.tables import Run, Table
from ctr_sbi import Slit
from ctr_sbi.injection.setups import Setups
from ctr_sbi.posterior.predictive_check import ALARM
from ctr_sbi.simulators import StructuredCTR


def cases(run: Run) -> Iterator[tuple[str, list[Slit]]]:
    generator, count = run.generator, run.count(400)
    sound = fresh_slits(count, 200, generator, theta=PAPER_THETA)[1]
    yield "q and u doubled", [Slit(s.mu, 2 * s.q, 2 * s.u, s.sigma) for s in sound]
    quiet = fresh_slits(count, 200, generator, theta=PAPER_THETA, sigma=0.025)[1]
    yield "signal doubled, noise not", [Slit(s.mu, 2 * s.q, 2 * s.u, 0.05) for s in quiet]
    yield "0.1 % added to U", [Slit(s.mu, s.q, s.u + 0.1, s.sigma) for s in sound]
    places = torch.randint(200, (count, 1), generator=generator)
    spiked = zip(sound, places, strict=True)
    yield "one 2 % spike", [Slit(s.mu, s.q.index_fill(0, n, 2), s.u, s.sigma) for s, n in spiked]
    mu, sigma = (column.float().expand(count, -1) for column in (sound[0].mu, sound[0].sigma))
    theta = torch.tensor([*PAPER_THETA, math.log10(10), 1, 0, 0]).expand(count, -1)
    patchy = Setups(mu, sigma).slits(StructuredCTR(textures=["patches"]), theta, generator)
    yield "10 arcsec patches, 3 arcsec PSF", patchy
    yield "the sign of Q reversed", [Slit(s.mu, -s.q, s.u, s.sigma) for s in sound]
    yield "no fault", sound
    for pixels, more in run.cases([(10, 1000), (200, 1000), (2000, 500)]):
        yield (
            f"no fault, {pixels} pixels, from the prior",
            fresh_slits(run.count(more), pixels, generator)[1],
        )


def rows(run: Run) -> Iterator[list]:
    clasp = run.load("clasp")
    for label, slits in cases(run):
        fits = [posterior.fit for posterior in clasp.infer_many(slits)]
        alarms = sum((fit.p_value or 0) < ALARM for fit in fits)
        signs = sum(any("sign of Q" in text for text in fit.warnings) for fit in fits)
        yield [label, len(slits), alarms, signs]


TABLES = {"checks": Table(["Fault", "Slits", "p < 0.01", "Sign of Q suspected"], rows)}
