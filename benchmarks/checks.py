"""How often the fit check and the report raise an alarm, rightly and wrongly."""

import math
from collections.abc import Iterator

import torch

import ctr_sbi
from benchmarks.common import PAPER_THETA, fresh_slits, start, table
from ctr_sbi import Slit
from ctr_sbi.observing.setups import Setups
from ctr_sbi.posterior.fit import ALARM
from ctr_sbi.simulators import StructuredCTR

SLITS = 400
SEEDS = 20


def cases(generator: torch.Generator) -> Iterator[tuple[str, list[Slit]]]:
    sound = fresh_slits(SLITS, 200, generator, theta=PAPER_THETA)[1]
    yield "q and u doubled", [Slit(s.mu, 2 * s.q, 2 * s.u, s.sigma) for s in sound]
    quiet = fresh_slits(SLITS, 200, generator, theta=PAPER_THETA, sigma=0.025)[1]
    yield "signal doubled, noise not", [Slit(s.mu, 2 * s.q, 2 * s.u, 0.05) for s in quiet]
    yield "0.1 % added to U", [Slit(s.mu, s.q, s.u + 0.1, s.sigma) for s in sound]
    places = torch.randint(200, (SLITS, 1), generator=generator)
    spiked = zip(sound, places, strict=True)
    yield "one 2 % spike", [Slit(s.mu, s.q.index_fill(0, n, 2), s.u, s.sigma) for s, n in spiked]
    mu, sigma = (column.float().expand(SLITS, -1) for column in (sound[0].mu, sound[0].sigma))
    theta = torch.tensor([*PAPER_THETA, math.log10(10), 1, 0, 0]).expand(SLITS, -1)
    patchy = Setups(mu, sigma).slits(StructuredCTR(textures=["patches"]), theta, generator)
    yield "10 arcsec patches, 3 arcsec PSF", patchy
    yield "the sign of Q reversed", [Slit(s.mu, -s.q, s.u, s.sigma) for s in sound]
    yield "no fault", sound
    for pixels, count in ((10, 1000), (200, 1000), (2000, 500)):
        yield f"no fault, {pixels} pixels, from the prior", fresh_slits(count, pixels, generator)[1]


def main() -> None:
    clasp = ctr_sbi.load("clasp")

    def row(label: str, slits: list[Slit]) -> list:
        fits = [posterior.fit for posterior in clasp.infer_many(slits)]
        alarms = sum((fit.p_value or 0) < ALARM for fit in fits)
        signs = sum(any("sign of Q may" in text for text in fit.warnings) for fit in fits)
        return [label, len(slits), alarms, signs]

    header = ["Fault", "Slits", "p < 0.01", "Sign of Q suspected"]
    table(header, (row(*case) for case in cases(start())))
    exact = ctr_sbi.ExactLikelihood()
    passes = sum(ctr_sbi.diagnose(exact, quick=True, seed=seed).passed for seed in range(SEEDS))
    print(f"\nThe exact posterior passes its quick report for {passes} of {SEEDS} seeds.")


if __name__ == "__main__":
    main()
