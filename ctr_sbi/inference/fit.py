"""Does the model describe this slit? A posterior-predictive check.

Slits are simulated from posterior draws, and a few statistics of the observed slit are set
against theirs. A tail fitted to each statistic gives a p-value below 1 / replicates; the smallest,
times their number, is the result. The slit is used twice, so the check errs towards passing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from torch import Tensor

from ctr_sbi.errors import name_rows
from ctr_sbi.inference.prediction import Prediction
from ctr_sbi.simulators import Traits
from ctr_sbi.slit import numbered

ALARM = 0.01
# Odds of 55 to 1. A sound slit reaches them far less often than once in 55.
_REVERSED = 4.0
# The fitted tails mean nothing further out.
_SMALLEST_P = 1e-12
_FEWEST_FOR_NEIGHBOURS = 8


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
        return Fit(None, warnings=[reason + "Allow code that you trust with --trust-simulator."])
    fits = [_check_slit(prediction, traits, len(predictions)) for prediction in predictions]
    names = dict.fromkeys(name for fit in fits for name in fit.checks)
    checks = {name: min(fit.checks.get(name, 1.0) for fit in fits) for name in names}
    warnings = numbered([fit.warnings for fit in fits])
    # Pixels that are correlated or too strong make that evidence meaningless.
    usable = min(checks.get(name, 1) for name in ("correlation", "amplitude")) >= ALARM
    if (sign_evidence or 0) > _REVERSED and usable:
        warnings.append(
            f"The sign of Q may be reversed: ln evidence favours the opposite one by "
            f"{sign_evidence:.1f}. If your positive Q is perpendicular to the limb, give "
            "--q-reference radial."
        )
    return Fit(min(checks.values()), checks, warnings, sign_evidence)


def _check_slit(prediction: Prediction, traits: Traits, slits: int) -> Fit:
    scores = {name: _score(values) for name, values in _statistics(prediction, traits).items()}
    replicates = prediction.values.shape[1] - 1
    tails = {name: _two_sided(score, replicates) for name, score in scores.items()}
    tails["outliers"], outliers = _outliers(prediction)
    checks = {
        name: min(max(slits * len(tails) * tail, _SMALLEST_P), 1.0) for name, tail in tails.items()
    }

    failed = [name for name, p in checks.items() if p < ALARM]
    if "correlation" in failed:
        # Correlation alone makes means and trends look significant; their advice would mislead.
        failed = [
            name for name in failed if name in ("correlation", "amplitude", "noise", "outliers")
        ]
    warnings = [
        f"Poor fit (p = {checks[name]:.1g}): "
        + _advice(name, scores.get(name, 0), outliers, prediction, traits)
        for name in failed
    ]
    return Fit(min(checks.values()), checks, warnings)


def _statistics(prediction: Prediction, traits: Traits) -> dict[str, Tensor]:
    """Each is (1 + R,), and close to Gaussian over the replicates."""
    # Capped, so that a lone spike shows as an outlier and as nothing else.
    residuals = prediction.residuals.clamp(-4, 4)
    power = prediction.values.square().sum(0)
    weight = 1 / prediction.deviation.square().sum(0)
    typical = (power[1:] * weight).mean()
    strength = (power * weight / typical).clamp_max(8)
    statistics = {
        "amplitude": strength.square().mean(1) ** 0.25,
        "q_offset": residuals[0].mean(1),
        "u_offset": residuals[1].mean(1),
    }
    if power.shape[1] >= _FEWEST_FOR_NEIGHBOURS:
        mu = prediction.slit.mu.float()
        if mu.std() > 1e-3:
            statistics["centre_to_limb"] = residuals[0] @ (mu - mu.mean())
        centred = residuals - residuals.mean(2, keepdim=True)
        product = (centred[..., 1:] * centred[..., :-1]).sum((0, 2))
        correlation = product / centred.square().sum((0, 2)).clamp_min(1e-12)
        statistics["correlation"] = correlation.clamp(-0.9999, 0.9999).atanh()
        if not traits.independent_pixels:
            # A blurred Sun hardly changes from pixel to pixel, so this sees mostly the noise.
            bends = prediction.values.diff(n=2).square() / prediction.slit.sigma[1:-1].float() ** 2
            statistics["noise"] = bends.median(2).values.sum(0).clamp_min(1e-12).log()
    return statistics


def _score(statistic: Tensor) -> float:
    return float((statistic[0] - statistic[1:].mean()) / statistic[1:].std().clamp_min(1e-12))


def _two_sided(score: float, replicates: int) -> float:
    """Student's tail by Wallace's approximation, which spares the command an import of scipy."""
    freedom = replicates - 1
    z = (8 * freedom + 1) / (8 * freedom + 3) * math.sqrt(freedom * math.log1p(score**2 / freedom))
    return math.erfc(z / math.sqrt(2))


def _outliers(prediction: Prediction) -> tuple[float, list[int]]:
    """The tail of the largest residual under a Gumbel law, and the rows that stand out."""
    distance = prediction.residuals.square().sum(0).sqrt()
    largest = distance[1:].amax(1)
    scale = (largest.std() * math.sqrt(6) / math.pi).clamp_min(1e-6)
    excess = (distance[0] - largest.mean()).double() / scale + 0.5772
    tail = -(-(-excess).exp()).expm1()
    rows = prediction.slit.rows[(tail < ALARM / 3).numpy()]
    return float(tail.min()), sorted(rows.tolist())


def _advice(
    name: str, score: float, outliers: list[int], prediction: Prediction, traits: Traits
) -> str:
    if name == "outliers":
        return f"outliers in {name_rows(outliers)}. Check them, and drop them if they are faults."
    if name == "amplitude":
        return (
            f"the amplitude is {'larger' if score > 0 else 'smaller'} than the model allows. "
            "Check the unit, the calibration and sigma; do not quote the field."
        )
    if name == "noise":
        return (
            f"the pixels scatter {'more' if score > 0 else 'less'} than sigma and the PSF allow. "
            "Check both, and the unit."
        )
    if name == "centre_to_limb":
        return "Q/I changes with mu unlike the model. Check mu and the direction of positive Q."
    if name == "correlation":
        if not traits.independent_pixels:
            return "neighbours are not correlated as modelled. Check --psf-fwhm and the positions."
        remedy = (
            "Use --checkpoint real-slit, which models structure and blur."
            if traits.exact_likelihood
            else "Keep one pixel for each correlation length."
        )
        return (
            f"neighbouring pixels are {'' if score > 0 else 'anti'}correlated, so these intervals "
            f"cannot be trusted. {remedy}"
        )
    stokes = "qu".index(name[0])
    offset = float((prediction.values[stokes, 0] - prediction.mean[stokes]).mean())
    return (
        f"{name[0].upper()}/I has an offset of about {offset:+.2f} %. Check the zero level, "
        "and the direction of positive Q (--q-reference)."
    )
