"""A neural likelihood: the normalized density of one pixel's (q, u).

    p(q, u | theta, mu, sigma) = sum_k w_k(theta) v_k(mu) N(q, u; m_k(mu), C_k(mu) + sigma^2)
                                 / sum_k w_k(theta) v_k(mu).

Each component stands for a kind of facet: theta says how common it is, and mu how it looks and
how often it is seen. Noise enters exactly, and a whole grid of theta costs two matrix products.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ctr_sbi.estimators.neural.networks import layers
from ctr_sbi.estimators.neural.networks.grid_npe import pixel_passes
from ctr_sbi.estimators.neural.networks.network import Network
from ctr_sbi.observing.slit import Slit
from ctr_sbi.posterior.densities.surface import Surface
from ctr_sbi.posterior.parameters.box import Box

# The least weight against the largest: products of three stay normal numbers.
_LOG_FLOOR = -25.0


class PixelBatch(NamedTuple):
    """The arguments of `MixtureNLE.log_prob`."""

    theta: Tensor
    mu: Tensor
    q: Tensor
    u: Tensor
    sigma: Tensor


class MixtureNLE(Network):
    """Neural likelihood estimation (Papamakarios et al. 2019, arXiv:1805.07226) of one pixel."""

    cheap = False

    def __init__(self, box: Box, *, mirror: bool, width: int, depth: int, components: int) -> None:
        super().__init__(box, mirror=mirror)
        self.theta = layers.perceptron(
            layers.parameter_feature_count(box), width, depth, components
        )
        inputs = len(layers.mu_features(torch.ones(1)))
        self.shape = layers.perceptron(inputs, width // 2, 2, 6 * components)
        self.centres = nn.Parameter(torch.randn(2, components))

    def weights(self, theta: Tensor) -> Tensor:
        """w, (..., K)."""
        return _relative(self.theta(layers.parameter_features(self.box, theta.float())))

    def components(
        self, mu: Tensor, q: Tensor, u: Tensor, sigma: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """v, and v N as a product of (..., K) and exp of (...). mu and sigma broadcast to q."""
        shape = self.shape(torch.stack(layers.mu_features(mu), -1)).unflatten(-1, (6, -1))
        mean_q, mean_u = (0.2 * (shape[..., :2, :] + self.centres)).unbind(-2)
        scale_q, scale_u = (0.04 * shape[..., 2:4, :].clamp(-6, 4).exp()).unbind(-2)
        shear, noise = 0.04 * shape[..., 4, :], sigma[..., None] ** 2
        # The Cholesky factor of C + sigma^2.
        root_q = (scale_q**2 + noise).sqrt()
        slope = scale_q * shear / root_q**2
        root_u = (scale_u**2 + noise + shear**2 * noise / root_q**2).sqrt()
        visibility = _relative(shape[..., 5, :])
        log_height = (visibility / (2 * math.pi * root_q * root_u)).log()

        z_q = (q[..., None] - mean_q) * (1 / root_q)
        along = torch.addcmul(log_height, z_q, z_q, value=-0.5)
        centre_u = torch.addcmul(mean_u / root_u, z_q, slope * root_q / root_u)
        scaled_u = u[..., None] * (1 / root_u)
        sides = [scaled_u - centre_u, scaled_u + centre_u][: 1 + self.mirror]
        logs = [torch.addcmul(along, z_u, z_u, value=-0.5) for z_u in sides]
        peak = torch.stack([log.detach().amax(-1, keepdim=True) for log in logs]).amax(0)
        first, *others = ((log - peak).clamp_min(_LOG_FLOOR).exp() for log in logs)
        return visibility, sum(others, first), peak[..., 0] - math.log(len(sides))

    def log_prob(self, theta: Tensor, mu: Tensor, q: Tensor, u: Tensor, sigma: Tensor) -> Tensor:
        """The log density of each pixel, per squared percent, for S slits that share mu and sigma.

        theta is (S, D), q and u are (S, N), and mu and sigma are (1, N).
        """
        weights = self.weights(theta)
        visibility, heights, log_scale = self.components(mu, q, u, sigma)
        ratio = (heights @ weights[:, :, None])[..., 0] / (weights @ visibility[0].T)
        return ratio.log() + log_scale

    def objective(self, batch: PixelBatch) -> Tensor:
        """-log p(q, u | theta, mu, sigma)."""
        return -self.log_prob(*batch).mean()

    def surface(self, slit: Slit) -> Surface:
        return _MixtureSurface(self, slit)


def _relative(logs: Tensor) -> Tensor:
    peak = logs.detach().amax(-1, keepdim=True)
    return (logs - peak).clamp_min(_LOG_FLOOR).exp()


class _MixtureSurface(Surface):
    points_a_pass = 2048
    _PIXELS_A_PASS = 2048

    def __init__(self, network: MixtureNLE, slit: Slit) -> None:
        self._network = network
        self._passes = pixel_passes(slit, network.device, self._PIXELS_A_PASS)
        # Kept only for a slit of one pass, so that memory does not grow with the slit.
        self._kept = [network.components(*self._passes[0])] if len(self._passes) == 1 else None

    def at(self, theta: Tensor) -> Tensor:
        weights = self._network.weights(theta.float().to(self._network.device))
        total = theta.new_zeros(len(theta))
        parts = self._kept or (self._network.components(*part) for part in self._passes)
        for visibility, heights, log_scale in parts:
            ratio = (weights @ heights.T) / (weights @ visibility.T)
            total = total + ratio.log().sum(1).cpu() + log_scale.cpu().double().sum()
        return total
