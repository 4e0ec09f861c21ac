"""How each posterior did against its truth, and what all of them add up to.

The truths do not come from the prior, so even an exact posterior need not hold nine in ten of
them. The checks therefore ask only that it is not clearly overconfident.
"""

import contextlib
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from ctr_sbi.diagnostics import checks
from ctr_sbi.diagnostics.checks import FALSE_ALARMS, LEVELS, CheckResult
from ctr_sbi.diagnostics.groups import ALL, bins
from ctr_sbi.diagnostics.validation.known_slits import KnownSlit
from ctr_sbi.posterior.basis import BOTH, HANLE, ZEEMAN
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.posterior.summary import NO_FIELD, is_detected
from ctr_sbi.results.view import field_column
from ctr_sbi.simulators import Line
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.findings import CAUTION, DO_NOT_QUOTE, GRAVE, USABLE, WITH_CAUTION

LEAST_COVERAGE, MOST_FALSE_DETECTIONS, MOST_REFUSED = checks.LEAST_COVERAGE[0], 0.02, 0.05
# A truth outside the interval of this level is missed by far. This share more is let pass.
FAR, FAR_ALLOWANCE = 0.995, 0.03
_FIELD_EDGES, _MOST_VALUES_OF_MU = (NO_FIELD, 0.35, 0.65), 8


class Estimate(NamedTuple):
    """In b: the median and the central 90 % interval.

    `reached` is the level of the smallest central interval that holds the truth. None can hold a
    field of zero, so there it is 0 unless a field is detected, and then 1.
    """

    median: float
    low: float
    high: float
    reached: float
    detected: bool


class Score(NamedTuple):
    """`estimates` are by the signals, and the first is the result's own. The `verdict` is None
    where the fit was not checked."""

    b: float
    mu: float
    snapshot: str
    verdict: str | None
    worries: list[str]
    estimates: dict[str, Estimate]

    @property
    def own(self) -> Estimate:
        return next(iter(self.estimates.values()))


def score(known: KnownSlit, posterior: Posterior, checked: bool) -> Score:
    b = known.slit.line.b(float(known.field.mean()))
    estimates = {posterior.signals: _estimate(posterior, b)}
    for signals in (ZEEMAN, HANLE) if posterior.signals == BOTH else ():
        with contextlib.suppress(InputError):
            estimates[signals] = _estimate(posterior.with_signals(signals), b)
    findings, verdict = (posterior.findings, posterior.verdict) if checked else ([], None)
    worries = [x.code for x in findings if x.severity in (CAUTION, GRAVE)]
    mu = round(float(known.slit.mu.mean()), 4)
    return Score(b, mu, known.snapshot, verdict, worries, estimates)


def _estimate(posterior: Posterior, b: float) -> Estimate:
    column = field_column(posterior)
    assert column is not None
    edges, mass = posterior.density.marginal(column)
    below, detected = [0, *mass.cumsum()], bool(is_detected(posterior.field_evidence))
    reached = float(detected if b < NO_FIELD else abs(2 * np.interp(b, edges, below) - 1))
    median, low, high = np.interp([0.5, 0.05, 0.95], below, edges).tolist()
    return Estimate(median, low, high, reached, detected)


def figures_of(scores: Sequence[Score], signals: str | None = None) -> dict[str, Any]:
    """The bias is the mean of the median minus the truth, in b."""
    pairs = [(x.b, x.estimates[signals] if signals else x.own) for x in scores]
    rows = [(x.reached <= 0.9, x.median - b, x.high - x.low, x.detected) for b, x in pairs]
    names = ("coverage_90", "bias", "width_90", "detected")
    return {"slits": len(rows), **dict(zip(names, np.mean(rows, 0).tolist(), strict=True))}


def groups_of(scores: Sequence[Score], line: Line) -> dict[str, dict[str, list[Score]]]:
    b, mu = np.array([(x.b, x.mu) for x in scores]).T
    gauss = [f"{line.field(x):.0f}" for x in _FIELD_EDGES]
    labels = ["no field", f"{gauss[0]} to {gauss[1]} G", f"{gauss[1]} to {gauss[2]} G"]
    index, values = np.searchsorted(_FIELD_EDGES, b, "right"), np.unique(mu)
    snapshots = np.array([x.snapshot for x in scores])
    masks = {
        "field": {x: index == n for n, x in enumerate([*labels, f"above {gauss[2]} G"])},
        "mu": {f"mu {x:.3g}": mu == x for x in values}
        if len(values) <= _MOST_VALUES_OF_MU
        else bins("mu", mu, np.unique(np.quantile(mu, [0, 1 / 3, 2 / 3, 1]))),
        "snapshot": {x or "unnamed": snapshots == x for x in dict.fromkeys(snapshots.tolist())},
    }
    return {
        kind: {
            x: [scores[n] for n in np.flatnonzero(mask).tolist()]
            for x, mask in each.items()
            if mask.any()
        }
        for kind, each in masks.items()
    }


def totals_of(scores: Sequence[Score]) -> dict[str, Any]:
    verdicts = [x.verdict for x in scores if x.verdict]
    reached = np.array([x.own.reached for x in scores])
    shared = [x for x in scores[0].estimates if all(x in each.estimates for each in scores)]
    return {
        **figures_of(scores),
        "coverage": {"b": {str(x): float(np.mean(reached <= x)) for x in LEVELS}},
        "by_signals": {signals: figures_of(scores, signals) for signals in shared},
        "slits_with_a_verdict": len(verdicts),
        "verdicts": {
            x: verdicts.count(x) / len(verdicts) for x in (USABLE, WITH_CAUTION, DO_NOT_QUOTE)
        },
        "worries": dict(Counter(code for x in scores for code in set(x.worries)).most_common()),
    }


def run_checks(scores: Sequence[Score]) -> Iterator[CheckResult]:
    yield held(scores, ALL)
    missed = [x.own.reached > FAR for x in scores]
    most = _most_by_chance(len(scores), 1 - FAR, FALSE_ALARMS) + FAR_ALLOWANCE
    yield CheckResult("far", "truths missed by far", ALL, len(scores), np.mean(missed).item(), most)
    if false := [x.own.detected for x in scores if x.b < NO_FIELD]:
        share, most = np.mean(false).item(), _most_by_chance(len(false), MOST_FALSE_DETECTIONS)
        yield CheckResult("false", "false detections", "no field", len(false), share, most)


def held(scores: Sequence[Score], group: str) -> CheckResult:
    least = 1 - _most_by_chance(len(scores), 1 - LEAST_COVERAGE)
    share = figures_of(scores)["coverage_90"]
    quantity = "90 % intervals that hold the truth"
    return CheckResult("coverage", quantity, group, len(scores), share, least - 1e-9, True)


def _most_by_chance(slits: int, share: float, risk: float = FALSE_ALARMS / 2) -> float:
    return float(stats.binom.isf(risk, slits, share)) / slits
