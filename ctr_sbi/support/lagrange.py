"""Lagrange interpolation between the nodes of a table."""

import torch
from torch import Tensor


def cubic_weights(place: Tensor, nodes: int) -> tuple[Tensor, Tensor]:
    """For fractional node numbers (T,), the first of four nodes and their weights (T, 4)."""
    first = (place.detach().floor().long() - 1).clamp(0, nodes - 4)
    return first, lagrange_weights(torch.arange(4).to(place), place - first)


def lagrange_weights(nodes: Tensor, x: Tensor) -> Tensor:
    """(T, nodes). Each weight is the product of the gaps to the nodes before it and after it."""
    gaps, pad = x[:, None] - nodes, torch.nn.functional.pad
    before = pad(gaps[:, :-1], (1, 0), value=1).cumprod(1)
    after = pad(gaps[:, 1:].flip(1), (1, 0), value=1).cumprod(1).flip(1)
    return before * after / (nodes[:, None] - nodes).fill_diagonal_(1).prod(1)
