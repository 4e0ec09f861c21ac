"""The interface of every method: a slit goes in, a posterior comes out."""

from collections.abc import Iterable, Iterator

import torch

from ctr_sbi.densities.density import Density, GridDensity
from ctr_sbi.densities.surface import Surface
from ctr_sbi.errors import InputError, name_rows
from ctr_sbi.inference.posterior import Posterior
from ctr_sbi.observing.domain import Domain
from ctr_sbi.parameters.box import MOST_GRID_PARAMETERS, prior_box
from ctr_sbi.parameters.prior import Prior, PriorChoice, choose_prior
from ctr_sbi.simulators import Line, Simulator
from ctr_sbi.simulators.line import DEFAULT_ATMOSPHERE
from ctr_sbi.simulators.protocol import traits_of
from ctr_sbi.slit import Slit

# Noise alone carries a pixel this many sigma beyond the model less than once in 10^7.
_IMPOSSIBLE = 6.0


class Estimator:
    """Turns slits into posteriors. A new method subclasses it and gives `surface`.

    It then has the grid or MCMC, the summary, the pictures, the fit check and the report.
    examples/moments.py is a whole method.

    Args:
        simulator: The model that it inverts.
        prior: A prior within the simulator's own, as for `ExactLikelihood`.

    Attributes:
        name: What reports call it.
        method: What results call it: neural, exact, factorized, model-grid or your own word.
        simulator: The model; None for a user's model that was not loaded.
        prior: The prior of its posteriors.
        domain: The slits that its report tests it on.
        cheap: A posterior takes milliseconds, so its report can afford many slits.

    >>> from ctr_sbi.simulators import CTR
    >>> class Flat(Surface):
    ...     def at(self, theta):
    ...         return 0 * theta[:, 0]
    >>> class OnlyThePrior(Estimator):
    ...     def surface(self, slit):
    ...         return Flat()
    >>> posterior = OnlyThePrior(CTR()).infer(Slit([0.5], [0.1], [0.0], 0.05))
    >>> round(posterior.summary()["a"]["median"], 1)
    5.0
    """

    name = method = "own"
    domain = Domain(pixels=(1, 2000), sigma=(0.02, 0.2), mu=(0, 1))
    cheap = False

    def __init__(self, simulator: Simulator, *, prior: PriorChoice = None) -> None:
        self.simulator: Simulator | None = simulator
        self.prior: Prior = choose_prior(prior, prior_box(simulator), prior_box(simulator))

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return self.prior.box.names

    def infer(self, slit: Slit, *, mcmc: bool = False) -> Posterior:
        """The posterior of one slit.

        Args:
            slit: The observation.
            mcmc: Sample the likelihood with MCMC instead of a grid. This is slower, and is
                done anyway for more than three parameters.

        Returns:
            The posterior, with every reason for caution in its `warnings`.

        Raises:
            InputError: If the slit is of another line, or far beyond the model's signals.
        """
        used, warnings = self._usable(slit)
        with torch.no_grad():
            density = self.density(used, mcmc)
            warnings += [*self.prior.warnings, *self.cautions(used, density), *density.warnings]
        warnings += self._blur_cautions(slit)
        return Posterior(
            density, self.prior, slit, self.model_for(slit.line), self.method, warnings
        )

    def infer_many(self, slits: Iterable[Slit]) -> Iterator[Posterior]:
        """The posterior of each slit in turn. Slits are read lazily, so memory stays bounded."""
        return map(self.infer, slits)

    def surface(self, slit: Slit) -> Surface:
        """The slit's log likelihood against the parameters."""
        raise NotImplementedError

    def density(self, slit: Slit, mcmc: bool) -> Density:
        """The posterior's density. A method without a likelihood replaces this instead."""
        if mcmc or len(self.prior.box) > MOST_GRID_PARAMETERS:
            from ctr_sbi.densities.mcmc import run_mcmc

            return run_mcmc(self.surface(slit), self.prior)
        return GridDensity(self.surface(slit), self.prior)

    def cautions(self, slit: Slit, density: Density) -> list[str]:
        """This method's own reasons to doubt a result."""
        return []

    def model_for(self, line: Line) -> Simulator | None:
        """The simulator behind a posterior in this line. Another line than its own is refused."""
        traits = traits_of(self.simulator)
        own = traits.line_like(line)
        # FAL-C is what a slit has when nobody chose, so it asks for no particular curve.
        if traits.lines and not (
            own and (line.atmosphere == DEFAULT_ATMOSPHERE or own.curve == line.curve)
        ):
            raise InputError(
                f"{self.name} is for {' or '.join(map(str, traits.lines))}, and this slit is of "
                f"{line}. Check --line and --atmosphere. Use --method exact (ExactLikelihood), "
                f"which takes any line, or train a network with line={line.name}."
            )
        return self.simulator

    def _blur_cautions(self, slit: Slit) -> list[str]:
        if not slit.psf_fwhm or not traits_of(self.simulator).exact_likelihood:
            return []
        return [
            f"{self.name} ignores the PSF width, and blur mimics a stronger field. "
            "Use --checkpoint clasp-psf."
        ]

    def _usable(self, slit: Slit) -> tuple[Slit, list[str]]:
        """Without the pixels that no parameters can explain: one would decide the whole result."""
        if not isinstance(slit, Slit):
            raise InputError(f"Expected a Slit, not {type(slit).__name__}; see read_slit().")
        largest = traits_of(self.model_for(slit.line)).largest_polarization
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
