"""The local classifier two-sample test (Linhart et al. 2023, arXiv:2306.03580), through sbi.

A classifier learns to tell (truth, slit) from (draw, slit). If the posterior is right it can only
say 1/2, at any slit. Slits have any length, so it sees a summary: the set-up and the posterior's
mean. Parameters are standardized by their own posterior, which lets a small classifier see a
wrong width or a shift.
"""

from typing import Self

import numpy as np
import torch
from sbi.diagnostics.lc2st import LC2ST
from sklearn.base import BaseEstimator
from sklearn.linear_model import Ridge

from ctr_sbi.diagnostics.checks import CheckResult
from ctr_sbi.diagnostics.trials import Trials

ALLOWANCE = 0.02
NULL_TRIALS = 100


class _Classifier(BaseEstimator):
    """Least squares on z, z^2 and |z|, each with a slope along every feature of the slit."""

    def __init__(self, parameters: int = 2) -> None:
        self.parameters = parameters

    def fit(self, rows: np.ndarray, labels: np.ndarray) -> Self:
        self.model_ = Ridge(alpha=10.0).fit(self._features(rows), labels)
        return self

    def predict_proba(self, rows: np.ndarray) -> np.ndarray:
        second = self.model_.predict(self._features(rows)).clip(0, 1)
        return np.stack([1 - second, second], 1)

    def _features(self, rows: np.ndarray) -> np.ndarray:
        z, slit = rows[:, : self.parameters].clip(-4, 4), rows[:, self.parameters :]
        shape = np.hstack([z, z**2 - 1, np.abs(z) - 0.8])
        slit = np.hstack([np.ones((len(rows), 1), rows.dtype), slit])
        return (shape[:, :, None] * slit[:, None]).reshape(len(rows), -1)


def local_test(trials: Trials, groups: dict[str, np.ndarray], seed: int) -> list[CheckResult]:
    """At one slit of each group, the root mean square of the classifier's distance from 1/2."""
    others = trials.draws[:, 1:]
    mean, spread = others.mean(1), others.std(1).clip(1e-9)
    summary = np.hstack([np.log(trials.setting[:, :2]), trials.setting[:, 2:], mean[:, :3]])
    summary = (summary - summary.mean(0)) / summary.std(0).clip(1e-6)
    x, truth, draws = (
        torch.as_tensor(values, dtype=torch.float32)
        for values in (
            summary,
            (trials.truth - mean) / spread,
            (trials.draws - mean[:, None]) / spread[:, None],
        )
    )
    with torch.random.fork_rng(devices=[]):
        test = LC2ST(
            truth,
            x,
            draws[:, 0],
            seed=seed,
            classifier=_Classifier,
            classifier_kwargs={"parameters": len(trials.box)},
            num_trials_null=NULL_TRIALS,
        )
        test.train_on_observed_data(verbosity=0)
        test.train_under_null_hypothesis(verbosity=0)
    observed, null = {}, []
    for group, mask in groups.items():
        # The group's most typical slit.
        members = np.flatnonzero(mask)
        probe = members[np.square(summary[mask] - summary[mask].mean(0)).sum(1).argmin()]
        observed[group] = test.get_statistic_on_observed_data(draws[probe, 1:], x[probe]) ** 0.5
        null.append(test.get_statistics_under_null_hypothesis(draws[probe, 1:], x[probe]).scores)
    limit = float(np.max(null)) ** 0.5 + ALLOWANCE
    return [
        CheckResult("classifier", "distance from 1/2", group, len(x), float(value), limit)
        for group, value in observed.items()
    ]
