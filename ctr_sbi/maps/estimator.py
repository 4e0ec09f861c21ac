"""A grid of synthetic maps as an estimator."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ctr_sbi.errors import InputError
from ctr_sbi.exact.binning import ADDED_VARIANCE, noise_weights
from ctr_sbi.inference.box import Box
from ctr_sbi.inference.density import Density
from ctr_sbi.inference.domain import Domain
from ctr_sbi.inference.estimator import Estimator
from ctr_sbi.inference.prior import PriorChoice, choose_prior
from ctr_sbi.inference.surface import Surface
from ctr_sbi.maps.cubes import Histogram, map_histogram
from ctr_sbi.maps.interpolation import Nodes, joint_weights, kept_positive
from ctr_sbi.maps.manifest import read_manifest
from ctr_sbi.simulators.arguments import add_noise, flat_prior
from ctr_sbi.slit import Slit, psf_width

# A histogram's noise is small against the slit's only if it has many more samples.
_SAMPLES_A_PIXEL = 10
_WIDEST_STEP = 0.04
_MOST_DENSITIES = 100_000_000


class ModelGrid(Estimator):
    """The paper's method on your own maps, for a slit of independent pixels.

    Args:
        manifest: A CSV file with the columns file, mu and one for each parameter. Each file is
            a FITS cube (3, ny, nx) of line-centre I, Q and U.
        psf_fwhm: The observation's point-spread function in arcsec; 0 for no blur.
        prior: As for `ExactLikelihood`. By default flat over the grid.
    """

    method = "model-grid"

    def __init__(self, manifest: str | Path, *, psf_fwhm: Any, prior: PriorChoice = None) -> None:
        self.name = Path(manifest).name
        self.simulator = self._maps = maps = _Maps(Path(manifest), psf_width(psf_fwhm))
        self._prior = choose_prior(prior, maps.box, maps.box)
        self._prior.name = "model grid" if prior is None else "prior"
        self._domain = Domain((1, 200), (0.04, 0.2), tuple(maps.mu.values[[0, -1]].tolist()))

    def _surface(self, slit: Slit) -> Surface:
        (low, high), (least, most) = self._domain.mu, map(float, slit.mu.aminmax())
        if least < low - 1e-6 or most > high + 1e-6:
            raise InputError(
                f"The slit covers mu from {least:.4g} to {most:.4g}, outside the grid's range of "
                f"{low:g} to {high:g}. Add maps, or leave those pixels out."
            )
        return _MapSurface(self._maps, slit)

    def _cautions(self, slit: Slit, density: Density) -> list[str]:
        warnings = []
        samples = np.quantile([each.samples for each in self._maps.histograms(slit.sigma)], 0.1)
        if samples < _SAMPLES_A_PIXEL * len(slit):
            warnings.append(
                f"The maps hold too few independent samples for this slit: about {samples:.0f} "
                f"each, against {len(slit)} pixels. Their own noise moves the posterior; use "
                f"larger maps, with {_SAMPLES_A_PIXEL * len(slit)} samples or more."
            )
        for axis, (name, nodes) in enumerate(
            zip(self.parameter_names, self._maps.axes, strict=True)
        ):
            edges, mass = density.marginal(axis)
            low, middle, high = np.interp([0.16, 0.5, 0.84], [0, *mass.cumsum()], edges)
            if high - low < (spacing := nodes.spacing_at(middle)):
                warnings.append(
                    f"The posterior of {name} ({high - low:.2g} wide) is narrower than the grid's "
                    f"spacing ({spacing:.2g}), so it rests on interpolation. Add maps near "
                    f"{name} = {middle:.3g}."
                )
        return warnings


class _Maps:
    """The histograms, and a simulator that draws from them for the fit check and the report."""

    def __init__(self, path: Path, psf_fwhm: float) -> None:
        manifest = read_manifest(path)
        self.files, self.psf_fwhm, self.mu = manifest.files, psf_fwhm, Nodes(manifest.mu)
        self.axes = [Nodes(values) for values in manifest.parameters.values()]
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


class _MapSurface(Surface):
    def __init__(self, maps: _Maps, slit: Slit) -> None:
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
                q = (
                    noise_weights(slit.q[near], each.q, slit.sigma[near], step)
                    .clamp_min(-200)
                    .exp()
                )
                u = (
                    noise_weights(slit.u[near], each.u, slit.sigma[near], step)
                    .clamp_min(-200)
                    .exp()
                )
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
