"""Correcting a posterior by importance sampling against the exact likelihood.

The method is that of Dax et al. (2023, arXiv:2210.05686).
"""

import math

import torch

from ctr_sbi.estimators.exact.exact_likelihood import reference_for
from ctr_sbi.posterior.densities.density import DrawnDensity
from ctr_sbi.posterior.posterior import Origin, Posterior
from ctr_sbi.support.environment import single_precision
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.findings import CAUTION, Finding, reworded

LOW_EFFICIENCY = 0.5


@single_precision
def refine(
    posterior: Posterior, draws: int = 20_000, generator: torch.Generator | None = None
) -> Posterior:
    """Reweight a posterior's draws by the exact likelihood.

    Args:
        posterior: From an estimator of independent CTR pixels.
        draws: How many draws to reweight.
        generator: Their source. Without one the result is the same each time.

    Returns:
        A posterior whose `details["refine"]` holds the efficiency (effective draws for each draw,
        1 for a perfect estimate), and the log evidence with its standard error.

    Raises:
        InputError: If the model has no exact likelihood.

    >>> import ctr_sbi
    >>> posterior = ctr_sbi.load("clasp").infer(ctr_sbi.Slit([0.3], [-0.2], [0.1], 0.05))
    >>> refine(posterior).details["refine"]["efficiency"] > 0.9
    True
    """
    prior = posterior.prior
    exact = reference_for(posterior.simulator, prior)
    if exact is None:
        raise InputError(
            "Refining needs the exact likelihood, which exists only for independent CTR pixels "
            "(a subclass that replaces simulate must claim it in its traits). Leave out --refine."
        )
    likelihood = exact.likelihood(posterior.slit)
    theta = posterior.sample(draws, generator or torch.Generator().manual_seed(0))
    log_weights = likelihood.surface(theta) + prior.log_prob(theta) - posterior.log_prob(theta)
    log_weights = log_weights.nan_to_num(-math.inf, neginf=-math.inf)
    weights = log_weights.softmax(0)
    efficiency = min(1.0, 1 / float(draws * weights.square().sum()))
    log_evidence = float(log_weights.logsumexp(0)) - math.log(draws)

    density = DrawnDensity(likelihood.surface, prior, log_evidence, theta, weights)
    error = math.sqrt((1 / efficiency - 1) / draws)
    figures = {"efficiency": efficiency, "log_evidence": log_evidence, "log_evidence_error": error}
    density.details = posterior.details | {"refine": figures}
    warnings = [*likelihood.warnings, *prior.warnings]
    # Reweighting cannot mend draws that missed a part of the posterior, so earlier doubts stay.
    warnings += [
        reworded(text, f"Before refining: {text}")
        for text in posterior.doubts
        if text not in warnings
    ]
    if efficiency < LOW_EFFICIENCY:
        warnings.append(
            Finding(
                "low-efficiency",
                CAUTION,
                f"The importance-sampling efficiency is only {efficiency:.1%}: the estimate was "
                "poor for this slit, and its correction is noisy. Use --method exact.",
            )
        )
    making = Origin(
        posterior.checkpoint,
        posterior.choice,
        remarks=posterior.remarks,
        left_out=posterior.left_out,
        basis=posterior.making.basis,
    )
    return Posterior(
        density,
        prior,
        posterior.slits,
        posterior.simulator,
        "refined",
        warnings,
        exact.sign_evidence,
        making,
    )
