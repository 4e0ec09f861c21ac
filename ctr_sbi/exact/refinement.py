"""Correcting a posterior by importance sampling against the exact likelihood."""

import math

import torch

from ctr_sbi.errors import InputError
from ctr_sbi.exact.estimator import reference_for
from ctr_sbi.inference.density import DrawnDensity
from ctr_sbi.inference.posterior import Posterior

LOW_EFFICIENCY = 0.5


def refine(
    posterior: Posterior, draws: int = 20_000, generator: torch.Generator | None = None
) -> Posterior:
    """Reweight a posterior's draws by the exact likelihood.

    The result's `details["refine"]` holds the efficiency (effective draws for each draw, 1 for a
    perfect estimate), and the log evidence with its standard error. Without a generator the
    result is the same each time.
    """
    prior = posterior._prior
    exact = reference_for(posterior._simulator, prior)
    if exact is None:
        raise InputError(
            "Refining needs the exact likelihood, which exists only for independent CTR pixels. "
            "Leave out --refine."
        )
    likelihood = exact.likelihood(posterior.slit)
    theta = posterior.sample(draws, generator or torch.Generator().manual_seed(0))
    log_weights = likelihood._surface(theta) + prior.log_prob(theta) - posterior.log_prob(theta)
    log_weights = log_weights.nan_to_num(-math.inf, neginf=-math.inf)
    weights = log_weights.softmax(0)
    efficiency = min(1.0, 1 / float(draws * weights.square().sum()))
    log_evidence = float(log_weights.logsumexp(0)) - math.log(draws)

    density = DrawnDensity(likelihood._surface, prior, log_evidence, theta, weights)
    error = math.sqrt((1 / efficiency - 1) / draws)
    density.details = {
        "refine": {
            "efficiency": efficiency,
            "log_evidence": log_evidence,
            "log_evidence_error": error,
        }
    }
    warnings = [*likelihood.warnings, *prior.warnings]
    if efficiency < LOW_EFFICIENCY:
        warnings.append(
            f"The importance-sampling efficiency is only {efficiency:.1%}: the estimate was poor "
            "for this slit, and its correction is noisy. Use --method exact."
        )
    return Posterior(density, prior, posterior.slit, posterior._simulator, "refined", warnings)
