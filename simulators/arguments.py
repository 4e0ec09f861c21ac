"""Checks and conversions shared by the simulators."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Uniform

from ctr_sbi.support.environment import as_tensor


def flat_prior(*ranges: Sequence[float]) -> Distribution:
    for bounds in ranges:
        if len(bounds) != 2 or not bounds[0] < bounds[1]:
            raise ValueError(f"A prior range must be (low, high) with low < high, not {bounds}.")
    low, high = torch.tensor([[float(end) for end in bounds] for bounds in ranges]).T
    return Independent(Uniform(low, high), 1)


def prepare(
    theta: Tensor, mu: Tensor, sigma: Tensor | float, names: Sequence[str]
) -> tuple[Tensor, Tensor, Tensor]:
    """Validate, and return theta (S, D), mu (S, N) and sigma (S, N) in one working dtype."""
    if theta.ndim != 2 or theta.shape[1] != len(names):
        raise ValueError(
            f"theta must have shape (slits, {len(names)}) for ({', '.join(names)}), "
            f"not {tuple(theta.shape)}."
        )
    # Half precision cannot resolve the angles, so it is computed in single and cast back.
    theta = theta.to(torch.promote_types(theta.dtype, torch.float32))
    mu = as_tensor(mu, dtype=theta.dtype, device=theta.device)
    sigma = as_tensor(sigma, dtype=theta.dtype, device=theta.device)
    if mu.ndim not in (1, 2) or (mu.ndim == 2 and len(mu) not in (1, len(theta))):
        raise ValueError(f"mu must be (pixels,) or ({len(theta)}, pixels), not {tuple(mu.shape)}.")
    if theta.isnan().any() or ((theta[:, 1] < 0) | (theta[:, 1] > 1)).any():
        raise ValueError("theta must hold no NaN, and b = B / (B + B_H) must lie in [0, 1].")
    if not ((mu >= 0) & (mu <= 1)).all():
        raise ValueError("mu must lie in [0, 1]: it is the cosine of the heliocentric angle.")
    if not (sigma.isfinite() & (sigma >= 0)).all():
        raise ValueError("sigma must be finite and not negative; it is the noise in percent.")
    shape = (len(theta), mu.shape[-1])
    try:
        return theta, mu.expand(shape), sigma.expand(shape)
    except RuntimeError:
        raise ValueError(
            f"sigma must be a number or shaped like mu {tuple(mu.shape)}, not {tuple(sigma.shape)}."
        ) from None


def add_noise(
    signal: Tensor, sigma: Tensor, generator: torch.Generator | None, like: Tensor
) -> tuple[Tensor, Tensor]:
    """Noisy q and u from a (2, S, N) signal, in the dtype of `like` if that is a float."""
    noisy = torch.empty_like(signal).normal_(generator=generator).mul_(sigma).add_(signal)
    q, u = noisy.to(like.dtype) if like.is_floating_point() else noisy
    return q, u
