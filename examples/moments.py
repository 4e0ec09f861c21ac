"""A new method: take each pixel as Gaussian, with the model's mean and variance at its mu."""

import torch
from torch import Tensor
from torch.distributions import Normal

from ctr_sbi import Estimator, Slit, Surface
from ctr_sbi.simulators import CTR

A, B = torch.linspace(-10, 20, 31), torch.linspace(0, 1, 21)
THETA, MU = torch.cartesian_prod(A, B), torch.linspace(0, 1, 11).repeat_interleave(500)
DRAWS = torch.stack(CTR().simulate(THETA, MU, 0, torch.Generator().manual_seed(0)))
VARIANCE, MEAN = torch.var_mean(DRAWS.unflatten(2, (11, 500)), 3)


class GaussianSurface(Surface):
    def __init__(self, slit: Slit) -> None:
        node, seen = (10 * slit.mu).round().long(), torch.stack([slit.q, slit.u])[:, None]
        law = Normal(MEAN[..., node], (VARIANCE[..., node] + slit.sigma**2).sqrt())
        self.table = law.log_prob(seen).sum((0, 2)).view(len(A), len(B))

    def at(self, theta: Tensor) -> Tensor:
        return self.table[(theta[:, 0] + 10).round().long(), (20 * theta[:, 1]).round().long()]


class Moments(Estimator):
    name = method = "moments"

    def surface(self, slit: Slit) -> Surface:
        return GaussianSurface(slit)
