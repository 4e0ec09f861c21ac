"""A grid of synthetic maps as an estimator, as Stepan et al. (2018) propose for 3D models."""

import copy
import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctr_sbi.estimators.admission import combinable
from ctr_sbi.estimators.inference import evidence_for_reversal
from ctr_sbi.estimators.interface import Estimator
from ctr_sbi.estimators.model_grid.between_nodes import BlurredSurface, interpolation_errors
from ctr_sbi.estimators.model_grid.calibration import (
    CUTS,
    HOTTEST,
    MOST_PIXELS,
    Calibration,
    calibrate,
)
from ctr_sbi.estimators.model_grid.map_likelihood import Histograms, MapSurface, bin_width
from ctr_sbi.injection.map_cuts import FAR_APART, QUADRANTS, MapCuts, least_positions
from ctr_sbi.injection.setups import Setups, draw_pixel_count, draw_setups
from ctr_sbi.observing.domain import Domain
from ctr_sbi.observing.slit import Slit, join
from ctr_sbi.posterior.densities.density import Density
from ctr_sbi.posterior.densities.surface import Surface
from ctr_sbi.posterior.parameters.box import MOST_GRID_PARAMETERS, Box
from ctr_sbi.posterior.parameters.prior import PriorChoice, choose_prior
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.simulators.physics.line import LINES
from ctr_sbi.support.environment import single_precision
from ctr_sbi.support.errors import InputError, name_pixels
from ctr_sbi.support.findings import GRAVE, Finding

# A histogram's noise is small against the slit's only if it has many more samples.
_SAMPLES_A_PIXEL = 10
# In mu: how far a pixel may lie beyond the last maps, and the widest gap that is interpolated well.
_BEYOND, _WIDEST_GAP = 0.02, 0.25
# Each geometry is calibrated anew, so a report gives each this many slits.
_SLITS_A_GEOMETRY = 100
# Four sampling errors of the cuts below 0.9.
_LEAST_COVERAGE = 0.855


class ModelGrid(Estimator):
    """The paper's method on your own maps, calibrated for the correlated pixels of a real slit.

    Args:
        manifest: A CSV file with the columns file, mu and one for each parameter. Each file is a
            FITS cube of line-centre I, Q and U, or of their spectra.
        psf_fwhm: The observation's point-spread function in arcsec; 0 for no blur. By default
            each slit's own.
        prior: As for `ExactLikelihood`. By default flat over the grid.
        calibrated: False gives the uncorrected posterior of independent pixels.
        half_width: Of the window in cubes of spectra, in Å. By default that of the slits.

    Raises:
        InputError: If the manifest is faulty. The maps are read with the first slit.
    """

    method = "model-grid"
    most_slits = 1000

    @single_precision
    def __init__(
        self,
        manifest: str | Path,
        *,
        psf_fwhm: Any = None,
        prior: PriorChoice = None,
        calibrated: bool = True,
        half_width: Any = None,
    ) -> None:
        self.name, self._psf_given, self._calibrated = (
            Path(manifest).name,
            psf_fwhm is not None,
            calibrated,
        )
        self._manifest, self._quadrants = Path(manifest).expanduser().absolute(), QUADRANTS
        self._use(MapCuts(self._manifest, 0 if psf_fwhm is None else psf_fwhm, None, half_width))
        self._half_width = self._maps.half_width
        box = Box(self._maps.ranges)
        self.prior = choose_prior(prior, box, box)
        self.prior.name = "model grid" if prior is None else "prior"

    def _use(self, maps: MapCuts) -> None:
        maps.quadrants = QUADRANTS
        self.simulator = self._maps = maps
        self.domain = Domain(
            (32, 400), (0.04, 0.15), maps.traits.mu, (maps.psf_fwhm,) * 2, (0.8, 1.6)
        )
        self._histograms: dict[float, Histograms] = {}
        self._calibrations: dict[bytes, tuple[Calibration, list[np.ndarray]]] = {}
        vars(self).pop("_in_lines", None)

    def infer_jointly(self, slits: Iterable[Slit], *, mcmc: bool = False) -> Posterior:
        slits, maps = combinable(slits), self._maps
        widths = {round(slit.psf_fwhm, 5) for slit in slits if slit.psf_fwhm is not None}
        widths |= {round(maps.psf_fwhm, 5)} if self._psf_given else set()
        if len(widths) != 1:
            stated = f"the widths {' and '.join(f'{x:g}' for x in sorted(widths))} conflict"
            raise InputError(
                f"The grid and the slit need one PSF, but {stated if widths else 'none is given'}. "
                "Give it with --psf-fwhm ARCSEC (psf_fwhm=), or 0 for no blur."
            )
        width, line = widths.pop(), slits[0].line
        core = self._half_width or _core_of(slits)
        if (width, core) != (round(maps.psf_fwhm, 5), maps.half_width) or not line.same_transition(
            maps.line
        ):
            self._use(MapCuts(self._manifest, width, line, core))
        return super().infer_jointly(slits, mcmc=mcmc)

    def surface(self, slit: Slit) -> Surface:
        if not self._calibrated:
            return MapSurface(self._binned(slit), self._quadrants, slit, 1)
        calibration, errors = self._corrections(slit)
        sharp = MapSurface(self._binned(slit), self._quadrants, slit, calibration.temperature)
        if len(errors) > MOST_GRID_PARAMETERS or not any(each.any() for each in errors):
            return sharp
        return BlurredSurface(sharp, self.prior.box, self._maps.axes, errors)

    def density(self, slit: Slit, mcmc: bool) -> Density:
        density = super().density(slit, mcmc)
        if self._calibrated:
            figures = self.calibration(slit)._asdict() | {"cuts": CUTS}
            density.details = {**density.details, "calibration": figures}
            density.warnings = [*density.warnings, *_calibration_warnings(self.calibration(slit))]
        return density

    def joint_density(self, slits: Sequence[Slit]) -> Density:
        return self.several_slits(slits, False)

    def several_slits(self, slits: Sequence[Slit], mcmc: bool) -> Density:
        # An order of their own, so that the order of the files never matters.
        slits = sorted(
            slits, key=lambda slit: (len(slit), float(slit.mu.mean()), float(slit.q.sum()))
        )
        whole, places = join(slits), [_places(slit) for slit in slits]
        starts = np.cumsum([0, *(float(each.max()) + FAR_APART for each in places)])
        whole.position = torch.cat([each + x for each, x in zip(places, starts, strict=False)])
        return self.density(whole, mcmc)

    def calibration(self, slit: Slit) -> Calibration:
        """Computed once for each geometry. Noise that differs by a tenth counts as the same."""
        return self._corrections(slit)[0]

    def _corrections(self, slit: Slit) -> tuple[Calibration, list[np.ndarray]]:
        places, order = _places(slit).sort()
        # The middle of a very long slit, with its neighbours still side by side.
        kept = slice(max((len(slit) - MOST_PIXELS) // 2, 0), (len(slit) + MOST_PIXELS) // 2)
        spread = order[torch.linspace(0, len(slit) - 1, len(order[kept])).round().long()]
        node = self._maps.mu.place(slit.mu[spread]).round().long()
        noise = 1.1 ** (slit.sigma.square().mean().log() / 2 / np.log(1.1)).round()
        sigma = noise.clamp_min(self._binned(slit).step).expand(len(node))
        key = torch.cat([node, sigma, places[kept].round(decimals=2)]).numpy().tobytes()
        key += self.prior.box.corners.numpy().tobytes()
        if key not in self._calibrations:
            geometry = (node, sigma, places[kept])
            binned, quadrants = self._binned(slit), self._quadrants
            self._calibrations[key] = (
                calibrate(binned, quadrants, self.prior, *geometry),
                interpolation_errors(binned, quadrants, node, float(sigma[0])),
            )
        return self._calibrations[key]

    def sign_evidence(self, slit: Slit, density: Density) -> float | None:
        return evidence_for_reversal(self, slit)

    def for_report(self) -> "ModelGrid":
        if not self._psf_given:
            raise InputError("A report on a grid needs the blur: give --psf-fwhm (psf_fwhm=).")
        tested = copy.copy(self)
        vars(tested).update(_quadrants=QUADRANTS[:-1], _calibrations={})
        tested.simulator = self._maps.held_out()
        return tested

    def observations(
        self, count: int, generator: torch.Generator
    ) -> Iterator[tuple[Tensor, list[Slit]]]:
        assert self.simulator is not None
        for truths in self.prior.sample(count, generator).split(_SLITS_A_GEOMETRY):
            one = draw_setups(self.domain, 1, draw_pixel_count(self.domain, generator), generator)
            mu, sigma = (column.expand(len(truths), -1) for column in (one.mu, one.sigma))
            setups = Setups(mu, sigma, one.instrument)
            slits = setups.slits(self.simulator, truths, generator)
            yield from ((truth, [slit]) for truth, slit in zip(truths, slits, strict=True))

    def cautions(self, slit: Slit, density: Density) -> list[str]:
        warnings, nodes = [], self._maps.mu.values
        samples = np.quantile(self._maps.samples, 0.1)
        news = len(slit) / density.details.get("calibration", {}).get("temperature", 1)
        if samples < _SAMPLES_A_PIXEL * news:
            warnings.append(
                f"The maps hold too few independent samples for this slit: about {samples:.0f} "
                f"each, against its {news:.0f}. Their own noise moves the posterior; use larger "
                f"maps, with {_SAMPLES_A_PIXEL * news:.0f} samples or more."
            )
        for low, high in itertools.pairwise(nodes):
            if (
                high - low > _WIDEST_GAP + 1e-6
                and ((slit.mu > low + _BEYOND) & (slit.mu < high - _BEYOND)).any()
            ):
                warnings.append(
                    f"The grid is too coarse in mu: pixels between {low:g} and {high:g} rest on a "
                    f"long interpolation. Add maps there, at most {_WIDEST_GAP:g} apart."
                )
        for axis, (name, values) in enumerate(
            zip(self.parameter_names, self._maps.axes, strict=True)
        ):
            edges, mass = density.marginal(axis)
            low, middle, high = np.interp([0.16, 0.5, 0.84], [0, *mass.cumsum()], edges)
            if high - low < (spacing := values.spacing_at(middle)):
                warnings.append(
                    f"The posterior of {name} ({high - low:.2g} wide) is narrower than the grid's "
                    f"spacing ({spacing:.2g}), so it rests on interpolation. Add maps near "
                    f"{name} = {middle:.3g}."
                )
        return warnings

    def assumptions_about(self, slit: Slit) -> list[str]:
        if not self._calibrated:
            return [
                "The posterior is uncorrected: it is too narrow if neighbouring pixels are alike."
            ]
        if self._maps.stack.steps.isnan().any():
            return [
                "The maps state no pixel scale, so the slit's pixels were taken as independent."
            ]
        if slit.position is not None:
            return []
        taken = "independent" if len(slit.mu.unique()) < len(slit) else "those of a radial slit"
        return [f"Without positions, the pixels were taken as {taken}. Give --pixel-scale ARCSEC."]

    def usable_pixels(self, slit: Slit) -> tuple[Slit, list[str]]:
        low, high = self.domain.mu
        reached = (slit.mu >= low - _BEYOND) & (slit.mu <= high + _BEYOND)
        if reached.all():
            return slit, []
        message = (
            f"{name_pixels(int((~reached).sum()))} lie outside the grid's range of mu, {low:g} to "
            f"{high:g}, and were left out. Add maps that reach them."
        )
        if not reached.any():
            raise InputError(message)
        return slit[reached], [message]

    def _binned(self, slit: Slit) -> Histograms:
        step = bin_width(slit.sigma)
        if step not in self._histograms:
            self._histograms[step] = Histograms(self._maps, step)
        return self._histograms[step]


def _core_of(slits: Sequence[Slit]) -> float | None:
    """The half-width that they were averaged over, unless it is the line's usual one."""
    if len(widths := {slit.reduction.half_width for slit in slits} - {None}) > 1:
        raise InputError(
            "The slits were averaged over cores of different widths. Extract them alike."
        )
    known = LINES.get(slits[0].line.name)
    return next((x for x in widths if not known or x != known.half_width), None)


def _calibration_warnings(found: Calibration) -> list[str]:
    if found.temperature > HOTTEST / 2:
        text = (
            "The calibration ended at the edge of its search: on cuts from the maps, no likelihood "
            "does better than the prior, so that is what you get. Use larger maps, or a wider grid."
        )
        return [Finding("calibration-failed", GRAVE, text)]
    if found.coverage < _LEAST_COVERAGE:
        return [
            f"Even when calibrated, the 90 % intervals hold the truth in only {found.coverage:.0%} "
            "of the cuts from the maps. Use larger maps, and more of them."
        ]
    return []


def _places(slit: Slit) -> Tensor:
    places = least_positions(slit.mu) if slit.position is None else slit.position
    return places - places.min()
