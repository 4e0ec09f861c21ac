"""Simulate slits from the prior, infer each, and keep what the checks need."""

import heapq
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ctr_sbi.diagnostics.divergence import Divergence, divergence
from ctr_sbi.estimators.exact.exact_likelihood import reference_for
from ctr_sbi.estimators.interface import Estimator
from ctr_sbi.observing.lattice import on_lattice
from ctr_sbi.posterior.parameters.box import Box
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.simulators.protocol import traits_of
from ctr_sbi.support.progress import progress

DRAWS = 255
CIRCUMSTANCES = ("line", "slits", "channels", "PSF in pixels", "arcsec a pixel")
_WORST_KEPT = 4
_LOWEST_GAIN = -50.0


@dataclass(frozen=True)
class Comparison:
    kl: float
    truth: Tensor
    exact: Posterior
    estimate: Posterior


@dataclass(frozen=True)
class Trials:
    """Arrays over S slits and D parameters. Every rank is uniform on (0, 1) if calibrated."""

    box: Box
    truth: np.ndarray
    draws: np.ndarray
    """(S, DRAWS, D)."""
    setting: np.ndarray
    """(S, 3): pixel count, typical sigma and mean mu."""
    ranks: np.ndarray
    """(S, D): the share of draws below the truth."""
    joint_rank: np.ndarray
    """The share of draws more probable than the truth: the level of the region that reaches it."""
    tarp_rank: np.ndarray
    """The share of draws nearer than the truth to a random reference point."""
    gain: np.ndarray
    """ln posterior - ln prior at the truth."""
    divergences: np.ndarray
    """(E, 3) for the first E slits, with the fields of `Divergence`."""
    worst: list[Comparison]
    circumstances: dict[str, np.ndarray]
    """(S,) for each of CIRCUMSTANCES; for independent pixels only the line."""
    of_interest: Sequence[str]
    """The parameters that are no nuisances."""


def run_trials(estimator: Estimator, slits: int, compared: int, seed: int) -> Trials:
    generator = torch.Generator().manual_seed(seed)
    reference = (
        None if estimator.method == "exact" else reference_for(estimator.simulator, estimator.prior)
    )
    prior, box = estimator.prior, estimator.prior.box
    columns: dict[str, list] = defaultdict(list)
    divergences: list[Divergence] = []
    worst: list[Comparison] = []
    circumstances: list[list] = []
    pairs = progress(estimator.observations(slits, generator), "Testing", slits)
    for number, (truth, observed) in enumerate(pairs):
        posterior, slit = estimator.infer_jointly(observed), observed[0]
        draws = posterior.sample(DRAWS, generator)
        with torch.no_grad():
            log_probs = posterior.log_prob(torch.cat([truth[None], draws]))
        nearness = _distances(box, torch.cat([truth[None], draws]), generator)
        columns["truth"].append(truth.numpy().copy())
        columns["draws"].append(draws.numpy().copy())
        columns["setting"].append([len(slit), float(slit.sigma.median()), float(slit.mu.mean())])
        if estimator.domain.correlated:
            lattice = on_lattice(slit)
            instrument = [lattice.psf_fwhm / lattice.pixel_scale, lattice.pixel_scale]
            used = "channels " + ", ".join(posterior.channels)
            circumstances.append([slit.line.name, len(observed), used, *instrument])
        else:
            circumstances.append([slit.line.name])
        columns["ranks"].append(_rank(draws, truth, generator).tolist())
        columns["joint_rank"].append(float(_rank(-log_probs[1:], -log_probs[0], generator)))
        columns["tarp_rank"].append(float(_rank(nearness[1:], nearness[0], generator)))
        gain = (log_probs[0] - prior.log_prob(truth)).nan_to_num(_LOWEST_GAIN)
        columns["gain"].append(max(float(gain), _LOWEST_GAIN))
        if reference is not None and number < compared:
            exact = reference.infer(slit)
            divergences.append(divergence(exact, posterior))
            entry = Comparison(divergences[-1].kl, truth, exact, posterior)
            worst = heapq.nlargest(_WORST_KEPT, [*worst, entry], key=lambda kept: kept.kl)
    arrays = {name: np.array(values) for name, values in columns.items()}
    kinds = dict(zip(CIRCUMSTANCES, map(np.array, zip(*circumstances, strict=True)), strict=False))
    kl = np.array(divergences).reshape(-1, 3)
    traits = traits_of(estimator.simulator)
    wanted = [name for name in box.names if not traits.parameter(name).nuisance] or box.names
    return Trials(
        box, **arrays, divergences=kl, worst=worst, circumstances=kinds, of_interest=wanted
    )


def _rank(draws: Tensor, truth: Tensor, generator: torch.Generator) -> Tensor:
    """Spread evenly over its step and over ties, so that it is exactly uniform."""
    below, ties = (draws < truth).sum(0), (draws == truth).sum(0)
    return (below + (ties + 1) * torch.rand(below.shape, generator=generator)) / (len(draws) + 1)


def _distances(box: Box, points: Tensor, generator: torch.Generator) -> Tensor:
    return (box.to_unit(points) - torch.rand(len(box), generator=generator)).norm(dim=1)
