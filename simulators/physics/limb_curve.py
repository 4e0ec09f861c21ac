"""The centre-to-limb curve of an unmagnetized plane-parallel atmosphere.

The Eddington-Barbier relation Q/I = (1 - mu^2) / (2 sqrt 2) J20/J00 (equation A5 of the paper)
turns it into the anisotropy that a facet shows at any viewing angle.
"""

import functools
import hashlib
import math
from importlib import resources

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

_LOOKUP_STEPS = 4096
# At the disk centre Q/I and 1 - mu^2 both vanish, and their ratio is rounding noise.
_LAST_USABLE_MU = 0.9995


class Curve:
    """Line-centre Q/I against mu, in percent, with positive Q parallel to the limb.

    The anisotropy is interpolated linearly between rows and held constant beyond them.

    Args:
        mu: Five or more values, from 0.1 or less to 0.9 or more.
        q: Q/I at each.

    Raises:
        ValueError: If the rows do not span the disk, or hold a missing value.

    >>> round(Curve.falc().largest_polarization, 2)
    0.72
    """

    def __init__(self, mu: ArrayLike, q: ArrayLike) -> None:
        mu, q = np.array(mu, dtype=float), np.array(q, dtype=float)
        _check(mu, q)
        order = np.argsort(mu)
        self.mu, self.q = mu[order], q[order]
        usable = self.mu <= _LAST_USABLE_MU
        amplitude = self.q[usable] / (1 - self.mu[usable] ** 2)
        table = np.interp(np.linspace(0, 1, _LOOKUP_STEPS + 1), self.mu[usable], amplitude)
        self.largest_polarization = float(np.abs(table).max())
        self._values = torch.from_numpy(math.sqrt(8) * table)
        self._slopes = torch.diff(self._values, append=self._values[-1:])

    @staticmethod
    @functools.cache
    def falc() -> "Curve":
        """The shipped FAL-C curve. The header of its table says how it was computed."""
        lines = (resources.files(__package__) / "falc_curve.csv").read_text("utf-8").splitlines()
        rows = [line.split(",") for line in lines if not line.startswith("#")][1:]
        return Curve(*np.array(rows, dtype=float).T)

    @functools.cached_property
    def fingerprint(self) -> str:
        return hashlib.sha256(np.stack([self.mu, self.q]).astype("<f8").tobytes()).hexdigest()[:16]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Curve) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def anisotropy(self, mu: Tensor) -> Tensor:
        """J20/J00 in percent, in the shape of mu."""
        place = mu.clamp(0, 1) * _LOOKUP_STEPS
        row = place.int().flatten()
        values = self._values.to(mu).index_select(0, row).view(mu.shape)
        slopes = self._slopes.to(mu).index_select(0, row).view(mu.shape)
        return values.addcmul_(slopes, place.frac_())


def _check(mu: np.ndarray, q: np.ndarray) -> None:
    if mu.ndim != 1 or mu.shape != q.shape or len(mu) < 5:
        raise ValueError("A curve needs mu and Q/I as two columns of equal length, 5 rows or more.")
    if not (np.isfinite(mu).all() and np.isfinite(q).all()):
        raise ValueError("The curve holds a missing or infinite value; remove that row.")
    if mu.min() < 0 or mu.max() > 1 or len(np.unique(mu)) < len(mu):
        raise ValueError("The curve's mu must lie in [0, 1], each value once.")
    if mu.min() > 0.1 or mu[mu <= _LAST_USABLE_MU].max(initial=0) < 0.9:
        raise ValueError(
            "The curve needs a row at mu <= 0.1 and one from 0.9 to 0.999: "
            "tilted facets are seen at every angle."
        )
    if not q[mu <= _LAST_USABLE_MU].any():
        raise ValueError("The curve is zero everywhere, so it predicts no polarization.")
