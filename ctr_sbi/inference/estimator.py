"""The interface of every method: a slit goes in, a posterior comes out."""

import copy
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ctr_sbi.cells import Shown
from ctr_sbi.densities.density import Density, GridDensity
from ctr_sbi.densities.surface import Surface
from ctr_sbi.environment import single_precision
from ctr_sbi.errors import InputError, name_rows
from ctr_sbi.inference.batches import batches
from ctr_sbi.inference.posterior import Posterior
from ctr_sbi.observing.domain import Domain
from ctr_sbi.observing.setups import draw_pixel_count, draw_setups
from ctr_sbi.parameters.box import MOST_GRID_PARAMETERS, prior_box
from ctr_sbi.parameters.prior import Prior, PriorChoice, choose_prior
from ctr_sbi.simulators import Line, Simulator
from ctr_sbi.simulators.line import ANY_ATMOSPHERE, DEFAULT_ATMOSPHERE
from ctr_sbi.simulators.protocol import traits_of
from ctr_sbi.simulators.structured import CLASP_PSF_FWHM
from ctr_sbi.slit import Slit, join, numbered, turned

# Noise alone carries a pixel this many sigma beyond the model less than once in 10^7.
_IMPOSSIBLE = 6.0
# These many tell the sign of Q wherever it can be told.
_MOST_PIXELS_FOR_SIGN = 1000
_SLITS_A_SETUP = 4


class Estimator(Shown):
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
        batched: `infer_many` hands whole batches to its `densities`.
        most_slits: How many correlated slits its `joint_density` takes.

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
    cheap = batched = False
    most_slits = 1

    @single_precision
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
        return self.infer_jointly([slit], mcmc=mcmc)

    @single_precision
    def infer_jointly(self, slits: Iterable[Slit], *, mcmc: bool = False) -> Posterior:
        """One posterior for several slits of one line that share their parameters.

        For independent pixels this is the product of the likelihoods. `real-slit` takes up to
        eight slits, and allows for the atmosphere, structure and offsets that they share.

        Args:
            slits: The observations.
            mcmc: As for `infer`.

        Returns:
            The posterior. Its `slits` are these, and its `slit` holds all their pixels.

        Raises:
            InputError: As for `infer`, and for slits that cannot be combined.
        """
        slits = self._combinable(slits)
        used, doubts = zip(*map(self._usable, slits), strict=True)
        # Independent pixels of several slits are just one longer slit.
        parts = used if self.domain.correlated else [join(used)]
        with torch.no_grad():
            density = self.density(parts[0], mcmc) if len(parts) == 1 else self.joint_density(parts)
        return self._posterior(slits, parts, doubts, density)

    def infer_many(self, slits: Iterable[Slit]) -> Iterator[Posterior]:
        """The posterior of each slit in turn. The slits may differ in length.

        `clasp` and `real-slit` take them in batches, several times as fast as a loop over `infer`.
        Only one batch is read ahead, so memory stays bounded.

        Raises:
            InputError: As for `infer`, once the posteriors before that slit have been given.
        """
        if not self.batched:
            return map(self.infer, slits)
        parts = batches(slits, lambda slit: len(slit) if isinstance(slit, Slit) else 0)
        return (posterior for part in parts for posterior in self._infer_batch(part))

    def _infer_batch(self, slits: list[Slit]) -> Iterable[Posterior]:
        try:
            return self._posteriors(slits)
        except InputError:
            return map(self.infer, slits)

    @single_precision
    def _posteriors(self, slits: list[Slit]) -> list[Posterior]:
        used, doubts = zip(
            *(self._usable(*self._combinable([slit])) for slit in slits), strict=True
        )
        with torch.no_grad():
            densities = self.densities(used)
        return [
            self._posterior([slit], [part], [own], density)
            for slit, part, own, density in zip(slits, used, doubts, densities, strict=True)
        ]

    def _posterior(
        self,
        slits: Sequence[Slit],
        parts: Sequence[Slit],
        doubts: Sequence[list[str]],
        density: Density,
    ) -> Posterior:
        with torch.no_grad():
            cautions = numbered([self.cautions(part, density) for part in parts])
        warnings = [*numbered(doubts), *self.prior.warnings, *cautions, *density.warnings]
        warnings += numbered([self._assumptions(slit) for slit in slits])
        model = self.model_for(slits[0].line)
        posterior = Posterior(
            density, self.prior, slits, model, self.method, warnings, self.sign_evidence
        )
        posterior.checkpoint = getattr(self, "metadata", {})
        return posterior

    def surface(self, slit: Slit) -> Surface:
        """The slit's log likelihood against the parameters."""
        raise NotImplementedError

    def density(self, slit: Slit, mcmc: bool) -> Density:
        """The posterior's density. A method without a likelihood replaces this instead."""
        if mcmc or len(self.prior.box) > MOST_GRID_PARAMETERS:
            from ctr_sbi.densities.mcmc import run_mcmc

            return run_mcmc(self.surface(slit), self.prior)
        return GridDensity(self.surface(slit), self.prior)

    def densities(self, slits: Sequence[Slit]) -> Sequence[Density]:
        """The density of each slit of a batch, for a method that is `batched`."""
        return [self.density(slit, False) for slit in slits]

    def joint_density(self, slits: Sequence[Slit]) -> Density:
        """The posterior's density for several slits of correlated pixels."""
        raise NotImplementedError

    def cautions(self, slit: Slit, density: Density) -> list[str]:
        """This method's own reasons to doubt a result."""
        return []

    def excesses(self, slit: Slit) -> list[str]:
        """What about this slit lies outside the range that it was validated on."""
        return self.domain.excesses(slit)

    def sign_evidence(self, slit: Slit, density: Density) -> float | None:
        """ln of the evidence for the opposite sign of Q over that for the slit's own, if known."""
        return None

    def _evidence_ratio(self, slit: Slit) -> float | None:
        """That, for a method whose surface is a true likelihood, with no constant left out."""
        if len(self.prior.box) > MOST_GRID_PARAMETERS:
            return None
        used = self._for_sign(slit)
        with torch.no_grad():
            opposite, own = (GridDensity(self.surface(x), self.prior) for x in (turned(used), used))
        return opposite.log_evidence - own.log_evidence

    def _for_sign(self, slit: Slit) -> Slit:
        used = self._usable(slit)[0]
        step = math.ceil(len(used) / _MOST_PIXELS_FOR_SIGN)
        return used if step == 1 else used[::step]

    def for_report(self) -> "Estimator":
        """What a report tests. A simulator with `held_out` gives it slits that it never saw."""
        tested = copy.copy(self)
        tested.simulator = getattr(self.simulator, "held_out", lambda: self.simulator)()
        return tested

    def observations(
        self, count: int, generator: torch.Generator
    ) -> Iterator[tuple[Tensor, list[Slit]]]:
        """Fresh slits from its simulator and domain, with their true parameters from its prior."""
        assert self.simulator is not None
        for truths in self.prior.sample(count, generator).split(_SLITS_A_SETUP):
            pixels = draw_pixel_count(self.domain, generator)
            setups = draw_setups(self.domain, len(truths), pixels, generator)
            slits = setups.slits(self.simulator, truths, generator)
            yield from ((truth, [slit]) for truth, slit in zip(truths, slits, strict=True))

    def model_for(self, line: Line) -> Simulator | None:
        """The simulator behind a posterior in this line. Another line than its own is refused."""
        traits = traits_of(self.simulator)
        own = traits.line_like(line)
        # FAL-C is what a slit has when nobody chose, so it asks for no particular curve.
        free = own and (line.atmosphere == DEFAULT_ATMOSPHERE or own.atmosphere == ANY_ATMOSPHERE)
        if traits.lines and not (free or (own and own.curve == line.curve)):
            raise InputError(
                f"{self.name} is for {' or '.join(map(str, traits.lines))}, and this slit is of "
                f"{line}. Check --line and --atmosphere. Use --method exact (ExactLikelihood), "
                f"which takes any line, or real-slit, or train a network with line={line.name}."
            )
        return self.simulator

    def shown(self) -> tuple[str, list[list[str]], list[str]]:
        ranges = self.prior.box.ranges | vars(self.domain)
        rows = [[name, f"{ends[0]:g} to {ends[1]:g}"] for name, ends in ranges.items() if ends]
        return f"{self.name}: its prior and its range of slits", rows, list(self.prior.warnings)

    def _assumptions(self, slit: Slit) -> list[str]:
        """What it had to assume of the slit, or had to ignore."""
        traits, said = traits_of(self.simulator), []
        if slit.psf_fwhm and traits.exact_likelihood:
            said.append(
                f"{self.name} ignores the PSF width, and blur mimics a stronger field. "
                "Use --checkpoint real-slit."
            )
        if slit.psf_fwhm is None and self.domain.correlated:
            said.append(
                f"No PSF width was given, so CLASP's {CLASP_PSF_FWHM:g} arcsec was assumed. The "
                "field depends on it: give yours with --psf-fwhm (psf_fwhm=)."
            )
        own = traits.line_like(slit.line)
        if own and own.atmosphere == ANY_ATMOSPHERE != slit.line.atmosphere != DEFAULT_ATMOSPHERE:
            said.append(
                f"{self.name} averages over {own.atmosphere}, and does not use {slit.line}."
            )
        return said

    def _combinable(self, given: Iterable[Slit]) -> list[Slit]:
        slits = [given] if isinstance(given, Slit) else list(given)
        if odd := [slit for slit in slits if not isinstance(slit, Slit)]:
            raise InputError(f"Expected a Slit, not {type(odd[0]).__name__}; see read_slit().")
        if len(slits) == 1:
            return slits
        if len({slit.line for slit in slits}) != 1:
            raise InputError("Joint inference needs one or more slits, of one line and atmosphere.")
        if len({slit.q.numpy().tobytes() + slit.u.numpy().tobytes() for slit in slits}) < len(
            slits
        ):
            raise InputError("One slit is given twice, which would count its data twice.")
        if self.domain.correlated and len(slits) > self.most_slits:
            raise InputError(
                f"{self.name} takes at most {self.most_slits} at once, and real-slit 8. Do not "
                "multiply the posteriors of slits: they share their atmosphere."
            )
        return slits

    def _usable(self, slit: Slit) -> tuple[Slit, list[str]]:
        """Without the pixels that no parameters can explain: one would decide the whole result."""
        largest = traits_of(self.model_for(slit.line)).largest_in(slit.line)
        if largest is None:
            return slit, []
        q, u, sigma = slit.q.numpy(), slit.u.numpy(), slit.sigma.numpy()
        impossible = np.hypot(q, u) > largest + _IMPOSSIBLE * sigma
        count = np.count_nonzero(impossible)
        if not count:
            return slit, []
        if count == len(slit) or count > max(len(slit) / 2, 2):
            raise InputError(
                f"{count} of {len(slit)} pixels are polarized far beyond the model's largest "
                f"signal, {largest:.2f} %. Check the unit (--unit) and that this is line centre."
            )
        rows = name_rows(slit.rows[impossible].tolist())
        return slit[~impossible], [
            f"Outliers in {rows} lie far beyond the model's largest signal ({largest:.2f} %) and "
            "were left out of the posterior. Check them for cosmic rays or bad pixels."
        ]
