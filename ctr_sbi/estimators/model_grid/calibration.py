"""The temperature by which a grid's log likelihood must be divided on a correlated slit.

The likelihood counts every pixel as news, and neighbours are not. So slits of the observed
geometry are cut from the maps themselves, and scored by the log posterior at their truths. That
is a proper score, so it has an optimum. Near it, the temperature is the least at which the
intervals hold the truth as often as they claim.

Each cut is judged by histograms of the other quadrants:
that way the noise of maps of finite area counts too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ctr_sbi.estimators.model_grid.map_likelihood import Histograms, model_weights
from ctr_sbi.posterior.parameters.prior import Prior
from ctr_sbi.stokes_maps.interpolation import kept_positive

# These give the temperature to about 7 %.
CUTS = 720
# Points that stand for the prior; doubled for each parameter beyond two.
_POINTS = 1024
# Coverage is matched on average over these levels, which is less noisy than at 90 % alone.
_LEVELS = torch.linspace(0.83, 0.97, 15)
# The temperature changes little with a slit's length, so only this many pixels are cut.
MOST_PIXELS = 512
HOTTEST = 4096.0
_TEMPERATURES = torch.logspace(0, 12, 193, 2)
# The coverage may move the temperature from the score's optimum by at most this factor.
_MOST_FROM_BEST = 1.5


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
    truths, at_truths = _even_draws(prior, generator), []
    # Made first: small results between the large temporaries would keep the heap from reusing them.
    logs = torch.empty(len(truths), count)
    shares = (each.chunk(len(quadrants)) for each in (truths, logs))
    for quadrant, theta, rows in zip(quadrants, *shares, strict=True):
        cosines, noise = (each.expand(len(theta), -1) for each in (mu, sigma.float()))
        q, u = maps.within([quadrant]).simulate(theta, cosines, noise, generator, position=position)
        others = [each for each in quadrants if each != quadrant]
        densities = torch.empty(len(theta), cubic.shape[1], len(node))
        for number in node.unique().tolist():
            here = node == number
            pixels = (x.expand_as(q)[:, here].flatten() for x in (q, u, sigma))
            found = histograms.densities(others, number, *pixels)
            densities[..., here] = found.unflatten(1, (len(theta), -1)).transpose(0, 1)
        for row, each in zip(rows, densities, strict=True):
            torch.sum(kept_positive(cubic @ each, linear @ each).log_(), 1, out=row)
        own = (
            (x.float()[:, None] @ densities)[:, 0] for x in model_weights(maps.axes, theta.double())
        )
        at_truths.append(kept_positive(*own).log_().sum(1))
    return _choose(logs, torch.cat(at_truths), prior, points, truths)


def _even_draws(prior: Prior, generator: torch.Generator) -> Tensor:
    """Spread evenly, so that the cuts' own sampling error does not pass for a lack of coverage."""
    box = prior.box
    if prior.factors:
        return prior.sample(CUTS, generator)
    unit = torch.quasirandom.SobolEngine(len(box), True, 1).draw(CUTS)
    return (box.low + unit * (box.high - box.low)).float()


def _choose(
    logs: Tensor, at_truths: Tensor, prior: Prior, points: Tensor, truths: Tensor
) -> Calibration:
    """From each cut's ln L at the points (cuts, P), and at its truth."""
    below, log_prior = (points < truths[:, None]).float(), prior.log_prob(points).float()
    excess = logs - at_truths[:, None]

    def score(temperature: float) -> float:
        """The mean log posterior at the truths, up to a constant."""
        return -float((excess / temperature + log_prior).logsumexp(1).mean())

    def coverage(temperature: float, levels: Tensor) -> float:
        """Of the parameter that is worst off."""
        ranks = ((excess / temperature + log_prior).softmax(1)[:, None] @ below)[:, 0]
        return float(((2 * ranks - 1).abs()[..., None] <= levels).float().mean((0, 2)).min())

    best, level = max(_TEMPERATURES[::4].tolist(), key=score), _LEVELS.mean()[None]
    near = [x for x in _TEMPERATURES.tolist() if 1 / _MOST_FROM_BEST <= x / best <= _MOST_FROM_BEST]
    chosen = next((x for x in near if coverage(x, _LEVELS) >= level), near[-1])
    return Calibration(chosen, coverage(1, level), coverage(chosen, level))
