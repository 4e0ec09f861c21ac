"""Does the model describe this slit? A posterior-predictive check.

Slits are simulated from posterior draws, and a few statistics of the observed slit are set
against theirs. A tail fitted to each statistic gives a p-value below 1 / replicates; the smallest,
times their number, is the result. The slit is used twice, so the check errs towards passing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ctr_sbi.observing.fitting import suits_shipped_network
from ctr_sbi.observing.slit import numbered
from ctr_sbi.posterior.densities.density import Density
from ctr_sbi.posterior.prediction import Prediction
from ctr_sbi.simulators import Traits
from ctr_sbi.support import advice
from ctr_sbi.support.errors import name_rows
from ctr_sbi.support.findings import CAUTION, GRAVE, Finding

ALARM = 0.01
# Odds of 55 to 1. A sound slit reaches them far less often than once in 55.
_REVERSED = 4.0
# The fitted tails mean nothing further out.
_SMALLEST_P = 1e-12
# Between these a correlated slit gets a second look.
_CERTAIN, _SUSPECT = 1e-9, 0.05
_FEWEST_FOR_NEIGHBOURS = 8
_STRETCHES, _LEAST_SPREAD = 12, 0.3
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
    return Fit(min(checks.values()), checks, warnings, sign_evidence)


def _check_slit(prediction: Prediction, traits: Traits, slits: int) -> Fit:
    """Correlated slits get few replicates, and their statistics have long tails. So a suspect
    gets a second look with many, and is cleared by a replicate that is as odd as itself.
    """
    fit = _compare(prediction, traits, slits)
    if prediction.blurred and _CERTAIN < (fit.p_value or 0) < _SUSPECT:
        return _compare(prediction.enlarged(), traits, slits)
    return fit


def _compare(prediction: Prediction, traits: Traits, slits: int) -> Fit:
    statistics = _statistics(prediction, traits)
    scores = {name: _score(values) for name, values in statistics.items()}
    replicates = prediction.values.shape[1] - 1
    tails = {name: _two_sided(score, replicates) for name, score in scores.items()}
    for name, values in statistics.items() if prediction.blurred else ():
        tails[name] = max(tails[name], _share_as_large((values - values[1:].mean()).abs()))
    tails["outliers"], outliers = _outliers(prediction)
    checks = {
        name: min(max(slits * len(tails) * tail, _SMALLEST_P), 1.0) for name, tail in tails.items()
    }

    failed = [name for name, p in checks.items() if p < ALARM]
    if "correlation" in failed:
        # Correlation alone makes means and trends look significant; their advice would mislead.
        failed = [name for name in failed if name not in ("q_offset", "u_offset", "centre_to_limb")]
    warnings: list[str] = [
        Finding(
            f"fit-{name.replace('_', '-')}",
            GRAVE,
            f"Poor fit (p = {checks[name]:.1g}): "
            + _advice(name, scores.get(name, 0), outliers, prediction, traits),
        )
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
    if prediction.blurred and power.shape[1] >= _STRETCHES:
        # Large structure moves the mean too, but differently on each stretch of the slit.
        stretches = torch.stack(
            [x.mean(2) for x in prediction.residuals.tensor_split(_STRETCHES, 2)]
        )
        offsets = stretches.mean(0) / (stretches.std(0) + _LEAST_SPREAD)
        statistics |= {"q_offset": offsets[0], "u_offset": offsets[1]}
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
    return statistics | _channel_statistics(prediction)


def _channel_statistics(prediction: Prediction) -> dict[str, Tensor]:
    """The intensity has none: the model says too little of it to be held to account."""
    statistics = {}
    for name, values in prediction.channels.items():
        if name == "b_los" and prediction.slit.b_los_sigma is not None:
            noise = prediction.slit.b_los_sigma.float()
            statistics["b_los"] = (values / noise).abs().mean(1).clamp_min(1e-6).log()
            if len(noise) >= _FEWEST_FOR_NEIGHBOURS:
                bends = (values.diff(n=2) / noise[1:-1]).abs().median(1).values
                statistics["b_los_noise"] = bends.clamp_min(1e-6).log()
        elif name != "intensity":
            statistics[f"{name}_level"] = values.mean(1)
            statistics[f"{name}_scatter"] = values.std(1, correction=0).clamp_min(1e-30).log()
    return statistics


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


def _score(statistic: Tensor) -> float:
    return float((statistic[0] - statistic[1:].mean()) / statistic[1:].std().clamp_min(1e-12))


def _share_as_large(values: Tensor) -> float:
    return float((values[1:] >= values[0]).float().mean())


def _two_sided(score: float, replicates: int) -> float:
    """Student's tail by Wallace's approximation, which spares the command an import of scipy."""
    freedom = replicates - 1
    z = (8 * freedom + 1) / (8 * freedom + 3) * math.sqrt(freedom * math.log1p(score**2 / freedom))
    return math.erfc(z / math.sqrt(2))


def _outliers(prediction: Prediction) -> tuple[float, list[int]]:
    """The tail of the largest residual under a Gumbel law, and the rows that stand out."""
    distance = prediction.residuals.square().sum(0).sqrt()
    if prediction.blurred and distance.shape[1] >= _FEWEST_FOR_NEIGHBOURS:
        # No blurred Sun changes within one pixel, so a spike shows best against its neighbours.
        bends = (prediction.values.diff(n=2) / prediction.slit.sigma[1:-1].float()).norm(dim=0)
        bends = torch.nn.functional.pad(bends / bends.mean(1, keepdim=True).clamp_min(1e-6), (1, 1))
        peaks = bends == torch.nn.functional.max_pool1d(bends, 3, 1, 1)
        # The Sun's own patches have a long tail, which the logarithm tames.
        kinds = (bends * peaks, distance.clamp_min(1e-6).log())
        tails = (_gumbel_tails(x).clamp_min(_share_as_large(x.amax(1))) for x in kinds)
        tail = 2 * torch.minimum(*tails)
    else:
        tail = _gumbel_tails(distance)
    rows = prediction.slit.rows[(tail < ALARM / 3).numpy()]
    return float(tail.min()), sorted(rows.tolist())


def _gumbel_tails(values: Tensor) -> Tensor:
    """For values (1 + R, N), the chance that a replicate's largest exceeds each of the slit's."""
    largest = values[1:].amax(1)
    scale = (largest.std() * math.sqrt(6) / math.pi).clamp_min(1e-6)
    excess = (values[0] - largest.mean()).double() / scale + 0.5772
    return -(-(-excess).exp()).expm1()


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
    if name == "b_los":
        return (
            "the Zeeman and the Hanle signals ask for different fields: B_LOS is "
            f"{'stronger' if score > 0 else 'weaker'} than they allow together. Check V's unit."
        )
    if name == "b_los_noise":
        return (
            f"B_LOS scatters {'more' if score > 0 else 'less'} than b_los_sigma and the PSF allow. "
            "Check that both are in gauss."
        )
    if name.endswith(("_level", "_scatter")):
        channel, _, what = name.rpartition("_")
        return f"the {what} of {channel} is unlike the model's. Check its unit."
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
            advice.USE_REAL_SLIT_WITH_PSF
            if traits.exact_likelihood and suits_shipped_network(prediction.slit)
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
