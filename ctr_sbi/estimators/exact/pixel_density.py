"""The distribution of one pixel's polarization at any mu and theta, limits included."""

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ctr_sbi.estimators.exact.binning import MARGIN, noise_weights, spline_histogram
from ctr_sbi.simulators import Curve
from ctr_sbi.simulators.arguments import prepare
from ctr_sbi.simulators.physics.facets import facet_polarization, visible_normals
from ctr_sbi.support.environment import as_tensor
from ctr_sbi.support.errors import InputError

_DENSITY_POINTS = 1 << 19
_MEAN_POINTS = 1 << 14
_NOISE_REACH = 6
_MOST_BINS = 4001


class PolarizationDensity(NamedTuple):
    """Densities over `axis` (percent): `joint`, indexed [q, u], and its marginals `q` and `u`."""

    axis: Tensor
    joint: Tensor
    q: Tensor
    u: Tensor


def polarization_density(
    mu: float, theta: Any, sigma: float = 0.0, *, step: float = 0.005, curve: Curve | None = None
) -> PolarizationDensity:
    """p(q, u | mu, theta) from quasi-random facets.

    Args:
        mu: Cosine of the heliocentric angle.
        theta: (a, b). a may be infinite, and b may be 0 or 1.
        sigma: Noise in percent; 0 gives the noise-free histogram.
        step: Width of a bin in percent.
        curve: A centre-to-limb curve in place of FAL-C.

    Returns:
        The joint density and its marginals, on bins of `step`.

    Raises:
        InputError: For a value outside its range, or more than 4001 bins a side.

    >>> density = polarization_density(0.4, (5, 0.5), sigma=0.05)
    >>> round(float(density.q.sum()) * 0.005, 3)
    1.0
    """
    curve = curve or Curve.falc()
    if not (step > 0 and (sigma == 0 or step <= sigma < math.inf)):
        raise InputError("step must be positive, and sigma either 0 or at least one step.")
    reach = math.ceil((curve.largest_polarization + _NOISE_REACH * sigma) / step) + MARGIN
    if 2 * reach + 1 > _MOST_BINS:
        raise InputError(f"That takes more than {_MOST_BINS} bins a side. Choose a larger step.")
    q, u = _facets(theta, torch.tensor([float(mu)]), curve, _DENSITY_POINTS)
    counts = spline_histogram(q / step + reach, u / step + reach, 2 * reach + 1, 2 * reach + 1)[0]
    mass = (counts + counts.flip(1)) / (2 * _DENSITY_POINTS)
    axis = step * torch.arange(-reach, reach + 1).double()
    if sigma:
        blur = noise_weights(axis, axis, torch.full_like(axis, sigma), step).exp() * step
        mass = blur @ mass @ blur.T
    return PolarizationDensity(axis, mass / step**2, mass.sum(1) / step, mass.sum(0) / step)


def mean_curve(mu: Any, theta: Any, *, curve: Curve | None = None) -> Tensor:
    """The mean Q/I in percent at each mu. The mean U/I is zero.

    Args:
        mu: One value or many.
        theta: (a, b). a may be infinite, and b may be 0 or 1.
        curve: A centre-to-limb curve in place of FAL-C.

    Returns:
        A tensor in the shape of mu.

    Raises:
        InputError: For a value outside its range.

    >>> round(float(mean_curve(0.4, (float("inf"), 0))), 2)
    -0.47
    """
    mu = as_tensor(mu, dtype=torch.float64)
    curve = curve or Curve.falc()
    means = [
        _facets(theta, part, curve, _MEAN_POINTS)[0].mean(1) for part in mu.reshape(-1).split(4)
    ]
    return torch.cat(means).view(mu.shape)


def _facets(theta: Any, mu: Tensor, curve: Curve, count: int) -> tuple[Tensor, Tensor]:
    """Noise-free q and u, each (len(mu), count)."""
    try:
        checked, mu, _ = prepare(as_tensor(theta).double()[None], mu, 0.0, ("a", "b"))
    except ValueError as error:
        raise InputError(str(error)) from None
    a, b = checked[0]
    uniform = _quasi_random(count)[:, None].expand(-1, mu.shape[1], -1)
    normal = visible_normals(uniform[0], uniform[1], a.view(1), mu.T)
    return facet_polarization(normal, uniform[2:], b, curve)


@functools.cache
def _quasi_random(count: int) -> Tensor:
    engine = torch.quasirandom.SobolEngine(5, scramble=True, seed=0)
    return engine.draw(count, dtype=torch.float64).T.contiguous()
