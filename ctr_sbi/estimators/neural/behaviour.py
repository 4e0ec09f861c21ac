"""What a simulator does, as numbers that a checkpoint keeps and compares when it is loaded.

A few seeded slits settle it at once wherever the random numbers are still the same. Where they
are not, as under another torch or after a change in the order of the draws, the statistics of
many slits are compared within their sampling errors.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctr_sbi.estimators.interface import first_line
from ctr_sbi.injection.setups import Setups, distinct_lines
from ctr_sbi.observing.domain import Domain
from ctr_sbi.observing.slit import LOBES, NOISES
from ctr_sbi.posterior.parameters.box import Box
from ctr_sbi.simulators import Simulator

_FEW, _MANY, _PIXELS = 24, 768, 24
# Of the values' scatter. Rounding on another platform moves them far less.
_SAME = 2e-3
# Above this correlation between the stored and the new random parts, the draws are the same.
_SAME_DRAWS = 0.5
# Standard errors. Among a few hundred statistics, chance passes it once in 10^5 loads.
_MOST_DEVIATION = 5.5
_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37)


def record_behaviour(simulator: Simulator, box: Box, domain: Domain) -> dict[str, Any]:
    probes = [_probe(simulator, box, domain, seed) for seed in (0, 1)]
    mean, error = _statistics(simulator, box, domain)
    return {"probes": _rounded(np.stack(probes)), "mean": _rounded(mean), "error": _rounded(error)}


def behaves_as(recorded: Mapping[str, Any], simulator: Simulator, box: Box, domain: Domain) -> bool:
    stored, first = np.array(recorded["probes"], float), _probe(simulator, box, domain, 0)
    if first.shape != stored.shape[1:]:
        return False
    scale = stored.std((0, 2))[:, None] + 1e-30
    if (((first - stored[0]) / scale) ** 2).mean(1).max() < _SAME**2:
        return True
    # The difference of two seeds holds nothing but chance.
    then, now = ((a - b) / scale for a, b in (stored, (first, _probe(simulator, box, domain, 1))))
    if (then * now).sum() > _SAME_DRAWS * np.sqrt((then**2).sum() * (now**2).sum()):
        return False
    mean, error = _statistics(simulator, box, domain)
    allowed = _MOST_DEVIATION * np.hypot(error, recorded["error"]) + 1e-4 * (1 + np.abs(mean))
    return bool((np.abs(mean - recorded["mean"]) <= allowed).all())


def _unit(count: int, parameters: int) -> np.ndarray:
    """Even points of the unit cube that owe nothing to a random generator."""
    steps = np.sqrt(np.resize(_PRIMES, parameters)) * (1 + np.arange(parameters) // len(_PRIMES))
    return 0.02 + 0.96 * ((np.arange(1, count + 1)[:, None] * steps) % 1)


@torch.no_grad()
def _simulated(simulator: Simulator, box: Box, domain: Domain, count: int, seed: int) -> Tensor:
    """(lines times channels, count, pixels), with the large values of each squeezed."""
    theta = (box.low + torch.from_numpy(_unit(count, len(box))) * (box.high - box.low)).float()
    low, high = domain.mu
    mu = (low + (high - low) * torch.linspace(0.1, 0.9, _PIXELS)).expand(count, -1)
    instrument: dict[str, Any] = {f"{name}_sigma": torch.full_like(mu, 2) for name in LOBES}
    if domain.psf_fwhm and domain.pixel_scale:
        psf_fwhm = min(sum(domain.psf_fwhm) / 2, max(domain.psf_fwhm[0], 3))
        instrument |= {"psf_fwhm": psf_fwhm, "pixel_scale": sum(domain.pixel_scale) / 2}
    setups, found = Setups(mu, torch.full_like(mu, domain.sigma[0]), instrument), list[Tensor]()
    generator = torch.Generator().manual_seed(seed)
    for line in [*distinct_lines(simulator)] or (first_line(simulator),):
        channels = setups.in_line(line).channels(simulator, theta, generator)
        found += [values for name, values in sorted(channels.items()) if name not in NOISES]
    return torch.stack(found).double().nan_to_num().asinh()


def _probe(simulator: Simulator, box: Box, domain: Domain, seed: int) -> np.ndarray:
    return _simulated(simulator, box, domain, _FEW, seed)[..., 3::8].flatten(1).numpy()


def _statistics(simulator: Simulator, box: Box, domain: Domain) -> tuple[np.ndarray, np.ndarray]:
    """The means of some figures of a slit, and of their trends with each parameter; and errors."""
    values = _simulated(simulator, box, domain, _MANY, 2).numpy()
    powers = (values.mean(2) ** 2, values.var(2), np.diff(values).var(2))
    figures = [values.mean(2), values @ np.linspace(-1, 1, _PIXELS)]
    figures += [np.log(power + 0.01 * powers[2] + 1e-30) for power in powers]
    weights = 2 * _unit(_MANY, len(box)).T - 1
    stacked = np.concatenate(figures)
    centred = stacked - stacked.mean(1, keepdims=True)
    terms = np.concatenate([stacked[:, None], centred[:, None] * weights], 1).reshape(-1, _MANY)
    return terms.mean(1), terms.std(1) / np.sqrt(_MANY)


def _rounded(values: np.ndarray) -> list:
    return np.vectorize(lambda x: float(f"{x:.6g}"))(values).tolist()
