"""A grid's histograms, and the likelihood that they give independent pixels (equation 9)."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ctr_sbi.estimators.exact.binning import MARGIN, noise_weights, spline_histogram
from ctr_sbi.injection.map_cuts import QUADRANTS, MapCuts
from ctr_sbi.observing.slit import Slit
from ctr_sbi.posterior.densities.surface import Surface
from ctr_sbi.stokes_maps.interpolation import GridAxis, joint_weights, kept_positive
from ctr_sbi.support.errors import InputError

_WIDEST_STEP = 0.04
_MOST_NUMBERS = 100_000_000
# Against the peak of a pixel's noise. Two such factors still leave a normal number.
_LEAST_LOG_WEIGHT = -25.0


def bin_width(sigma: Tensor) -> float:
    return _WIDEST_STEP / 2 ** max(0, math.ceil(math.log2(_WIDEST_STEP / sigma.min()) - 1e-6))


class Histograms:
    """Counts of q and u in each quadrant of each map, on one set of bins `step` percent wide."""

    def __init__(self, maps: MapCuts, step: float) -> None:
        self.maps, self.step = maps, step
        low, high = (end.float() / step for end in maps.stack.values.aminmax(dim=0))
        first = low.floor() - MARGIN
        shape = (high.floor() - first + MARGIN + 1).long().tolist()
        if math.prod(shape) * maps.nodes * len(QUADRANTS) > _MOST_NUMBERS:
            raise InputError(
                f"The maps' polarization reaches {step * high.maximum(-low).max():.3g} %, too wide "
                "a range for this noise. The planes must be I, Q and U in one unit, not ratios."
            )
        self.q, self.u = (step * (x + torch.arange(n)) for x, n in zip(first, shape, strict=True))
        self.counts = torch.empty(maps.nodes, len(QUADRANTS), *shape)
        for number, quadrant in np.ndindex(self.counts.shape[:2]):
            x, y = (maps.quadrant(number, quadrant).float() / step - first).T[:, None]
            self.counts[number, quadrant] = spline_histogram(x, y, *shape)[0]
        # No map can rule out an event rarer than one of its samples, spread over all that occurs.
        self._floor = 1 / (math.prod(shape) * step**2 * float(np.median(maps.samples)))

    def densities(
        self, quadrants: Sequence[int], node: int, q: Tensor, u: Tensor, sigma: Tensor
    ) -> Tensor:
        """(models, N): the density of noisy pixels at one node of mu, from some quadrants."""
        counts = self.counts.unflatten(0, (len(self.maps.mu), -1))[node, :, list(quadrants)].sum(1)
        mass = counts / counts.sum((1, 2), keepdim=True)
        size = max(_MOST_NUMBERS // 50 // mass[:, 0].numel(), 1)
        # One buffer for all passes: glibc does not reuse such blocks, and grew by half a gigabyte.
        found, buffer = torch.empty(len(mass), len(q)), torch.empty(size * mass[:, 0].numel())
        passes = (each.split(size, 1) for each in (torch.stack([q, u, sigma]).float(), found))
        for pixels, part in zip(*passes, strict=True):
            along_q, along_u = (
                noise_weights(values, centres, pixels[2], self.step)
                .clamp_min(_LEAST_LOG_WEIGHT)
                .exp()
                for values, centres in zip(pixels, (self.q, self.u), strict=False)
            )
            terms = buffer[: len(mass) * along_u.numel()].view(-1, *along_u.shape)
            part.copy_(torch.matmul(along_q, mass, out=terms).mul_(along_u).sum(2))
        return found + self._floor


def model_weights(axes: Sequence[GridAxis], theta: Tensor) -> tuple[Tensor, Tensor]:
    """Cubic and linear weights, each (T, models), that interpolate the densities."""
    columns = list(zip(axes, theta.T, strict=True))
    cubic = joint_weights([axis.cubic(x) for axis, x in columns])
    return cubic, joint_weights([axis.linear(x) for axis, x in columns])


class MapSurface(Surface):
    """The log likelihood of the paper's method, divided by a temperature."""

    def __init__(
        self, histograms: Histograms, quadrants: Sequence[int], slit: Slit, temperature: float
    ) -> None:
        maps = histograms.maps
        models = maps.nodes // len(maps.mu)
        if len(slit) * models > _MOST_NUMBERS:
            raise InputError(
                f"{len(slit)} pixels on {models} models exceed the limit. Split the slit."
            )
        self._axes, self._temperature = maps.axes, temperature
        self.points_a_pass = max(1, min(4096, 500_000 // max(len(slit), models)))
        weights = torch.stack([maps.mu.cubic(slit.mu), maps.mu.linear(slit.mu)]).float()
        densities = torch.zeros(2, models, len(slit))
        for node in weights.any(0).any(0).nonzero()[:, 0].tolist():
            near = weights[:, :, node].any(0)
            at_node = histograms.densities(
                quadrants, node, slit.q[near], slit.u[near], slit.sigma[near]
            )
            densities[:, :, near] += weights[:, None, near, node] * at_node
        self._densities = kept_positive(*densities)

    def at(self, theta: Tensor) -> Tensor:
        cubic, linear = (
            each.float() @ self._densities for each in model_weights(self._axes, theta)
        )
        return kept_positive(cubic, linear).log_().sum(1, dtype=torch.float64) / self._temperature
