"""A grid of synthetic maps as an estimator."""

from pathlib import Path
from typing import Any

import numpy as np

from ctr_sbi.densities.density import Density
from ctr_sbi.densities.surface import Surface
from ctr_sbi.errors import InputError
from ctr_sbi.inference.estimator import Estimator
from ctr_sbi.maps.likelihood import Maps, MapSurface
from ctr_sbi.observing.domain import Domain
from ctr_sbi.parameters.prior import PriorChoice, choose_prior
from ctr_sbi.slit import Slit, psf_width

# A histogram's noise is small against the slit's only if it has many more samples.
_SAMPLES_A_PIXEL = 10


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
        self.simulator = self._maps = maps = Maps(Path(manifest), psf_width(psf_fwhm))
        self.prior = choose_prior(prior, maps.box, maps.box)
        self.prior.name = "model grid" if prior is None else "prior"
        self.domain = Domain((1, 200), (0.04, 0.2), tuple(maps.mu.values[[0, -1]].tolist()))

    def surface(self, slit: Slit) -> Surface:
        (low, high), (least, most) = self.domain.mu, map(float, slit.mu.aminmax())
        if least < low - 1e-6 or most > high + 1e-6:
            raise InputError(
                f"The slit covers mu from {least:.4g} to {most:.4g}, outside the grid's range of "
                f"{low:g} to {high:g}. Add maps, or leave those pixels out."
            )
        return MapSurface(self._maps, slit)

    def sign_evidence(self, slit: Slit) -> float | None:
        return self._evidence_ratio(slit)

    def cautions(self, slit: Slit, density: Density) -> list[str]:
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
