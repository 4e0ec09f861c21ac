"""Our estimators as sbi's own objects, for its samplers, diagnostics and plots."""

import torch
from sbi.inference.posteriors import DirectPosterior
from sbi.inference.potentials.base_potential import BasePotential
from sbi.neural_nets.estimators import ConditionalDensityEstimator
from sbi.utils import BoxUniform
from torch import Tensor

from ctr_sbi.estimators.interface import Estimator
from ctr_sbi.observing.slit import Slit
from ctr_sbi.posterior.densities.mcmc import Potential, box_uniform
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.support.errors import InputError


def sbi_posterior(estimator: Estimator, like: Slit) -> DirectPosterior:
    """An amortized sbi posterior for slits observed as `like` was.

    Its x is q followed by u, shape (2 N,), at the mu, sigma and positions of `like`. It needs no
    padding, so `run_sbc` and `run_tarp` drop nothing. Its default x is `like` itself.

    Args:
        estimator: Any estimator.
        like: The slit whose geometry, noise and line every x shares.

    Returns:
        An sbi `DirectPosterior`.

    >>> import ctr_sbi
    >>> amortized = sbi_posterior(ctr_sbi.load("clasp"), Slit([0.3], [-0.2], [0.1], 0.05))
    >>> tuple(amortized.sample((5,), show_progress_bars=False).shape)
    (5, 2)
    """
    prior: BoxUniform = box_uniform(estimator.prior.box)
    posterior = DirectPosterior(_Conditional(estimator, like), prior)
    return posterior.set_default_x(torch.cat([like.q, like.u]).float()[None])


def sbi_potential(posterior: Posterior) -> BasePotential:
    """A posterior's log density, for sbi's MCMC, importance and rejection samplers.

    Args:
        posterior: From any estimator.

    Returns:
        An sbi potential. Its `prior` is uniform over the prior's range, and serves as a proposal.

    >>> import ctr_sbi
    >>> potential = sbi_potential(ctr_sbi.load("clasp").infer(Slit([0.3], [-0.2], [0.1], 0.05)))
    >>> tuple(potential(torch.tensor([[5.0, 0.5]])).shape)
    (1,)
    """
    return Potential.of(posterior.log_prob, posterior.prior.box)


class _Conditional(ConditionalDensityEstimator):
    def __init__(self, estimator: Estimator, like: Slit) -> None:
        # sbi reads the device off the network's parameters.
        anchor = torch.nn.Linear(1, 1, device="meta").to_empty(device="cpu").requires_grad_(False)
        parameters = torch.Size([len(estimator.parameter_names)])
        super().__init__(anchor, parameters, torch.Size([2 * len(like)]))
        self._estimator, self._like = estimator, like

    def log_prob(self, input: Tensor, condition: Tensor, **_: object) -> Tensor:
        """(draws, slits, D) and (slits, 2 N) -> (draws, slits)."""
        posteriors = self._posteriors(condition)
        if len(posteriors) == 1:
            return posteriors[0].log_prob(input)
        theta = input.expand(-1, len(posteriors), -1)
        return torch.stack([p.log_prob(theta[:, n]) for n, p in enumerate(posteriors)], 1)

    def sample(self, sample_shape: torch.Size, condition: Tensor, **_: object) -> Tensor:
        return torch.stack([p.sample(sample_shape) for p in self._posteriors(condition)], -2)

    def loss(self, input: Tensor, condition: Tensor, **_: object) -> Tensor:
        return -self.log_prob(input[None], condition)[0]

    def _posteriors(self, condition: Tensor) -> list[Posterior]:
        like = self._like
        if condition.shape[-1] != 2 * len(like):
            raise InputError(f"x must be q followed by u, {2 * len(like)} numbers a slit.")
        slits = (
            Slit(like.mu, q, u, like.sigma, like.position, psf_fwhm=like.psf_fwhm, line=like.line)
            for q, u in condition.reshape(-1, 2, len(like))
        )
        return list(self._estimator.infer_many(slits))
