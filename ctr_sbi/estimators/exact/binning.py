"""Histograms whose own blur is known, so that it can be taken off the noise.

Each point is shared among 3 x 3 bins by a quadratic spline. That keeps its mean and adds a quarter
of a squared bin to its variance wherever it falls. Linear sharing adds a sixth only on average,
which is some percent wrong for the spike that a saturated field puts at zero.
"""

import math

import torch
from torch import Tensor

ADDED_VARIANCE = 0.25
MARGIN = 2
"""Bins to leave between the points and each side of the histogram."""


def spline_histogram(x: Tensor, y: Tensor, rows: int, columns: int) -> Tensor:
    """Points (S, P) in units of bins -> (S, rows, columns)."""
    (row, row_shares), (column, column_shares) = _shares(x), _shares(y)
    corner = (row * columns + column).long()
    counts = x.new_zeros(len(x), rows * columns)
    for down, row_share in enumerate(row_shares):
        for across, column_share in enumerate(column_shares):
            counts[:, down * columns + across :].scatter_add_(1, corner, row_share * column_share)
    return counts.view(-1, rows, columns)


def _shares(x: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor, Tensor]]:
    first = (x - 0.5).floor()
    rise = x - 0.5 - first
    low, high = 0.5 * (1 - rise) ** 2, 0.5 * rise**2
    return first, (low, 1 - low - high, high)


def noise_weights(values: Tensor, centres: Tensor, sigma: Tensor, step: float) -> Tensor:
    """(N, K): the log of the Gaussian that turns such a histogram into a noisy density."""
    variance = (sigma**2 - ADDED_VARIANCE * step**2)[:, None]
    return -0.5 * ((values[:, None] - centres) ** 2 / variance + torch.log(2 * math.pi * variance))
