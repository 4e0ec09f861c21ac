"""A grid's histograms, and the likelihood that they give a slit."""

import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ctr_sbi.densities.surface import Surface
from ctr_sbi.errors import InputError
from ctr_sbi.exact.binning import ADDED_VARIANCE, noise_weights
from ctr_sbi.maps.cubes import Histogram, map_histogram
from ctr_sbi.maps.interpolation import GridAxis, joint_weights, kept_positive
from ctr_sbi.maps.manifest import read_manifest
from ctr_sbi.parameters.box import Box
from ctr_sbi.simulators.arguments import add_noise, flat_prior
from ctr_sbi.slit import Slit

_WIDEST_STEP = 0.04
_MOST_DENSITIES = 100_000_000


class Maps:
    """The histograms, and a simulator that draws from them for the fit check and the report."""

    def __init__(self, path: Path, psf_fwhm: float) -> None:
        manifest = read_manifest(path)
        self.files, self.psf_fwhm, self.mu = manifest.files, psf_fwhm, GridAxis(manifest.mu)
        self.axes = [GridAxis(values) for values in manifest.parameters.values()]
        self.box = Box({name: (v[0], v[-1]) for name, v in manifest.parameters.items()})
        self.parameter_names, self.prior = self.box.names, flat_prior(*self.box.ranges.values())
        self._by_step: dict[float, list[Histogram]] = {}

    def step(self, sigma: Tensor) -> float:
        return _WIDEST_STEP / 2 ** max(0, math.ceil(math.log2(_WIDEST_STEP / sigma.min()) - 1e-6))

    def histograms(self, sigma: Tensor) -> list[Histogram]:
        step = self.step(sigma)
        if step not in self._by_step:
            files = tqdm(self.files, "Reading the maps", leave=False, disable=None)
            self._by_step[step] = [map_histogram(file, self.psf_fwhm, step) for file in files]
        return self._by_step[step]

    def simulate(
        self, theta: Tensor, mu: Tensor, sigma: Tensor, generator: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        values = [mu, *(column[:, None].expand_as(mu) for column in theta.T)]
        node = torch.zeros(mu.shape, dtype=torch.long)
        for nodes, value in zip([self.mu, *self.axes], values, strict=True):
            # Rounding at random mixes the neighbouring maps linearly.
            rounded = (nodes.place(value) + torch.rand(mu.shape, generator=generator)).long()
            node = node * len(nodes) + rounded.clamp_max(len(nodes) - 1)
        histograms, signal = self.histograms(sigma), torch.empty(2, *mu.shape)
        for number in node.unique().tolist():
            each, here = histograms[number], node == number
            bins = torch.multinomial(
                each.mass.flatten(), int(here.sum()), True, generator=generator
            )
            signal[:, here] = torch.stack(
                [each.q[bins // len(each.u)], each.u[bins % len(each.u)]]
            ).float()
        return add_noise(
            signal, (sigma**2 - ADDED_VARIANCE * self.step(sigma) ** 2).sqrt(), generator, signal
        )


class MapSurface(Surface):
    def __init__(self, maps: Maps, slit: Slit) -> None:
        histograms, step = maps.histograms(slit.sigma), maps.step(slit.sigma)
        models = len(histograms) // len(maps.mu)
        if len(slit) * models > _MOST_DENSITIES:
            raise InputError(
                f"{len(slit)} pixels on {models} models exceed the limit. Split the slit."
            )
        self._axes = maps.axes
        self.points_a_pass = max(1, min(4096, 2_000_000 // max(len(slit), models)))
        weights = torch.stack([maps.mu.cubic(slit.mu), maps.mu.linear(slit.mu)])
        densities = torch.zeros(2, models, len(slit), dtype=torch.float64)
        for number, each in enumerate(histograms):
            node, model = divmod(number, models)
            for near in weights[:, :, node].any(0).nonzero()[:, 0].split(4096):
                pairs, noise = ((slit.q[near], each.q), (slit.u[near], each.u)), slit.sigma[near]
                q, u = (noise_weights(*pair, noise, step).clamp_min(-200).exp() for pair in pairs)
                density = ((q @ each.mass.double()) * u).sum(1)
                densities[:, model, near] += weights[:, near, node] * density
        # No map can rule out an event rarer than one of its samples, spread over all that occurs.
        area = max(each.mass.numel() for each in histograms) * step**2
        floor = 1 / (area * float(np.median([each.samples for each in histograms])))
        self._densities = kept_positive(*densities) + floor

    def at(self, theta: Tensor) -> Tensor:
        columns = list(zip(self._axes, theta.T, strict=True))
        cubic = joint_weights([nodes.cubic(x) for nodes, x in columns]) @ self._densities
        linear = joint_weights([nodes.linear(x) for nodes, x in columns]) @ self._densities
        return kept_positive(cubic, linear).log().sum(1)
