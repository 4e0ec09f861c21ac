"""Crowded slits: those with many pixels at one mu, where the small errors of a network add up.

The limits hold the mean KL from the exact posterior to about 0.1 nat for a network that was trained
without the pixels' scores; the shipped one stays well below.
They are lowest at the disk centre, where
the signal changes fastest with mu.
"""

import numpy as np

from ctr_sbi.observing.domain import Range
from ctr_sbi.observing.slit import Slit

_MOST_ABOVE = {0.999: 10, 0.99: 50, 0.95: 250}
_WINDOW, _MOST_IN_WINDOW = 0.1, 500
# A pixel with less noise counts for more: at 0.02 %, the error is up to four times that at 0.05 %.
_USUAL_SIGMA, _NOISE_POWER = 0.05, 1.5
# A network that was trained on less of the disk than this has seen such slits all along.
_WIDE_TRAINING = 0.5


def crowding(slit: Slit, trained_on: Range) -> str | None:
    """A phrase that says where the pixels crowd, if they do."""
    if trained_on[1] - trained_on[0] < _WIDE_TRAINING:
        return None
    mu, weight = slit.mu.numpy(), np.maximum(_USUAL_SIGMA / slit.sigma.numpy(), 1) ** _NOISE_POWER
    if mu.max() <= min(_MOST_ABOVE) and weight.sum() <= _MOST_IN_WINDOW:
        return None
    mu, weight = mu[order := mu.argsort()], weight[order]
    for least, most in _MOST_ABOVE.items():
        if weight[mu > least].sum() > most + 0.01:
            return f"{(mu > least).sum()} pixels lie near the disk centre, at mu above {least:g}"
    ends, total = np.searchsorted(mu, mu + _WINDOW), np.concatenate([[0], weight.cumsum()])
    load = total[ends] - total[:-1]
    if load.max() > _MOST_IN_WINDOW + 0.01:
        count = ends[load.argmax()] - load.argmax()
        return f"{count} pixels lie within {_WINDOW:g} of each other in mu"
    return None
