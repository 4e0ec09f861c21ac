"""Building blocks shared by the networks."""

import math

import torch
from torch import Tensor, nn

from ctr_sbi.inference.box import Box


def hidden_layers(inputs: int, width: int, depth: int) -> nn.Sequential:
    layers: list[nn.Module] = []
    for index in range(depth):
        layers += [nn.Linear(width if index else inputs, width), nn.SiLU()]
    return nn.Sequential(*layers)


def perceptron(inputs: int, width: int, depth: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(*hidden_layers(inputs, width, depth), nn.Linear(width, outputs))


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
    variance = sigma * sigma
    radius = (q * q + u * u + variance).sqrt()
    cosine, sine = q / radius, u / radius
    features = [
        *mu_features(mu),
        1.5 * (sigma.log() - math.log(0.06)),
        5 * q,
        8 * (u * u + variance).sqrt() - 1.3,
        7 * radius - 1.6,
        1.5 * radius.log() + 2.4,
        1.5 * cosine,
        1.5 * (cosine * cosine - sine * sine),
    ]
    for frequency in (7, 14, 28):
        damping = 1.4 * (variance * (-0.25 * frequency**2)).exp()
        waves = [*_waves(q, frequency), (frequency * u).cos(), *_waves(radius, 1.3 * frequency)]
        features += [damping * wave for wave in waves]
    if not mirror:
        features += [5 * u, 1.5 * sine]
    return torch.stack(features).movedim(0, -1)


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
