"""The judge's laws of the magnetic field, built on other lines than the training simulator's.

A law maps three uniform numbers and the uniform number behind the intensity to a strength in any
unit, and to the cosine and the azimuth of the field about the local vertical.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

Field = tuple[np.ndarray, np.ndarray, np.ndarray]
Law = Callable[[np.ndarray, np.ndarray], Field]


def _isotropic(strength: np.ndarray, uniform: np.ndarray) -> Field:
    return strength, 2 * uniform[0] - 1, 2 * np.pi * uniform[1]


def _from_components(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> Field:
    strength = np.sqrt(x**2 + y**2 + z**2) + 1e-12
    return strength, z / strength, np.arctan2(y, x)


def papers(uniform: np.ndarray, bright: np.ndarray) -> Field:
    return _isotropic(np.sqrt(-np.log(uniform[2])), uniform)


def log_normal(uniform: np.ndarray, bright: np.ndarray) -> Field:
    return _isotropic(np.exp(0.9 * special.ndtri(uniform[2])), uniform)


def intermittent(uniform: np.ndarray, bright: np.ndarray) -> Field:
    """A stretched exponential: a tenth of the area holds half of the flux."""
    return _isotropic((-np.log(uniform[2])) ** 1.6, uniform)


def canopy(uniform: np.ndarray, bright: np.ndarray) -> Field:
    x, y, z = special.ndtri(uniform)
    return _from_components(x, y, 0.25 * z)


def vertical(uniform: np.ndarray, bright: np.ndarray) -> Field:
    x, y, z = special.ndtri(uniform)
    return _from_components(0.3 * x, 0.3 * y, z)


def net_polarity(uniform: np.ndarray, bright: np.ndarray) -> Field:
    x, y, z = special.ndtri(uniform)
    return _from_components(x, y, z + 1.2)


def follows_intensity(uniform: np.ndarray, bright: np.ndarray) -> Field:
    return _isotropic(np.sqrt(-np.log(uniform[2])) * (0.15 + bright**2), uniform)


def power_law(uniform: np.ndarray, bright: np.ndarray) -> Field:
    return _isotropic(np.maximum(uniform[2], 1e-3) ** -0.6 - 0.7, uniform)


def one_strength(uniform: np.ndarray, bright: np.ndarray) -> Field:
    return _isotropic(np.ones_like(bright), uniform)


def network_and_canopy(uniform: np.ndarray, bright: np.ndarray) -> Field:
    """The brightest sixth holds a strong vertical field of one sign, under a weak canopy."""
    x, y, z = special.ndtri(uniform)
    return _from_components(x, y, 0.4 * z + 6 * (bright > 5 / 6))


@dataclass(frozen=True)
class OneVector:
    """An ordered field, which wavers by `disorder` radians and as much in ln of its strength."""

    cosine: float
    azimuth: float
    disorder: float

    def __call__(self, uniform: np.ndarray, bright: np.ndarray) -> Field:
        tilt, turn, size = self.disorder * special.ndtri(uniform)
        inclination = np.arccos(self.cosine) + tilt
        azimuth = self.azimuth + turn + np.pi * (np.sin(inclination) < 0)
        return np.exp(size - self.disorder**2 / 2), np.cos(inclination), azimuth

    @property
    def inclination(self) -> float:
        return float(np.degrees(np.arccos(abs(self.cosine))))


LAWS: dict[str, Law] = {
    "the paper's": papers,
    "log-normal": log_normal,
    "intermittent": intermittent,
    "a canopy": canopy,
    "mostly vertical": vertical,
    "a net polarity": net_polarity,
    "follows the intensity": follows_intensity,
}
# Nothing may be changed on account of these. They are run once, on a finished checkpoint.
SET_ASIDE: dict[str, Law] = {
    "a power law": power_law,
    "one strength everywhere": one_strength,
    "bright network under a canopy": network_and_canopy,
}


@functools.cache
def mean_strength(law: Law) -> float:
    """Over the area, so that b can be the mean field under every law."""
    if isinstance(law, OneVector):
        return 1.0
    uniform = np.random.default_rng(0).random((4, 1_000_000)).clip(1e-7, 1 - 1e-7)
    return float(law(uniform[:3], uniform[3])[0].mean())
