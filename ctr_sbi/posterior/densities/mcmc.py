"""MCMC through sbi's slice sampler, for more parameters than a grid can hold."""

import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from sbi.inference.posteriors import MCMCPosterior
from sbi.inference.potentials.base_potential import BasePotential
from sbi.utils import BoxUniform, mcmc_transform
from torch import Tensor

from ctr_sbi.posterior.densities.density import DrawnDensity
from ctr_sbi.posterior.densities.surface import Surface
from ctr_sbi.posterior.parameters.box import Box
from ctr_sbi.posterior.parameters.prior import Prior
from ctr_sbi.support.findings import GRAVE, Finding

CHAINS = 20
WARM_UP = 100
STEPS = 250
MOST_R_HAT = 1.05
LEAST_EFFECTIVE_DRAWS = 400
_EVIDENCE_DRAWS = 20_000


def box_uniform(box: Box) -> BoxUniform:
    return BoxUniform(box.low.float(), box.high.float())


class Potential(BasePotential):
    """A log density that already holds its observation."""

    log_density: Callable[[Tensor], Tensor]

    @classmethod
    def of(cls, log_density: Callable[[Tensor], Tensor], box: Box) -> "Potential":
        potential = cls(box_uniform(box))
        potential.log_density = log_density
        # sbi's samplers insist on some x.
        return potential.bind(torch.zeros(1, 1))

    def __call__(self, theta: Tensor, track_gradients: bool | None = None) -> Tensor:
        with torch.set_grad_enabled(track_gradients is not False and torch.is_grad_enabled()):
            return self.log_density(torch.atleast_2d(theta)).float()


def run_mcmc(surface: Surface, prior: Prior) -> DrawnDensity:
    def log_density(theta: Tensor) -> Tensor:
        return surface(prior.box.clamp(theta)) + prior.log_prob(theta)

    with _own_random_streams():
        # Taking off a typical value keeps long slits precise in sbi's single precision.
        level = log_density(prior.box.sample(256, None)).max()
        potential = Potential.of(lambda theta: log_density(theta) - level, prior.box)
        sampler = MCMCPosterior(
            potential,
            potential.prior,
            mcmc_transform(potential.prior),
            method="slice_np_vectorized",
            thin=1,
            warmup_steps=WARM_UP,
            num_chains=CHAINS,
            init_strategy="resample",
            init_strategy_parameters={"num_candidate_samples": 500},
        )
        draws = sampler.sample((CHAINS * STEPS,), x=potential.x_o, show_progress_bars=False)
        log_evidence = _log_evidence(log_density, draws, prior.box)
    density = DrawnDensity(surface, prior, log_evidence, draws, torch.ones(len(draws)))
    density.chains = draws.view(CHAINS, STEPS, -1)
    r_hat, effective = convergence(density.chains)
    density.details = {"mcmc": {"r_hat": r_hat, "effective_draws": effective}}
    if not (r_hat <= MOST_R_HAT and effective >= LEAST_EFFECTIVE_DRAWS):
        density.warnings = [
            Finding(
                "mcmc-not-converged",
                GRAVE,
                f"MCMC has not converged: R-hat is {r_hat:.2f} (at most {MOST_R_HAT} is good) "
                f"with {effective:.0f} effective draws. Do not trust the intervals; train a flow.",
            )
        ]
    return density


def convergence(chains: Tensor) -> tuple[float, float]:
    """The worst split R-hat and effective sample size of (chains, steps, D) draws."""
    from arviz_stats.base import array_stats

    draws = chains.double().numpy()
    r_hat, effective = array_stats.rhat(draws, 0, 1, "split"), array_stats.ess(draws, 0, 1)
    return float(np.max(r_hat)), float(np.min(effective))


def _log_evidence(log_density: Callable[[Tensor], Tensor], draws: Tensor, box: Box) -> float:
    """By importance sampling from a widened Gaussian fitted to the draws."""
    floor = torch.diag(1e-12 * (box.high - box.low) ** 2)
    covariance = 2 * draws.double().T.cov().view(len(box), -1) + floor
    proposal = torch.distributions.MultivariateNormal(draws.double().mean(0), covariance)
    points = proposal.sample((_EVIDENCE_DRAWS,))
    log_weights = log_density(points) - proposal.log_prob(points)
    return float(log_weights.logsumexp(0)) - math.log(_EVIDENCE_DRAWS)


@contextlib.contextmanager
def _own_random_streams() -> Iterator[None]:
    """sbi draws from the global streams: seed them, and put them back afterwards."""
    numpy_state = np.random.get_state()
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        np.random.seed(0)
        try:
            yield
        finally:
            np.random.set_state(numpy_state)
