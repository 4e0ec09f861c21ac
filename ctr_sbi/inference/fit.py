"""Does the model describe this slit? A posterior-predictive check.

Slits are simulated from posterior draws, and a few statistics of the observed slit are set
against theirs. A tail fitted to each statistic gives a p-value below 1 / replicates; the smallest,
times their number, is the result. The slit is used twice, so the check errs towards passing.
"""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ctr_sbi.densities.density import Density
from ctr_sbi.errors import name_rows
from ctr_sbi.observing.lattice import on_lattice
from ctr_sbi.observing.setups import Setups
from ctr_sbi.simulators import Simulator
from ctr_sbi.simulators.protocol import traits_of
from ctr_sbi.slit import Slit

ALARM = 0.01
# The fitted tails mean nothing further out.
_SMALLEST_P = 1e-12
# A budget of about 10 ms for the replicates, and the bounds on their number.
_SIMULATED_PIXELS = 60_000
_REPLICATES = (48, 400)
_MOST_PIXELS = 50_000
_FEWEST_FOR_NEIGHBOURS = 8


@dataclass(frozen=True)
class Fit:
    """The outcome of the check.

    Attributes:
        p_value: Below 0.01 the model does not describe the slit. None if nothing could be run.
        checks: The p-value of each kind of fault, allowing for how many were tried.
        warnings: What is off, and what to do.
    """

    p_value: float | None
    checks: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class Prediction:
    """A slit in spatial order beside its replicates. `values` is (q and u, 1 + R, N)."""

    def __init__(self, density: Density, simulator: Simulator, slit: Slit) -> None:
        self.slit = slit = _in_order(slit)
        count = min(max(_SIMULATED_PIXELS // len(slit), _REPLICATES[0]), _REPLICATES[1])
        generator = torch.Generator().manual_seed(0)
        with torch.no_grad():
            theta = density.sample(count, generator)
            simulated = torch.stack(_replicate(simulator, theta, slit, generator)).float()
        observed = torch.stack([slit.q, slit.u]).float().clamp(-1e4, 1e4)
        self.values = torch.cat([observed[:, None], simulated], 1)
        noise = slit.sigma.float() ** 2
        self.mean = running_mean(simulated.mean(1), slit.mu)
        spread = (simulated - self.mean[:, None]).square().mean(1) - noise
        self.deviation = (running_mean(spread, slit.mu).clamp_min(0) + noise).sqrt()
        self.residuals = (self.values - self.mean[:, None]) / self.deviation[:, None]


def check_fit(density: Density, simulator: Simulator | None, slit: Slit) -> Fit:
    if simulator is None:
        reason = "The fit was not checked: that runs the checkpoint's own simulator code. "
        return Fit(None, warnings=[reason + "Allow it with --trust-simulator if you trust it."])
    prediction = Prediction(density, simulator, slit)
    scores = {name: _score(values) for name, values in _statistics(prediction).items()}
    replicates = prediction.values.shape[1] - 1
    tails = {name: _two_sided(score, replicates) for name, score in scores.items()}
    tails["outliers"], outliers = _outliers(prediction)
    checks = {name: min(max(len(tails) * tail, _SMALLEST_P), 1.0) for name, tail in tails.items()}

    failed = [name for name, p in checks.items() if p < ALARM]
    if "correlation" in failed:
        # Correlation alone makes means and trends look significant; their advice would mislead.
        failed = [name for name in failed if name in ("correlation", "amplitude", "outliers")]
    warnings = [
        f"Poor fit (p = {checks[name]:.1g}): "
        + _advice(name, scores.get(name, 0), outliers, prediction, simulator)
        for name in failed
    ]
    return Fit(min(checks.values()), checks, warnings)


def _replicate(
    simulator: Simulator, theta: Tensor, slit: Slit, generator: torch.Generator
) -> list[Tensor]:
    """q and u, each (S, N), of simulated slits observed as this one was."""
    mu, sigma, index = slit.mu, slit.sigma, torch.arange(len(slit))
    instrument = {"psf_fwhm": slit.psf_fwhm or 0.0, "line": slit.line}
    if not traits_of(simulator).independent_pixels:
        lattice = on_lattice(slit)
        mu, sigma, index = lattice.mu, lattice.spread(sigma), lattice.index
        instrument |= {"psf_fwhm": lattice.psf_fwhm, "pixel_scale": lattice.pixel_scale}
    setups = Setups(
        mu.float().expand(len(theta), -1), sigma.float().expand(len(theta), -1), instrument
    )
    return [values[:, index] for values in setups.simulate(simulator, theta, generator)]


def _in_order(slit: Slit) -> Slit:
    """Neighbours next to each other, in the same direction however the rows were written."""
    if slit.position is not None:
        order = slit.position.argsort(stable=True)
    elif slit.mu.diff().abs().sum() <= 2.5 * (slit.mu.max() - slit.mu.min()):
        order = torch.arange(len(slit))
    else:
        order = slit.mu.argsort(stable=True)
    if slit.mu[order[0]] > slit.mu[order[-1]]:
        order = order.flip(0)
    if len(order) > _MOST_PIXELS:
        # Evenly spread runs of neighbours bound the memory.
        runs = math.ceil(len(order) / _MOST_PIXELS)
        order = order[torch.arange(len(order)) // 100 % runs == 0]
    return slit[order]


def running_mean(values: Tensor, mu: Tensor) -> Tensor:
    """A running mean over mu, which takes the replicates' own noise out of a prediction."""
    order = mu.argsort(stable=True)
    reach = len(mu) // 60
    total = torch.nn.functional.pad(values[:, order].double().cumsum(1), (1, 0))
    place = torch.arange(len(mu))
    start, stop = (place - reach).clamp_min(0), (place + reach + 1).clamp_max(len(mu))
    means = (total[:, stop] - total[:, start]) / (stop - start)
    return torch.empty_like(values).index_copy_(1, order, means.float())


def _statistics(prediction: Prediction) -> dict[str, Tensor]:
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
    name: str, score: float, outliers: list[int], prediction: Prediction, simulator: Simulator
) -> str:
    if name == "outliers":
        return f"outliers in {name_rows(outliers)}. Check them, and drop them if they are faults."
    if name == "amplitude":
        return (
            f"the amplitude is {'larger' if score > 0 else 'smaller'} than the model allows. "
            "Check the unit, the calibration and sigma; do not quote the field."
        )
    if name == "centre_to_limb":
        return "Q/I changes with mu unlike the model. Check mu and the direction of positive Q."
    if name == "correlation":
        if not traits_of(simulator).independent_pixels:
            return "neighbours are not correlated as modelled. Check --psf-fwhm and the positions."
        remedy = (
            "Use --checkpoint clasp-psf, which models structure and blur."
            if traits_of(simulator).exact_likelihood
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
