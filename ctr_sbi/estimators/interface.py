"""The interface of every method: a slit goes in, a posterior comes out."""

import copy
import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NoReturn, Self

import numpy as np
import torch
from torch import Tensor

from ctr_sbi.estimators.streams import batches
from ctr_sbi.observing.campaigns import OPTIONAL_CHANNELS
from ctr_sbi.observing.domain import Domain
from ctr_sbi.observing.fitting import Fitted, why_too_short
from ctr_sbi.observing.setups import distinct_lines, draw_line, draw_pixel_count, draw_setups
from ctr_sbi.observing.slit import Slit, channels_of, join, numbered, turned, without
from ctr_sbi.posterior.densities.density import Density, GridDensity
from ctr_sbi.posterior.densities.surface import Surface
from ctr_sbi.posterior.parameters.box import MOST_GRID_PARAMETERS, prior_box
from ctr_sbi.posterior.parameters.prior import Prior, PriorChoice, choose_prior
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.simulators import Line, Simulator
from ctr_sbi.simulators.physics.line import (
    ANY_ATMOSPHERE,
    DEFAULT_ATMOSPHERE,
    is_shipped_transition,
)
from ctr_sbi.simulators.physics.optics import DEFAULT_PSF_FWHM
from ctr_sbi.simulators.protocol import WithHeldOut, traits_of
from ctr_sbi.support import advice
from ctr_sbi.support.environment import single_precision
from ctr_sbi.support.errors import InputError, name_rows
from ctr_sbi.support.findings import GRAVE, Finding
from ctr_sbi.support.notebook import Shown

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
        channels: Those of a slit that it uses beside q and u.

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
    channels: Sequence[str] = ()

    @single_precision
    def __init__(self, simulator: Simulator, *, prior: PriorChoice = None) -> None:
        self.simulator: Simulator | None = simulator
        box = prior_box(simulator)
        self.prior: Prior = choose_prior(prior, box, box, first_line(simulator))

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
        slits = self._combinable(slits)
        return self.in_line(slits[0].line)._infer(slits, mcmc)  # noqa: SLF001

    def _infer(self, slits: list[Slit], mcmc: bool) -> Posterior:
        fitted = self._checked(slits)
        used, doubts = zip(*map(self._usable, fitted.slits), strict=True)
        # Independent pixels of several slits are just one longer slit.
        parts = used if self.domain.correlated else [join(used)]
        with torch.no_grad():
            density = self._density_of(parts, mcmc)
        return self._posterior(slits, fitted, parts, doubts, density)

    def _density_of(self, parts: Sequence[Slit], mcmc: bool) -> Density:
        return self.several_slits(parts, mcmc) if len(parts) > 1 else self.density(parts[0], mcmc)

    def _checked(self, slits: list[Slit]) -> Fitted:
        self.model_for(slits[0].line)
        needed = [name for name in self.channels if name not in OPTIONAL_CHANNELS]
        if missing := [name for name in needed if any(name not in x.channels for x in slits)]:
            raise InputError(
                f"{self.name} needs the channel {missing[0]}, which the slit lacks. Add a column "
                f"channel_{missing[0]} to its file, or give Slit(channels={{{missing[0]!r}: ...}})."
            )
        fitted = self.fitted(slits)
        if self.domain.correlated and len(fitted.slits) > self.most_slits:
            raise InputError(
                f"{self.name} takes at most {self.most_slits} at once. Do not multiply the "
                f"posteriors of slits: they share their atmosphere. {advice.USE_REAL_SLIT}"
            )
        return fitted

    def infer_many(self, slits: Iterable[Slit]) -> Iterator[Posterior]:
        """The posterior of each slit in turn. The slits may differ in length.

        Most networks take them in batches, several times as fast as a loop over `infer`.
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
        fitted = [self._checked(self._combinable([slit])) for slit in slits]
        if self.prior.in_gauss or any(len(each.slits) > 1 for each in fitted):
            return [self.infer(slit) for slit in slits]
        used, doubts = zip(*(self._usable(*each.slits) for each in fitted), strict=True)
        with torch.no_grad():
            densities = self.densities(used)
        return [
            self._posterior([slit], each, [part], [own], density)
            for slit, each, part, own, density in zip(
                slits, fitted, used, doubts, densities, strict=True
            )
        ]

    def _posterior(
        self,
        slits: Sequence[Slit],
        fitted: Fitted,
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
        posterior.checkpoint, posterior.analysed = (
            getattr(self, "metadata", {}),
            tuple(fitted.slits),
        )
        held = dict.fromkeys(name for part in fitted.slits for name in channels_of(part))
        posterior.channels += tuple(name for name in self.channels if name in held)
        posterior.remarks = [*fitted.notes, *self._channel_notes(posterior.channels, held)]
        posterior.left_out = dict(fitted.left_out)
        if lost := sum(map(len, fitted.slits)) - sum(map(len, parts)):
            posterior.left_out["lying beyond the model"] = lost
        if "b_los" in self.channels:
            posterior.without_zeeman = functools.partial(self._without_zeeman, parts)
        return posterior

    def _without_zeeman(self, parts: Sequence[Slit]) -> Density:
        return self._density_of([without(part, "b_los") for part in parts], mcmc=False)

    def _channel_notes(self, used: Sequence[str], held: Iterable[str]) -> list[str]:
        notes = [f"The channels used are {', '.join(used)}."] if self.channels else []
        if unused := [name for name in held if name not in (*used, "b_los_sigma")]:
            notes.append(f"{self.name} does not use the slit's {' or '.join(unused)}.")
        return notes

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

    def fitted(self, slits: Sequence[Slit]) -> Fitted:
        """The slits as it takes them. A method may bin, cut or select them here."""
        return Fitted(list(slits))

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

    def several_slits(self, slits: Sequence[Slit], mcmc: bool) -> Density:
        """`joint_density`, for a method that cannot sample it with MCMC."""
        if mcmc:
            raise InputError(f"{self.name} has no likelihood for MCMC to sample. Leave out --mcmc.")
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
        traits = traits_of(self.simulator)
        own = traits.line_like(line)
        # FAL-C is what a slit has when nobody chose, so it asks for no particular curve.
        free = own and (line.atmosphere == DEFAULT_ATMOSPHERE or own.atmosphere == ANY_ATMOSPHERE)
        if traits.lines and not (free or (own and own.curve == line.curve)):
            self._refuse(line, traits.lines)
        return self.simulator

    def _refuse(self, line: Line, own: Sequence[object]) -> NoReturn:
        critical_field = None if is_shipped_transition(line) else line.critical_field
        raise InputError(
            f"{self.name} is for {' or '.join(map(str, own))}, and this slit is of {line}. Check "
            "--line and --atmosphere. Use --method exact (ExactLikelihood) in place of the "
            "checkpoint: it takes any line, as independent pixels. "
            + advice.train_for(line.name, critical_field, correlated=self.domain.correlated)
            * (critical_field is not None or line.atmosphere == DEFAULT_ATMOSPHERE)
        )

    def shown(self) -> tuple[str, list[list[str]], list[str]]:
        ranges = self.prior.box.ranges | vars(self.domain)
        rows = [[name, f"{ends[0]:g} to {ends[1]:g}"] for name, ends in ranges.items() if ends]
        return f"{self.name}: its prior and its range of slits", rows, list(self.prior.warnings)

    def _assumptions(self, slit: Slit) -> list[str]:
        """What it had to assume of the slit, or had to ignore."""
        traits, said = traits_of(self.simulator), []
        if slit.psf_fwhm and traits.exact_likelihood:
            said.append(self._ignored_blur(slit))
        if slit.psf_fwhm is None and self.domain.correlated:
            said.append(
                f"No PSF width was given, so {DEFAULT_PSF_FWHM:g} arcsec was assumed. The "
                "field depends on it: give yours with --psf-fwhm (psf_fwhm=)."
            )
        own = traits.line_like(slit.line)
        if own and own.atmosphere == ANY_ATMOSPHERE != slit.line.atmosphere != DEFAULT_ATMOSPHERE:
            said.append(
                f"{self.name} averages over {own.atmosphere}, and does not use {slit.line}."
            )
        return said

    def _ignored_blur(self, slit: Slit) -> str:
        text = (
            f"{self.name} ignores the PSF width, structure below the pixel and the uncertain "
            "atmosphere. Blur and such structure mimic a stronger field."
        )
        if why_too_short(slit):
            return text
        if not is_shipped_transition(slit.line):
            remedy = advice.train_for(slit.line.name, slit.line.critical_field, correlated=True)
        elif slit.position is None:
            remedy = advice.USE_REAL_SLIT_WITH_PSF
        else:
            remedy = advice.USE_REAL_SLIT
        return Finding("blur-ignored", GRAVE, f"{text} {remedy}")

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


def first_line(simulator: object) -> Line | None:
    return next(iter(traits_of(simulator).lines), None)
