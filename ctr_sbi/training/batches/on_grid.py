"""Slits of independent pixels whose theta lies on a randomly shifted grid."""

import math

import torch
from torch import Tensor

from ctr_sbi.estimators.neural.networks.grid_npe import GridBatch, GridNPE
from ctr_sbi.estimators.neural.networks.network import Step
from ctr_sbi.posterior.parameters.box import Box
from ctr_sbi.simulators.draws import uniform
from ctr_sbi.simulators.protocol import traits_of
from ctr_sbi.training.batches.soft_labels import labelled_pixels

# Nodes of the grid that gives Z in training, by the number of parameters.
_TRAINING_GRID = {1: (128,), 2: (32, 24), 3: (12, 10, 10)}
# 0 draws theta evenly over the grid's nodes, which crowd around a = 0; 1 draws it from the prior.
_TOWARDS_PRIOR = 0.6
# A part of a slit must pick its theta from those of so many slits.
_RIVALS = 64
# Slits double in length over this share of the steps, from the shortest to the longest.
_GROWTH_SHARE, _SCORED_GROWTH_SHARE = 0.5, 0.7
_SHORTEST_SLIT, _LONGEST_SLIT, _LONGEST_SCORED_SLIT = 8, 128, 512


def grid_batch(network: GridNPE, step: Step) -> GridBatch:
    # Scored facets are those of one line.
    scored = traits_of(step.simulator).scored_facets is not None and step.line is None
    pixels = _slit_length(step, scored)
    slits = max(step.pixels // pixels, 1)
    rivals = min(slits, _RIVALS)
    grid = _shifted_grid(network.box, pixels, step.generator)
    log_prior = (-_TOWARDS_PRIOR * network.box.log_jacobian(grid)).log_softmax(0)
    truth = _spread_draws(log_prior.exp(), slits // rivals, rivals, step.generator)
    theta, scores = grid[truth.flatten()], None
    if scored:
        columns, labels, scale = labelled_pixels(step, theta, pixels)
        scores = (labels, scale)
    else:
        _, columns = step.observe(theta, pixels)
    return GridBatch(grid, log_prior, truth, columns, scores, step.polishing, step.bfloat16)


def _slit_length(step: Step, scored: bool) -> int:
    """Longer slits give a noisier gradient, which only the labels of the pixels make up for."""
    wanted = min(step.domain.pixels[1], step.pixels / 16) if scored else 0
    longest = min(max(wanted, _LONGEST_SLIT), _LONGEST_SCORED_SLIT)
    growth = min(step.progress / (_SCORED_GROWTH_SHARE if scored else _GROWTH_SHARE), 1)
    return _SHORTEST_SLIT * 2 ** round(growth * math.log2(longest / _SHORTEST_SLIT))


def _shifted_grid(box: Box, pixels: int, generator: torch.Generator) -> Tensor:
    """(nodes, D). Short slits come in greater number, and resolve less: they get fewer nodes."""
    shape = [n if pixels > _LONGEST_SLIT // 4 else n // 2 for n in _TRAINING_GRID[len(box)]]
    axes = [(torch.arange(n, device=generator.device) + uniform(generator)) / n for n in shape]
    return box.from_unit(torch.cartesian_prod(*axes).view(-1, len(shape)))


def _spread_draws(mass: Tensor, groups: int, size: int, generator: torch.Generator) -> Tensor:
    """(groups, size) indices. Each group is spread evenly, which quiets the gradient."""
    levels = (torch.arange(size, device=mass.device) + uniform(generator, groups, size)) / size
    return torch.searchsorted(mass.cumsum(0), levels).clamp_max(len(mass) - 1)
