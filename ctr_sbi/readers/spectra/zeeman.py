"""The longitudinal field from Stokes V, in the weak-field approximation.

    V = -4.6686e-13 g lambda^2 B_LOS dI/dlambda + c I    (lambda in Å, B in gauss)

g is the effective Landé factor, and c the crosstalk from I. The source is chapter 9 of Landi
Degl'Innocenti & Landolfi (2004), Polarization in Spectral Lines.
"""

from typing import NamedTuple

import numpy as np

from ctr_sbi.simulators.physics.line import ZEEMAN_CONSTANT

# The most that noise in dI/dlambda may bias the field towards zero.
_BIAS = 0.01
_LEAST_SHARE = 0.5


class WeakFieldFit(NamedTuple):
    """For P pixels, as sums that bins can add: B_LOS is `signal` over `response`.

    Attributes:
        signal: (P,), the sum of 100 V times `weights`.
        response: (P,), that sum for a field of one gauss.
        weights: (P, S).
        model: (P, S), the fitted 100 V.
    """

    signal: np.ndarray
    response: np.ndarray
    weights: np.ndarray
    model: np.ndarray


def fit_field(
    intensity: np.ndarray, v: np.ndarray, wavelength: np.ndarray, lobes: np.ndarray, lande: float
) -> WeakFieldFit:
    """intensity and 100 V are (P, S), with the line at one place. `lobes` marks what is fitted.

    Least squares on a noisy slope is biased, since the noise is squared. So where a pixel's own
    slope is noisy, V is weighed by the slope of the slit's mean profile instead.
    """
    mean = np.nan_to_num(np.nanmean(intensity, 0))
    scaled = mean * (np.nansum(intensity, 1) / (np.isfinite(intensity) * mean).sum(1))[:, None]
    filled = np.where(np.isfinite(intensity), intensity, scaled)
    per_gauss = -100 * ZEEMAN_CONSTANT * lande * wavelength**2
    own, common = (per_gauss * _slope(x, wavelength) for x in (filled, scaled))
    # The slope's stencil passes 0.9 of a sample's variance, and a fourth difference 70 times it.
    noise = 0.9 * np.nanmedian(np.diff(filled - scaled, 4) ** 2, 1) / 70 / 0.455
    noise = noise * (lobes @ (per_gauss / np.gradient(wavelength)) ** 2)
    trust = (_BIAS * (lobes * common**2).sum(1) / noise).clip(max=1)
    guide = common + np.nan_to_num(trust, nan=1)[:, None] * (own - common)
    used = lobes & np.isfinite(v) & (scaled > 0)
    i, v = np.where(used, filled, 0), np.where(used, v, 0)
    # Photon noise sets the weights, and what is proportional to I drops out of them.
    weights = np.where(used, guide / scaled, 0)
    weights = used * (weights - ((weights * i).sum(1) / i.sum(1))[:, None])
    signal, response = (weights * v).sum(1), (weights * np.nan_to_num(own)).sum(1)
    response[used.sum(1) < _LEAST_SHARE * lobes.sum(1)] = np.nan
    zeeman = (signal / response)[:, None] * own
    crosstalk = (v - np.where(used, zeeman, 0)).sum(1) / i.sum(1)
    return WeakFieldFit(
        signal, response, weights, np.where(used, zeeman + crosstalk[:, None] * i, np.nan)
    )


def _slope(values: np.ndarray, wavelength: np.ndarray) -> np.ndarray:
    """To fourth order, since a spectrograph samples a core with few points."""
    steps = np.gradient(values, axis=1)
    steps[:, 2:-2] = (8 * (values[:, 3:-1] - values[:, 1:-3]) - values[:, 4:] + values[:, :-4]) / 12
    return steps / np.gradient(wavelength)
