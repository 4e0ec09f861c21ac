"""The networks against the exact posterior. An argument names a clasp_flow checkpoint."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from sbi.utils.metrics import c2st

import ctr_sbi
from benchmarks.common import fresh_slits, mean_and_error, quantile_and_error, start, table
from ctr_sbi.diagnostics.divergence import divergence
from ctr_sbi.estimators.interface import Estimator
from ctr_sbi.estimators.neural.crowding import crowding
from ctr_sbi.simulators.draws import log_uniform

SLITS = 500
CLASSIFIED_SLITS = 30
CROWDED_SLITS = 100


def accuracy(estimator: Estimator, pixels: int, generator: torch.Generator, **setting: Any) -> list:
    exact = ctr_sbi.ExactLikelihood()
    slits = fresh_slits(SLITS if pixels <= 1000 else SLITS // 2, pixels, generator, **setting)[1]
    kl, best, efficiency = np.array(
        [divergence(exact.infer(s), estimator.infer(s)) for s in slits]
    ).T
    percentiles = (quantile_and_error(kl, 0.99), quantile_and_error(efficiency, 0.5))
    return [mean_and_error(kl), percentiles[0], mean_and_error(best, 3), percentiles[1]]


def rows(generator: torch.Generator) -> Iterator[list]:
    clasp = ctr_sbi.load("clasp")
    for pixels in (1, 10, 50, 200, 1000, 2000):
        yield ["`clasp`", pixels, "", *accuracy(clasp, pixels, generator)]
    settings: dict[str, dict[str, Any]] = {
        "sigma 0.025 %": {"sigma": 0.025},
        "sigma 0.15 %": {"sigma": 0.15},
        "sigma 0.02 to 0.2 % by pixel": {"sigma": log_uniform(generator, 200, within=(0.02, 0.2))},
        "mu 0 to 0.1": {"mu": (0, 0.1)},
        "mu 0.95 to 1": {"mu": (0.95, 1)},
    }
    for label, setting in settings.items():
        yield ["`clasp`", 200, label, *accuracy(clasp, 200, generator, **setting)]
    corner: dict[str, Any] = {"mu": (0.95, 1), "sigma": 0.02}
    yield [
        "`clasp`",
        2000,
        "mu 0.95 to 1, sigma 0.02 %",
        *accuracy(clasp, 2000, generator, **corner),
    ]
    for name in ("clasp-nle", *sys.argv[1:]):
        estimator = ctr_sbi.load(name)
        yield [f"`{estimator.name}`", 200, "", *accuracy(estimator, 200, generator)]


def crowded(generator: torch.Generator) -> Iterator[list]:
    """Slits just short of each limit of the warning about crowding, and one far beyond them."""
    exact, clasp = ctr_sbi.ExactLikelihood(), ctr_sbi.load("clasp")
    cases = [(10, (1, 1)), (50, (0.99, 1)), (250, (0.95, 1)), (500, (0, 0.02)), (400, (0.995, 1))]
    cases += [(125, (0, 0.02)), (60, (0.95, 1))]
    for pixels, mu in cases:
        row = [pixels, f"{mu[0]} to {mu[1]}"]
        for sigma in (0.05, 0.02):
            slits = fresh_slits(CROWDED_SLITS, pixels, generator, mu=mu, sigma=sigma)[1]
            kl = [divergence(exact.infer(slit), clasp.infer(slit)).kl for slit in slits]
            row.append(mean_and_error(kl, 3) + (", warns" if crowding(slits[0], (0, 1)) else ""))
        yield row


def main() -> None:
    generator = start()
    header = ["Estimator", "Pixels", "Setting", "Mean KL", "99th percentile"]
    table([*header, "Best C2ST", "Median efficiency"], rows(generator))
    methods = (ctr_sbi.ExactLikelihood(), ctr_sbi.load("clasp"))
    scores = [
        float(c2st(*(method.infer(slit).sample(1000, generator) for method in methods)))
        for slit in fresh_slits(CLASSIFIED_SLITS, 200, generator)[1]
    ]
    print(f"\nsbi's trained C2ST, clasp at 200 pixels: {mean_and_error(scores, 3)}")
    table(["Pixels", "mu", "KL, sigma 0.05 %", "KL, sigma 0.02 %"], crowded(start()))


if __name__ == "__main__":
    main()
