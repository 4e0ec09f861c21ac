"""The interface of every method: a slit goes in, a posterior comes out."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

import torch

from ctr_sbi.errors import InputError, name_rows
from ctr_sbi.inference.box import MOST_GRID_PARAMETERS
from ctr_sbi.inference.density import Density, GridDensity
from ctr_sbi.inference.domain import Domain
from ctr_sbi.inference.model import largest_polarization, line_of
from ctr_sbi.inference.posterior import Posterior
from ctr_sbi.inference.prior import Prior
from ctr_sbi.inference.surface import Surface
from ctr_sbi.simulators import CTR, Line, Simulator
from ctr_sbi.simulators.line import DEFAULT_ATMOSPHERE
from ctr_sbi.slit import Slit

# Noise alone carries a pixel this many sigma beyond the model less than once in 10^7.
_IMPOSSIBLE = 6.0


class Estimator(ABC):
    """Turns slits into posteriors.

    Attributes:
        name: What reports call it.
        method: neural, exact, factorized or model-grid.
        simulator: The model that it inverts; None for a user's model that was not loaded.
    """

    name: str
    method: str
    simulator: Simulator | None
    _prior: Prior
    _domain = Domain(pixels=(1, 2000), sigma=(0.02, 0.2), mu=(0, 1))

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return self._prior.box.names

    def infer(self, slit: Slit, *, mcmc: bool = False) -> Posterior:
        """The posterior of one slit.

        Args:
            slit: The observation.
            mcmc: Sample the likelihood with MCMC instead of a grid. This is slower, and is
                done anyway for more than three parameters.
        """
        used, warnings = self._usable(slit)
        with torch.no_grad():
            density = self._density(used, mcmc)
            warnings += [*self._prior.warnings, *self._cautions(used, density), *density.warnings]
        warnings += self._blur_cautions(slit)
        return Posterior(density, self._prior, slit, self._model_for(slit), self.method, warnings)

    def infer_many(self, slits: Iterable[Slit]) -> Iterator[Posterior]:
        """The posterior of each slit in turn. Slits are read lazily, so memory stays bounded."""
        return map(self.infer, slits)

    @abstractmethod
    def _surface(self, slit: Slit) -> Surface:
        """The log likelihood, up to a constant."""

    def _density(self, slit: Slit, mcmc: bool) -> Density:
        if mcmc or len(self._prior.box) > MOST_GRID_PARAMETERS:
            from ctr_sbi.inference.mcmc import run_mcmc

            return run_mcmc(self._surface(slit), self._prior)
        return GridDensity(self._surface(slit), self._prior)

    def _cautions(self, slit: Slit, density: Density) -> list[str]:
        """This method's own reasons to doubt a result."""
        return []

    def _blur_cautions(self, slit: Slit) -> list[str]:
        if not slit.psf_fwhm or type(self.simulator) is not CTR:
            return []
        return [
            f"{self.name} ignores the PSF width, and blur mimics a stronger field. "
            "Use --checkpoint clasp-psf."
        ]

    def _cost(self) -> str:
        """How dear one posterior is, which decides how many slits a report can afford."""
        return "mcmc" if len(self._prior.box) > MOST_GRID_PARAMETERS else "costly"

    def _model_for(self, slit: Slit) -> Simulator | None:
        """The simulator behind this slit's posterior. A slit of another line is refused."""
        self._check_line(slit.line)
        return self.simulator

    def _check_line(self, given: Line) -> None:
        own = line_of(self.simulator)
        # FAL-C is what a slit has when nobody chose, so it asks for no particular curve.
        same_curve = (
            own is None or given.atmosphere == DEFAULT_ATMOSPHERE or own.curve == given.curve
        )
        if own is not None and not (own.same_transition(given) and same_curve):
            raise InputError(
                f"{self.name} is for {own}, and this slit is of {given}. Check --line and "
                "--atmosphere. Use --method exact (ExactLikelihood), which takes any line, or "
                f"train a network with line={given.name}."
            )

    def _usable(self, slit: Slit) -> tuple[Slit, list[str]]:
        """Without the pixels that no parameters can explain: one would decide the whole result."""
        if not isinstance(slit, Slit):
            raise InputError(f"Expected a Slit, not {type(slit).__name__}; see read_slit().")
        largest = largest_polarization(self._model_for(slit))
        if largest is None:
            return slit, []
        impossible = slit.q.hypot(slit.u) > largest + _IMPOSSIBLE * slit.sigma
        count = int(impossible.sum())
        if not count:
            return slit, []
        if count == len(slit) or count > max(len(slit) / 2, 2):
            raise InputError(
                f"{count} of {len(slit)} pixels are polarized far beyond the model's largest "
                f"signal, {largest:.2f} %. Check the unit (--unit) and that this is line centre."
            )
        rows = name_rows(slit.rows[impossible.numpy()].tolist())
        return slit[~impossible], [
            f"Outliers in {rows} lie far beyond the model's largest signal ({largest:.2f} %) and "
            "were left out of the posterior. Check them for cosmic rays or bad pixels."
        ]
