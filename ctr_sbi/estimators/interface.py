"""The interface of every method: a slit goes in, a posterior comes out."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ctr_sbi.estimators.admission import models_line, refuse_line, within_model
from ctr_sbi.estimators.assumptions import assumptions
from ctr_sbi.estimators.differences import RegionFields, differences
from ctr_sbi.estimators.inference import infer_batches, infer_one
from ctr_sbi.injection.setups import distinct_lines, draw_line, draw_pixel_count, draw_setups
from ctr_sbi.observing.domain import Domain
from ctr_sbi.observing.slit import Slit
from ctr_sbi.posterior.basis import ANY, BOTH, Basis
from ctr_sbi.posterior.densities.density import Density, GridDensity
from ctr_sbi.posterior.densities.surface import Surface
from ctr_sbi.posterior.parameters.box import MOST_GRID_PARAMETERS, prior_box
from ctr_sbi.posterior.parameters.prior import Prior, PriorChoice, choose_prior
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.preprocess.binning import Preprocessed, are_regions
from ctr_sbi.simulators import Line, Simulator
from ctr_sbi.simulators.protocol import WithHeldOut, traits_of
from ctr_sbi.support import advice
from ctr_sbi.support.environment import single_precision
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.notebook import Shown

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
        channels: Those of a slit that it uses beside q and u.
        basis: The geometry and the signals that its posteriors rest on.
        knows_geometries: It takes a stated geometry of the field, and V alone.
        gives_regions: It has `region_fields`, and so gives regions and maps.
        doubts: Those that concern itself, whatever the slit.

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
    cheap = batched = knows_geometries = gives_regions = False
    most_slits = 1
    channels: Sequence[str] = ()
    basis = Basis()
    doubts: Sequence[str] = ()
    _file: str | None = None

    @single_precision
    def __init__(self, simulator: Simulator, *, prior: PriorChoice = None) -> None:
        self.simulator: Simulator | None = simulator
        box = prior_box(simulator)
        self.prior: Prior = choose_prior(prior, box, box, first_line(simulator))

    @property
    def label(self) -> str:
        """What messages call it: the user's own file, if it came from one."""
        return self._file or self.name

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

    def infer_jointly(self, slits: Iterable[Slit], *, mcmc: bool = False) -> Posterior:
        """One posterior for several slits of one line that share their parameters.

        For independent pixels this is the product of the likelihoods. A network for groups of
        slits allows for the atmosphere, structure and offsets that they share, and for overlap.

        Args:
            slits: The observations.
            mcmc: As for `infer`.

        Returns:
            The posterior. Its `slits` are these, and its `slit` holds all their pixels.

        Raises:
            InputError: As for `infer`, and for slits that cannot be combined.
        """
        return infer_one(self, slits, mcmc)

    def infer_many(self, slits: Iterable[Slit]) -> Iterator[Posterior]:
        """The posterior of each slit in turn. The slits may differ in length.

        Most networks take them in batches, several times as fast as a loop over `infer`.
        Only one batch is read ahead, so memory stays bounded.

        Raises:
            InputError: As for `infer`, once the posteriors before that slit have been given.
        """
        return infer_batches(self, slits) if self.batched else map(self.infer, slits)

    def surface(self, slit: Slit) -> Surface:
        """The slit's log likelihood against the parameters."""
        raise NotImplementedError

    def density(self, slit: Slit, mcmc: bool) -> Density:
        """The posterior's density. A method without a likelihood replaces this instead."""
        if mcmc or len(self.prior.box) > MOST_GRID_PARAMETERS:
            from ctr_sbi.posterior.densities.mcmc import run_mcmc

            return run_mcmc(self.surface(slit), self.prior)
        return GridDensity(self.surface(slit), self.prior)

    def densities(self, slits: Sequence[Slit]) -> Sequence[Density]:
        """The density of each slit of a batch, for a method that is `batched`."""
        return [self.density(slit, False) for slit in slits]

    def fitted(self, slits: Sequence[Slit]) -> Preprocessed:
        """The slits as it takes them. A method may bin, cut or select them here."""
        return Preprocessed(list(slits))

    def in_line(self, line: Line) -> Self:
        """Itself, or for a prior in gauss a copy whose prior of b is that of this line."""
        if self.prior.in_gauss is None:
            return self
        copies = vars(self).setdefault("_in_lines", {})
        if line.critical_field not in copies:
            other = copies[line.critical_field] = copy.copy(self)
            other.prior = choose_prior(*self.prior.in_gauss, line)
            other.prior.in_gauss = None
        return copies[line.critical_field]

    def resting_on(self, geometry: str = ANY, signals: str = BOTH) -> Self:
        """A copy for this geometry of the field and these signals, as `load` takes them."""
        other = copy.copy(self)
        other.basis = Basis(geometry, signals)
        vars(other).pop("_in_lines", None)
        if other.basis.needs_geometries and not self.knows_geometries:
            raise InputError(
                f"{self.label} knows one geometry of the field, and needs Q and U. "
                f"{advice.USE_GEOMETRIES}"
            )
        return other

    def with_prior(self, prior: PriorChoice) -> Self | None:
        """A copy under another prior, or None if it must be made anew for that."""
        return None

    def region_fields(
        self, slits: Sequence[Slit], masks: Sequence[np.ndarray], sets: np.ndarray
    ) -> RegionFields:
        """`masks` are (M - 1, pixels) for each slit. `sets` (P, S) marks the slits of each set."""
        raise NotImplementedError

    def several_slits(self, slits: Sequence[Slit], mcmc: bool) -> Density:
        """`joint_density`, for a method that cannot sample it with MCMC."""
        if mcmc:
            raise InputError(
                f"{self.label} has no likelihood for MCMC to sample. Leave out --mcmc."
            )
        return self.joint_density(slits)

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

    def for_report(self) -> "Estimator":
        """What a report tests. A simulator with `held_out` gives it slits that it never saw."""
        if self.prior.in_gauss and distinct_lines(self.simulator):
            raise InputError("A report on several lines needs a prior of b, not one in gauss.")
        tested = copy.copy(self)
        if isinstance(self.simulator, WithHeldOut):
            tested.simulator = self.simulator.held_out()
        return tested

    def observations(
        self, count: int, generator: torch.Generator
    ) -> Iterator[tuple[Tensor, list[Slit]]]:
        """Fresh slits from its simulator and domain, with their true parameters from its prior."""
        assert self.simulator is not None
        for truths in self.prior.sample(count, generator).split(_SLITS_A_SETUP):
            pixels = draw_pixel_count(self.domain, generator)
            setups = draw_setups(self.domain, len(truths), pixels, generator)
            setups = setups.in_line(draw_line(self.simulator, generator))
            slits = setups.slits(self.simulator, truths, generator)
            yield from ((truth, [slit]) for truth, slit in zip(truths, slits, strict=True))

    def model_for(self, line: Line) -> Simulator | None:
        """The simulator behind a posterior in this line. Another line than its own is refused."""
        if not models_line(traits := traits_of(self.simulator), line):
            refuse_line(self.label, line, traits.lines, correlated=self.domain.correlated)
        return self.simulator

    def shown(self) -> tuple[str, list[list[str]], list[str]]:
        ranges = self.prior.box.ranges | vars(self.domain)
        rows = [[name, f"{ends[0]:g} to {ends[1]:g}"] for name, ends in ranges.items() if ends]
        return (
            f"{self.label}: its prior and its range of slits",
            rows,
            [*self.prior.warnings, *self.doubts],
        )

    def assumptions_about(self, slit: Slit) -> list[str]:
        """What it has to assume of this slit, or to ignore."""
        traits = traits_of(self.simulator)
        needs_psf = self.domain.correlated and not (
            self.domain.pixels[0] == 1 and are_regions(slit)
        )
        return list(assumptions(self.label, traits, slit, needs_psf=needs_psf))

    def differences(self, slits: Sequence[Slit], numbers: Sequence[int]) -> list[str]:
        """Where the field is not the same everywhere. `numbers` name the slits, from 0."""
        return differences(self.region_fields, slits, numbers) if self.gives_regions else []

    def usable_pixels(self, slit: Slit) -> tuple[Slit, list[str]]:
        """The slit without the pixels that it cannot take, and why."""
        return within_model(slit, traits_of(self.model_for(slit.line)).largest_in(slit.line))


def first_line(simulator: object) -> Line | None:
    return next(iter(traits_of(simulator).lines), None)
