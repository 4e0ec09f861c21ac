"""The CTR model with a log-normal field strength, as the paper suggests in a footnote."""

import math

import torch
from torch import Tensor

from ctr_sbi.simulators import Curve, hanle_polarization


class LogNormalCTR:
    """log_field is log10 of the median field in gauss, and spread its width in dex."""

    parameter_names = ("a", "log_field", "spread")
    prior = torch.distributions.Uniform(torch.tensor([-10, 0, 0.0]), torch.tensor([20, 3, 1.0]))
    symmetric_in_u = True

    def simulate(
        self, theta: Tensor, mu: Tensor, sigma: Tensor, generator: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        def uniform() -> Tensor:
            return torch.empty(mu.shape, device=mu.device).uniform_(generator=generator)

        def normal() -> Tensor:
            return torch.empty(mu.shape, device=mu.device).normal_(generator=generator)

        a, log_field, spread = theta.T[:, :, None]
        mu_n, chi_n, facing = uniform(), uniform(), -torch.ones_like(mu)
        while (hidden := facing < 0).any():  # Draw again the normals that face away.
            power = uniform() ** (1 / (1 + a.abs()))
            mu_n = torch.where(hidden, torch.where(a < 0, 1 - power, power), mu_n)
            chi_n = torch.where(hidden, 2 * math.pi * uniform(), chi_n)
            facing = mu * mu_n + ((1 - mu**2) * (1 - mu_n**2)).sqrt() * chi_n.cos()

        field = 10 ** (log_field + spread * normal())
        mu_b, chi_b = 2 * uniform() - 1, 2 * math.pi * uniform()
        anisotropy = Curve.falc().anisotropy(facing)
        q, u = hanle_polarization(mu, mu_n, chi_n, mu_b, chi_b, field, anisotropy)
        return q + sigma * normal(), u + sigma * normal()
