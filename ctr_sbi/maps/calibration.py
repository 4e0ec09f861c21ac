"""The temperature by which a grid's log likelihood must be divided on a correlated slit.

The likelihood counts every pixel as news, and neighbours are not. So slits of the observed
geometry are cut from the maps themselves, and the temperature is raised until their intervals
hold the truth as often as they claim. Each cut is judged by histograms of the other quadrants:
that way the noise of maps of finite area counts too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ctr_sbi.maps.interpolation import kept_positive
from ctr_sbi.maps.likelihood import Histograms, model_weights
from ctr_sbi.parameters.prior import Prior

# These give the temperature to about 7 %.
CUTS = 720
# Points that stand for the prior; doubled for each parameter beyond two.
_POINTS = 1024
# Coverage is matched on average over these levels, which is less noisy than at 90 % alone.
_LEVELS = torch.linspace(0.83, 0.97, 15)
# The temperature changes little with a slit's length, so only this many pixels are cut.
MOST_PIXELS = 512
_HOTTEST, _BISECTIONS = 4096.0, 10


class Calibration(NamedTuple):
    """The temperature, and the worst parameter's 90 % coverage on the cuts without and with it."""

    temperature: float
    uncorrected_coverage: float
    coverage: float


def calibrate(
    histograms: Histograms,
    quadrants: Sequence[int],
    prior: Prior,
    node: Tensor,
    sigma: Tensor,
    position: Tensor,
) -> Calibration:
    """For pixels at these nodes of mu, with this noise, at these places; each is (N,)."""
    maps, box, generator = histograms.maps, prior.box, torch.Generator().manual_seed(0)
    count = _POINTS * 2 ** min(max(len(box) - 2, 0), 4)
    unit = torch.quasirandom.SobolEngine(len(box), True, 0).draw(count, dtype=torch.float64)
    points = box.low + unit * (box.high - box.low)
    cubic, linear = (weights.float() for weights in model_weights(maps.axes, points))
    mu = torch.from_numpy(maps.mu.values)[node]
    truths, logs = prior.sample(CUTS, generator), []
    for quadrant, theta in zip(quadrants, truths.chunk(len(quadrants)), strict=True):
        cosines, noise = (each.expand(len(theta), -1) for each in (mu, sigma.float()))
        q, u = maps.within([quadrant]).simulate(theta, cosines, noise, generator, position=position)
        others = [each for each in quadrants if each != quadrant]
        densities = torch.empty(len(theta), cubic.shape[1], len(node))
        for number in node.unique().tolist():
            here = node == number
            pixels = (x.expand_as(q)[:, here].flatten() for x in (q, u, sigma))
            found = histograms.densities(others, number, *pixels)
            densities[..., here] = found.unflatten(1, (len(theta), -1)).transpose(0, 1)
        logs += [kept_positive(cubic @ each, linear @ each).log_().sum(1) for each in densities]
    return _match_coverage(torch.stack(logs), prior.log_prob(points).float(), points, truths)


def _match_coverage(logs: Tensor, log_prior: Tensor, points: Tensor, truths: Tensor) -> Calibration:
    below = (points < truths[:, None]).float()

    def coverage(temperature: float, levels: Tensor) -> float:
        """Of the parameter that is worst off."""
        ranks = ((logs / temperature + log_prior).softmax(1)[:, None] @ below)[:, 0]
        return float(((2 * ranks - 1).abs()[..., None] <= levels).float().mean((0, 2)).min())

    low, high, level = 1.0, _HOTTEST, _LEVELS.mean()[None]
    for _ in range(_BISECTIONS):
        middle = (low * high) ** 0.5
        low, high = (middle, high) if coverage(middle, _LEVELS) < level else (low, middle)
    return Calibration(low, coverage(1, level), coverage(low, level))
