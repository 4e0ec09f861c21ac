"""The networks for independent pixels against the exact posterior."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import ctr_sbi
from benchmarks.common import fresh_slits, mean_and_error, quantile_and_error
from benchmarks.tables import Run, Table
from ctr_sbi.diagnostics.divergence import divergence
from ctr_sbi.estimators.neural.crowding import crowding
from ctr_sbi.simulators.draws import log_uniform


def accuracy(run: Run) -> Iterator[list]:
    exact, uneven = ctr_sbi.ExactLikelihood(), log_uniform(run.generator, 200, within=(0.02, 0.2))
    cases: list[tuple[str, int, str, dict[str, Any]]] = [
        *(("clasp", pixels, "", dict[str, Any]()) for pixels in (1, 10, 50, 200, 1000, 2000)),
        ("clasp", 200, "sigma 0.025 %", {"sigma": 0.025}),
        ("clasp", 200, "sigma 0.15 %", {"sigma": 0.15}),
        ("clasp", 200, "sigma 0.02 to 0.2 % by pixel", {"sigma": uneven}),
        ("clasp", 200, "mu 0 to 0.1", {"mu": (0, 0.1)}),
        ("clasp", 200, "mu 0.95 to 1", {"mu": (0.95, 1)}),
        ("clasp", 2000, "mu 0.95 to 1, sigma 0.02 %", {"mu": (0.95, 1), "sigma": 0.02}),
        ("clasp-nle", 200, "", {}),
    ]
    for name, pixels, label, setting in run.cases(cases):
        network, count = run.load(name), run.count(500 if pixels <= 1000 else 250)
        slits = fresh_slits(count, pixels, run.generator, **setting)[1]
        kl, best, efficiency = np.transpose(
            [divergence(exact.infer(slit), network.infer(slit)) for slit in slits]
        )
        errors = (mean_and_error(kl), quantile_and_error(kl, 0.99), mean_and_error(best, 3))
        yield [f"`{name}`", pixels, label, *errors, quantile_and_error(efficiency, 0.5)]


def crowded(run: Run) -> Iterator[list]:
    """Slits just short of each limit of the warning about crowding, and some beyond them."""
    exact, clasp = ctr_sbi.ExactLikelihood(), run.load("clasp")
    cases = [(10, (1, 1)), (50, (0.99, 1)), (60, (0.95, 1)), (250, (0.95, 1)), (400, (0.995, 1))]
    for pixels, mu in run.cases([*cases, (125, (0, 0.02)), (500, (0, 0.02))]):
        row = [pixels, f"{mu[0]} to {mu[1]}"]
        for sigma in (0.05, 0.02):
            slits = fresh_slits(run.count(100), pixels, run.generator, mu=mu, sigma=sigma)[1]
            kl = [divergence(exact.infer(slit), clasp.infer(slit)).kl for slit in slits]
            row.append(mean_and_error(kl, 3) + (", warns" if crowding(slits[0], (0, 1)) else ""))
        yield row


_ERRORS = ["Mean KL", "99th percentile", "Best C2ST", "Median efficiency"]
TABLES = {
    "networks": Table(["Estimator", "Pixels", "Setting", *_ERRORS], accuracy),
    "crowded": Table(["Pixels", "mu", "KL, sigma 0.05 %", "KL, sigma 0.02 %"], crowded),
}
