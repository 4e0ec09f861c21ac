"""A posterior under another prior than the flat one that its network was trained with.

The draws are weighted by the ratio of the priors, which is importance sampling.
"""

import contextlib
import functools
import math

import numpy as np
import torch
from torch import Tensor

from ctr_sbi.posterior.densities.by_geometry import Geometries, GivenGeometry
from ctr_sbi.posterior.densities.density import Density, smoothed_plane
from ctr_sbi.posterior.parameters.prior import Prior
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.findings import CAUTION, GRAVE, Finding

DRAWS = 100_000
# Effective draws. Below the first the intervals are rough. Below the second the prior lies so far
# in the posterior's tail that the network's density there is not to be trusted.
_FEW, _TOO_FEW = 1000, 100
_BINS = 128


class ReweightedDensity(Density):
    def __init__(self, trained: Density, prior: Prior) -> None:
        self._trained, self._prior, self.sign_evidence = trained, prior, trained.sign_evidence
        draws = trained.sample(DRAWS, torch.Generator().manual_seed(0))
        log_weights = prior.log_prob(draws).double()
        kept = log_weights.isfinite()
        if kept.sum() < 2:
            raise InputError(
                f"Hardly any of {DRAWS} draws lies within this prior: the data contradict it, or "
                "it is too narrow. Widen it."
            )
        self._draws, self._weights = draws[kept], log_weights[kept].softmax(0)
        self._log_mean = float(log_weights.logsumexp(0)) - math.log(DRAWS)
        self._effective = effective = 1 / float(self._weights.square().sum())
        self.details = {"reweighting": {"draws": DRAWS, "effective_draws": effective}}
        if effective < _FEW:
            text = (
                f"Few draws remain under this prior: {effective:.0f} effective ones of {DRAWS}. "
                "The data contradict it or it is very narrow, so the intervals are rough. Widen it."
            )
            self.warnings = [Finding("few-draws", GRAVE if effective < _TOO_FEW else CAUTION, text)]

    def log_prob(self, theta: Tensor) -> Tensor:
        return self._trained.log_prob(theta) + self._prior.log_prob(theta) - self._log_mean

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self._draws[torch.multinomial(self._weights, count, True, generator=generator)]

    def geometries(self) -> Geometries | None:
        return self._geometries

    @functools.cached_property
    def _geometries(self) -> Geometries | None:
        """A geometry that this prior rules out is left out. The inclination stays as it was."""
        if (trained := self._trained.geometries()) is None:
            return None
        weighed = {}
        for name, (probability, density) in trained.each.items():
            with contextlib.suppress(InputError):
                own = ReweightedDensity(density, self._prior)
                weighed[name] = (probability * math.exp(own._log_mean), own)
        total = sum(weight for weight, _ in weighed.values())
        each = {name: GivenGeometry(x / total, own) for name, (x, own) in weighed.items()}
        return trained._replace(each=each)

    def marginal(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        mass, edges = np.histogram(self._draws[:, axis].double(), _BINS, weights=self._weights)
        return edges, mass / mass.sum()

    def plane(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        draws, weights = self._draws[:, :2].double().numpy(), self._weights.numpy()
        return smoothed_plane(draws, weights, self._effective)
