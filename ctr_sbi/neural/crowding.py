"""Crowded slits: those with many pixels at one mu, where the small errors of a network add up.

Within the limits, the mean KL of clasp from the exact posterior is at most about 0.1 nat at a sigma
of 0.05 %. They are lowest at the disk centre, where the signal changes fastest with mu.
"""

import torch
from torch import Tensor

from ctr_sbi.observing.domain import Range

_MOST_ABOVE = {0.999: 10, 0.99: 50, 0.95: 250}
_WINDOW, _MOST_IN_WINDOW = 0.1, 500
# A network that was trained on less of the disk than this has seen such slits all along.
_WIDE_TRAINING = 0.5


def crowding(mu: Tensor, trained_on: Range) -> str | None:
    """A phrase that says where the pixels crowd, if they do."""
    if trained_on[1] - trained_on[0] < _WIDE_TRAINING:
        return None
    values = mu.numpy()
    for least, most in _MOST_ABOVE.items():
        if (count := int((values > least).sum())) > most:
            return f"{count} pixels lie near the disk centre, at mu above {least:g}"
    if len(mu) > _MOST_IN_WINDOW:
        ordered = mu.sort().values
        count = int((torch.searchsorted(ordered, ordered + _WINDOW) - torch.arange(len(mu))).max())
        if count > _MOST_IN_WINDOW:
            return f"{count} pixels lie within {_WINDOW:g} of each other in mu"
    return None
