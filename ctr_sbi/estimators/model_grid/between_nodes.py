"""The error of interpolating between a grid's nodes, measured by leaving nodes out.

Each inner model is fitted as a mixture of its two neighbours along one parameter. How far that
fit lands from the model is the error for twice the spacing. The error of an interpolation falls
with the square of the spacing, so a quarter of it is taken, and the likelihood is blurred by that.
"""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from scipy import interpolate, ndimage
from torch import Tensor

from ctr_sbi.estimators.model_grid.map_likelihood import Histograms
from ctr_sbi.posterior.densities.surface import Surface
from ctr_sbi.posterior.parameters.box import Box, Grid
from ctr_sbi.stokes_maps.interpolation import GridAxis

_HALF_SPACING = 0.25
_SHARES = torch.linspace(0, 1, 21)
# Histograms are thinned to about this many bins a side.
_MOST_BINS = 32


def interpolation_errors(
    histograms: Histograms, quadrants: Sequence[int], mu_nodes: Tensor, sigma: float
) -> list[np.ndarray]:
    """For each parameter, the error at each node in units of the spacing. 0 with two nodes."""
    maps = histograms.maps
    pixels = mu_nodes.bincount(minlength=len(maps.mu)).float()
    counts = functools.reduce(torch.add, (histograms.counts[:, each] for each in quadrants))
    counts = counts.unflatten(0, (len(maps.mu), -1))[pixels > 0]
    noisy = ndimage.gaussian_filter(counts.numpy(), sigma / histograms.step, axes=(2, 3))
    step = max(min(int(sigma / histograms.step), max(noisy.shape[2:]) // _MOST_BINS), 1)
    mass = torch.from_numpy(noisy[..., ::step, ::step].copy()).flatten(2)
    mass = mass / mass.sum(2, keepdim=True) + 1e-3 / mass.shape[2]
    mass = mass.unflatten(1, [len(axis) for axis in maps.axes])
    errors = []
    for number, axis in enumerate(maps.axes):
        if len(axis) < 3:
            errors.append(np.zeros(len(axis)))
            continue
        models = (
            mass.movedim(1 + number, 0).flatten(2, -2)
            if len(maps.axes) > 1
            else mass.movedim(1, 0)[:, :, None]
        )
        before, own, after = models[:-2], models[1:-1], models[2:]
        fits = torch.stack([(own * before.lerp(after, x).log()).sum(-1) for x in _SHARES])
        # Weighed by the likelihood, so that models which hardly differ show no error.
        weights = (pixels[pixels > 0] @ fits).softmax(0)
        missed = torch.tensordot(2 * _SHARES - 1, weights, 1).square().mean(1).sqrt()
        errors.append(_HALF_SPACING * np.pad(missed.numpy(), 1, "edge"))
    return errors


class BlurredSurface(Surface):
    """A likelihood that is blurred along each parameter, on the grid of the prior's range."""

    def __init__(
        self, sharp: Surface, box: Box, axes: Sequence[GridAxis], errors: Sequence[np.ndarray]
    ) -> None:
        grid = box.grid
        logs = sharp.on_grid(grid)
        values = (logs - logs.max()).clamp_min(-600).exp()
        for number, (axis, error) in enumerate(zip(axes, errors, strict=True)):
            place, sizes = axis.place(grid.axes[number]), axis.place(grid.edges[number]).diff()
            width = torch.from_numpy(np.interp(place, np.arange(len(axis)), error)).clamp_min(1e-6)
            kernel = (-0.5 * ((place[:, None] - place) / width[:, None]) ** 2).exp() * sizes
            kernel = kernel / kernel.sum(1, keepdim=True)
            values = torch.tensordot(kernel, values, ([1], [number])).movedim(0, number)
        self._grid, self._logs = grid, values.log() + logs.max()
        self._between = interpolate.RegularGridInterpolator(
            [each.numpy() for each in grid.axes],
            self._logs.numpy(),
            bounds_error=False,
            fill_value=None,
        )

    def at(self, theta: Tensor) -> Tensor:
        return torch.from_numpy(self._between(theta.detach().numpy()))

    def on_grid(self, grid: Grid) -> Tensor:
        return self._logs if grid is self._grid else super().on_grid(grid)
