"""Building blocks shared by the networks."""

import math

import torch
from torch import Tensor, nn

from ctr_sbi.posterior.parameters.box import Box

# Columns of a frequency in q and u, one in the radius, and the rate of damping with sigma^2.
_WAVES = torch.tensor(
    [[k, 1.3 * k, -0.25 * k**2] for k in (7, 14, 28)], dtype=torch.float64
).T.contiguous()


def hidden_layers(inputs: int, width: int, depth: int) -> nn.Sequential:
    layers: list[nn.Module] = []
    for index in range(depth):
        layers += [nn.Linear(width if index else inputs, width), nn.SiLU()]
    return nn.Sequential(*layers)


def perceptron(inputs: int, width: int, depth: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(*hidden_layers(inputs, width, depth), nn.Linear(width, outputs))


def silent(layer: nn.Linear) -> nn.Linear:
    """With zero weights, so that adding its branch to a trained network changes nothing yet."""
    for weights in layer.parameters():
        nn.init.zeros_(weights)
    return layer


def residual(size: int) -> nn.Sequential:
    """A branch to add to its own input. It starts silent."""
    return nn.Sequential(*hidden_layers(size, size, 1), silent(nn.Linear(size, size)))


def _waves(x: Tensor, *frequencies: float) -> list[Tensor]:
    return [wave(frequency * x) for frequency in frequencies for wave in (torch.sin, torch.cos)]


def mu_features(mu: Tensor) -> list[Tensor]:
    """The heliocentric angle resolves the disk centre, where mu itself hardly changes."""
    angle = mu.acos()
    return [3.5 * (mu - 0.5), 2.5 * (angle - 1), 3 * (-8 * angle).exp(), *_waves(angle, 4, 8)]


def pixel_features(mu: Tensor, q: Tensor, u: Tensor, sigma: Tensor, *, mirror: bool) -> Tensor:
    """(..., F) of order one. With `mirror` they are the same for u and -u.

    A facet's position angle only turns (q, u), so polar coordinates come beside the plain ones.
    Each wave is damped as the noise would damp it.
    """
    q, u = q.clamp(-20, 20), u.clamp(-20, 20)
    variance, u_squared = sigma * sigma, u * u
    radius = (q * q + u_squared + variance).sqrt()
    cosine, sine = q / radius, u / radius
    features = [
        *mu_features(mu),
        1.5 * (sigma.log() - math.log(0.06)),
        5 * q,
        8 * (u_squared + variance).sqrt() - 1.3,
        7 * radius - 1.6,
        1.5 * radius.log() + 2.4,
        1.5 * cosine,
        1.5 * (cosine * cosine - sine * sine),
    ]
    blocks = [torch.stack(features), _damped_waves(q, u, radius, variance)]
    if not mirror:
        blocks.append(torch.stack([5 * u, 1.5 * sine]))
    return torch.cat(blocks).movedim(0, -1)


def _damped_waves(q: Tensor, u: Tensor, radius: Tensor, variance: Tensor) -> Tensor:
    """(15, ...). All at once: for one slit, the cost is in the number of operations."""
    frequency, radial, decay = _WAVES.to(q).view(3, -1, *[1] * q.ndim)
    along_q, along_radius = frequency * q, radial * radius
    waves = [along_q.sin(), along_q.cos(), (frequency * u).cos()]
    waves += [along_radius.sin(), along_radius.cos()]
    damping = 1.4 * (decay * variance).exp()
    return (torch.stack(waves, 1) * damping[:, None]).flatten(0, 1)


def pixel_feature_count(*, mirror: bool) -> int:
    return pixel_features(*torch.ones(4, 1), mirror=mirror).shape[-1]


def parameter_features(box: Box, theta: Tensor) -> Tensor:
    """(..., F) of order one. The last lets a network bend at zero, as the model does in a."""
    unit = box.to_unit(theta)
    zero = box.to_unit(box.clamp(theta.new_zeros(len(box))))
    features = [3.5 * (unit - 0.5), *_waves(unit, math.pi, 2 * math.pi, 4 * math.pi)]
    return torch.cat([*features, 4 * (unit - zero).abs() - 1], -1)


def parameter_feature_count(box: Box) -> int:
    return parameter_features(box, box.low).shape[-1]


def overlapping_fours(hidden: Tensor) -> Tensor:
    """(S, N, C) -> (S, ceil(N / 2), 4 C): the input of a convolution of size 4 and stride 2."""
    padded = nn.functional.pad(hidden, (0, 0, 1, 1 + hidden.shape[1] % 2))
    pairs = padded.reshape(len(hidden), -1, 2 * hidden.shape[2])
    return torch.cat([pairs[:, :-1], pairs[:, 1:]], -1)
