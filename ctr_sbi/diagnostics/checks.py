"""The checks and their thresholds.

The ranks are simulation-based calibration (Talts et al. 2018, arXiv:1804.06788), and TARP is the
test of Lemos et al. (2023, arXiv:2302.03026).

A calibration threshold is a sampling band plus an allowance. The bands are set so that a perfect
estimator crosses any one of them, in all checks and groups together, in 1 report of 100. The
allowance is the error that is accepted as harmless.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import stats

from ctr_sbi.diagnostics.groups import ALL
from ctr_sbi.diagnostics.trials import Trials

FALSE_ALARMS = 0.01
LEVELS = (0.5, 0.68, 0.9, 0.95)
# Each pair is for all slits together, and for one group of them.
ALLOWANCE = (0.01, 0.02)
MOST_KL = (0.05, 0.1)
MOST_C2ST = (0.55, 0.58)
LEAST_EFFICIENCY = (0.9, 0.8)
# Of 90 % intervals, on Suns that are not of the estimator's own model.
LEAST_COVERAGE = (0.85, 0.8)
LEAST_GAIN = 0.05
LEAST_CONTRACTION = 0.1


@dataclass(frozen=True)
class CheckResult:
    """One number against its threshold. `at_least` says that larger is better.

    For a check of coverage the number is the distance of `coverage` from `level`.
    """

    check: str
    quantity: str
    group: str
    slits: int
    value: float
    threshold: float
    at_least: bool = False
    coverage: float | None = None
    level: float | None = None

    @property
    def passed(self) -> bool:
        return self.value >= self.threshold if self.at_least else self.value <= self.threshold


def credible_levels(trials: Trials) -> dict[str, np.ndarray]:
    """For each slit, the level of the smallest region or central interval that holds the truth."""
    central = np.abs(2 * trials.ranks.T - 1)
    return {"joint region": trials.joint_rank, **dict(zip(trials.box.names, central, strict=True))}


def risk_per_test(trials: Trials, groups: int) -> float:
    parameters = len(trials.box)
    return FALSE_ALARMS / (groups * ((parameters + 1) * len(LEVELS) + parameters + 1))


def coverage_band(level: np.ndarray | float, slits: int, risk: float) -> np.ndarray:
    """The largest difference between coverage and level that sampling explains."""
    low, high = (np.array(stats.binom.interval(1 - risk, slits, level)) / slits).clip(0, 1)
    return np.maximum(level - low, high - level)


def uniformity_band(slits: int, risk: float) -> float:
    """The same for the distance of ranks from uniform, by the Dvoretzky-Kiefer-Wolfowitz bound."""
    return math.sqrt(math.log(2 / risk) / (2 * slits))


def contraction(trials: Trials) -> np.ndarray:
    """(S, D): 1 - posterior variance / prior variance."""
    return 1 - trials.draws.var(1) / trials.truth.var(0)


def mean_contractions(trials: Trials) -> dict[str, float]:
    return dict(zip(trials.box.names, contraction(trials).mean(0).tolist(), strict=True))


def unconstrained(trials: Trials) -> list[str]:
    """The parameters of interest of which the posteriors tell hardly more than the prior."""
    shrunk = mean_contractions(trials)
    return [name for name in trials.of_interest if not shrunk[name] >= LEAST_CONTRACTION]


def run_checks(
    trials: Trials, groups: dict[str, np.ndarray], other_suns: bool = False
) -> list[CheckResult]:
    """A few `other_suns` are no draws from the estimator's model, so nothing is calibrated on them.
    There it must only not be overconfident."""
    risk = risk_per_test(trials, len(groups))
    results: list[CheckResult] = []
    for group, mask in groups.items():
        results += (_held if other_suns else _calibration)(trials, group, mask, risk)
        results += _accuracy(trials, group, mask)
        results += _recovery(trials, group, mask, risk)
    return results


def _calibration(
    trials: Trials, group: str, mask: np.ndarray, risk: float
) -> Iterator[CheckResult]:
    slits, allowance = int(mask.sum()), ALLOWANCE[group != ALL]
    for name, reached in credible_levels(trials).items():
        for level in LEVELS:
            held = float(np.mean(reached[mask] <= level))
            limit = float(coverage_band(level, slits, risk)) + allowance
            yield CheckResult(
                "coverage",
                f"{name} at {level:.0%}",
                group,
                slits,
                abs(held - level),
                limit,
                False,
                held,
                level,
            )
    limit = uniformity_band(slits, risk) + allowance
    uniform = [("ranks", *pair) for pair in zip(trials.box.names, trials.ranks.T, strict=True)]
    for check, name, ranks in [*uniform, ("tarp", "joint", trials.tarp_rank)]:
        distance = float(stats.kstest(ranks[mask], "uniform", method="asymp").statistic)
        yield CheckResult(check, name, group, slits, distance, limit)


def _held(trials: Trials, group: str, mask: np.ndarray, risk: float) -> Iterator[CheckResult]:
    slits = int(mask.sum())
    least = float(stats.binom.ppf(risk, slits, LEAST_COVERAGE[group != ALL])) / slits
    for name in trials.of_interest:
        held = float(np.mean(credible_levels(trials)[name][mask] <= 0.9))
        yield CheckResult("held", f"{name} at 90%", group, slits, held, least, True)


def _accuracy(trials: Trials, group: str, mask: np.ndarray) -> Iterator[CheckResult]:
    chosen = trials.divergences[mask[: len(trials.divergences)]]
    slits, part = len(chosen), group != ALL
    if slits < 10:
        return
    kl, c2st, efficiency = chosen.T
    yield CheckResult("exact", "mean KL", group, slits, float(kl.mean()), MOST_KL[part])
    yield CheckResult("exact", "mean C2ST", group, slits, float(c2st.mean()), MOST_C2ST[part])
    median = float(np.median(efficiency))
    yield CheckResult(
        "exact", "median efficiency", group, slits, median, LEAST_EFFICIENCY[part], True
    )


def _recovery(trials: Trials, group: str, mask: np.ndarray, risk: float) -> Iterator[CheckResult]:
    gain, slits = trials.gain[mask], int(mask.sum())
    # A group may have little to learn, but must not do worse than the prior.
    noise = float(stats.t.isf(risk, slits - 1) * gain.std() / math.sqrt(slits))
    least = LEAST_GAIN if group == ALL else -noise
    yield CheckResult("recovery", "information gain", group, slits, float(gain.mean()), least, True)
    if group == ALL:
        shrunk = mean_contractions(trials)
        best, names = max(shrunk[x] for x in trials.of_interest[:2]), trials.of_interest[:2]
        yield CheckResult(
            "recovery",
            f"best contraction of {' and '.join(names)}",
            group,
            slits,
            best,
            LEAST_CONTRACTION,
            True,
        )
