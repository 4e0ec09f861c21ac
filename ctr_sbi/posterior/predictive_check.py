"""Does the model describe this slit? A posterior-predictive check.

Slits are simulated from posterior draws, and a few statistics of the observed slit are set
against theirs. A tail fitted to each statistic gives a p-value below 1 / replicates; the smallest,
times their number, is the result. The slit is used twice, so the check errs towards passing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch

from ctr_sbi.observing.slit import numbered
from ctr_sbi.posterior.check_advice import advice_for
from ctr_sbi.posterior.check_statistics import (
    ALARM,
    outliers_of,
    score_of,
    share_as_large,
    statistics_of,
    two_sided,
)
from ctr_sbi.posterior.densities.density import Density
from ctr_sbi.posterior.mean_u import explained_mean_u
from ctr_sbi.posterior.prediction import Prediction
from ctr_sbi.simulators import Traits
from ctr_sbi.support.findings import CAUTION, GRAVE, Finding

# Odds of 55 to 1. A sound slit reaches them far less often than once in 55.
_REVERSED = 4.0
# Where nothing states the direction of Q, odds of 7 to 1 are reason enough to ask.
_DOUBTFUL = 2.0
# The fitted tails mean nothing further out.
_SMALLEST_P = 1e-12
# Between these a correlated slit gets a second look.
_CERTAIN, _SUSPECT = 1e-9, 0.05
# Below this p the Zeeman and the Hanle signals are said to disagree.
_DISAGREEMENT, _AGREEMENT_DRAWS = 0.04, 1000


@dataclass(frozen=True)
class Fit:
    """The outcome of the check.

    Attributes:
        p_value: Below 0.01 the model does not describe the slit. None if nothing could be run.
        checks: The p-value of each kind of fault, allowing for how many were tried.
        warnings: What is off, and what to do.
        sign_evidence: ln of the evidence for the opposite sign of Q over that for the given one,
            where a likelihood is known.
    """

    p_value: float | None
    checks: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    sign_evidence: float | None = None


def check_fit(
    predictions: Sequence[Prediction], traits: Traits, sign_evidence: float | None
) -> Fit:
    """For several slits, the worst of each check, allowing for their number."""
    if not predictions:
        reason = "The fit was not checked: that needs the checkpoint's own maps or simulator code. "
        reason += "Allow code that you trust with --trust-simulator."
        return Fit(None, warnings=[Finding("fit-unchecked", CAUTION, reason)])
    fits = [_check_slit(prediction, traits, len(predictions)) for prediction in predictions]
    names = dict.fromkeys(name for fit in fits for name in fit.checks)
    checks = {name: min(fit.checks.get(name, 1.0) for fit in fits) for name in names}
    warnings = numbered([fit.warnings for fit in fits])
    # Pixels that are correlated or too strong make that evidence meaningless.
    usable = min(checks.get(name, 1) for name in ("correlation", "amplitude")) >= ALARM
    if (sign_evidence or 0) > _REVERSED and usable:
        warnings.append(
            Finding(
                "sign-reversed",
                GRAVE,
                f"The sign of Q may be reversed: ln evidence favours the opposite one by "
                f"{sign_evidence:.1f}. If your positive Q is perpendicular to the limb, give "
                "--q-reference radial.",
            )
        )
    elif (
        (sign_evidence or 0) > _DOUBTFUL
        and usable
        and not all(x.slit.q_stated for x in predictions)
    ):
        text = (
            "The data look more as if the sign of Q were reversed, and nothing stated the "
            "direction of positive Q. Give --q-reference limb or radial, whichever is true."
        )
        warnings.append(Finding("sign-unstated", CAUTION, text))
    return Fit(min(checks.values(), default=1.0), checks, warnings, sign_evidence)


def _check_slit(prediction: Prediction, traits: Traits, slits: int) -> Fit:
    """Correlated slits get few replicates, and their statistics have long tails. So a suspect
    gets a second look with many, and is cleared by a replicate that is as odd as itself.
    """
    fit = _compare(prediction, traits, slits)
    if prediction.blurred and _CERTAIN < (fit.p_value or 0) < _SUSPECT:
        return _compare(prediction.enlarged(), traits, slits)
    return fit


def _compare(prediction: Prediction, traits: Traits, slits: int) -> Fit:
    statistics = statistics_of(prediction, traits)
    if slits > 1:
        # Slits may differ in their field, so only all together are held to the joint one.
        statistics.pop("b_los", None)
    scores = {name: score_of(values) for name, values in statistics.items()}
    replicates = prediction.values.shape[1] - 1
    tails = {name: two_sided(score, replicates) for name, score in scores.items()}
    for name, values in statistics.items() if prediction.blurred else ():
        tails[name] = max(tails[name], share_as_large((values - values[1:].mean()).abs()))
    outliers: list[int] = []
    if not prediction.slit.v_alone:
        tails["outliers"], outliers = outliers_of(prediction)
    checks = {
        name: min(max(slits * len(tails) * tail, _SMALLEST_P), 1.0) for name, tail in tails.items()
    }

    mean_u = None
    if "u_offset" in checks:
        too_rare = checks["u_offset"] < ALARM
        mean_u = explained_mean_u(prediction, float(statistics["u_offset"][0]), failed=too_rare)
        if mean_u and too_rare:
            del checks["u_offset"]

    failed = [name for name, p in checks.items() if p < ALARM]
    if "correlation" in failed:
        # Correlation alone makes means and trends look significant; their advice would mislead.
        failed = [name for name in failed if name not in ("q_offset", "u_offset", "centre_to_limb")]
    warnings: list[str] = [
        Finding(
            f"fit-{name.replace('_', '-')}",
            # True 3D Suns may hide stronger loops than the model's, and their field still holds.
            CAUTION if name == "b_los_outer" and scores[name] > 0 else GRAVE,
            f"Poor fit (p = {checks[name]:.1g}): "
            + advice_for(name, scores.get(name, 0), outliers, prediction, traits),
        )
        for name in failed
    ]
    warnings += [mean_u] if mean_u else []
    return Fit(min(checks.values(), default=1.0), checks, warnings)


def with_agreement(fit: Fit, joint: Density, hanle: Density) -> Fit:
    """Adds whether the posterior with V lies where that of Q and U alone expects it.

    p is the share of that posterior which is less probable than a draw of the joint one, on
    average. For a sound slit it falls below x at most 2 x of the time, and mostly far less often.
    """
    generator = torch.Generator().manual_seed(0)
    own, other = (hanle.log_prob(x.sample(_AGREEMENT_DRAWS, generator)) for x in (hanle, joint))
    rank = torch.searchsorted(own.sort().values, other).double().mean()
    p_value = (float(rank) + 0.5) / (_AGREEMENT_DRAWS + 1)
    warnings = list(fit.warnings)
    if p_value < _DISAGREEMENT:
        text = (
            f"The Zeeman and the Hanle signals ask for different fields (p = {p_value:.1g}). Check "
            "the units of V and of Q and U. The two may also form at different heights."
        )
        warnings.append(Finding("zeeman-hanle", GRAVE if p_value < ALARM else CAUTION, text))
    checks = fit.checks | {"zeeman_hanle": p_value}
    return replace(fit, p_value=min(checks.values()), checks=checks, warnings=warnings)
