"""The estimator that a user's options ask for, and a slit file as it takes it."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from ctr_sbi.estimators.choice import EXACT, Choice, choose, for_geometries
from ctr_sbi.estimators.exact.exact_likelihood import ExactLikelihood
from ctr_sbi.estimators.exact.refinement import refine
from ctr_sbi.estimators.interface import Estimator
from ctr_sbi.estimators.neural.trained import load
from ctr_sbi.estimators.screening import Screened
from ctr_sbi.observing.slit import BUILT_IN, Slit
from ctr_sbi.posterior.basis import ANY, BOTH, ZEEMAN, Basis
from ctr_sbi.posterior.parameters.prior import PriorChoice
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.readers.columns.curves import read_curve
from ctr_sbi.readers.columns.slits import read_slit
from ctr_sbi.simulators import Line
from ctr_sbi.simulators.physics.line import choose_line
from ctr_sbi.simulators.protocol import traits_of
from ctr_sbi.support import advice
from ctr_sbi.support.errors import InputError

_TRAINED_A = (-10, 20)
OF_LINE = ("line", "atmosphere", "curve", "critical_field")
_METHODS = (None, "neural", "exact", "factorized")


@dataclass(frozen=True)
class Request:
    """The flags of `ctr-sbi infer` that concern the estimator, under their own names."""

    checkpoint: Any = None
    method: str | None = None
    model_grid: Any = None
    uncorrected: bool | None = False
    psf_fwhm: float | None = None
    prior: PriorChoice = None
    a_range: Sequence[float] | None = None
    b_range: Sequence[float] | None = None
    field_range: Sequence[float] | None = None
    atmosphere: str | None = None
    curve: Any = None
    critical_field: float | None = None
    device: str | None = None
    trust_simulator: bool | None = False
    refine: bool = False
    mcmc: bool = False
    geometry: str | None = None
    signals: str | None = None

    @staticmethod
    def of(options: Mapping[str, Any]) -> "Request":
        return Request(**{x.name: options[x.name] for x in fields(Request) if x.name in options})

    @property
    def names_estimator(self) -> bool:
        return bool(self.method or self.checkpoint or self.model_grid)

    @property
    def basis(self) -> Basis:
        return Basis(self.geometry or ANY, self.signals or BOTH)

    @property
    def stated_prior(self) -> PriorChoice:
        ranges = {"a": self.a_range, "b": self.b_range, "field_gauss": self.field_range}
        ranges = {name: ends for name, ends in ranges.items() if ends}
        if ranges and self.prior is not None:
            raise InputError("Give the prior either as prior= or by its ranges, not both.")
        return ranges or self.prior

    def choice(self, slits: Sequence[Slit]) -> Choice | None:
        """None where the user has named an estimator."""
        if self.names_estimator:
            return None
        if self.basis.needs_geometries:
            return for_geometries()
        barred = [f"--{x}" for x in ("refine", "mcmc", "atmosphere", "curve") if getattr(self, x)]
        low, high = self.a_range or _TRAINED_A
        if low < _TRAINED_A[0] or high > _TRAINED_A[1]:
            barred.append("so wide an --a-range")
        return choose(slits, barred_by=next(iter(barred), None))

    def estimator(self, line: Line | None, choice: Choice | None = None) -> Estimator:
        """The one that is named or chosen, or else the usual one for this line."""
        # A network has its curve built in, so --curve without --method stays an error.
        if choice and not (self.curve and not self.critical_field):
            named: dict[str, Any] = (
                {"method": EXACT} if choice.name == EXACT else {"checkpoint": choice.name}
            )
            return replace(self, **named).estimator(line)
        if self.method not in _METHODS:
            raise InputError(f"method must be neural, exact or factorized, not {self.method!r}.")
        estimator = self._on_grid() if self.model_grid else self._of_ctr(line)
        if estimator.method != "neural" and self.device not in (None, "cpu"):
            raise InputError(f"--device is for networks: {estimator.label} runs on the CPU.")
        return (
            estimator.resting_on(**vars(self.basis)) if self.geometry or self.signals else estimator
        )

    @functools.cached_property
    def estimator_for(self) -> Callable[..., Estimator]:
        """`estimator`, made once for each line and choice."""
        return functools.cache(self.estimator)

    def screened(self, slits: Sequence[Slit]) -> Screened:
        """The slits with the estimator that they get."""
        choice = self.choice(slits)
        estimator = self.estimator_for(slits[0].line, choice)
        return Screened(slits, estimator, choice and choice.reason, self.mcmc)

    def finished(self, posterior: Posterior) -> Posterior:
        return refine(posterior) if self.refine else posterior

    def own_channels(self, line: Line | None = None) -> list[str]:
        """The further columns that its estimator needs. Bad options are refused here."""
        return [name for name in self.estimator_for(line).channels if name not in BUILT_IN]

    def _on_grid(self) -> Estimator:
        from ctr_sbi.estimators.model_grid.model_grid import ModelGrid

        if self.method or self.checkpoint or self.curve or self.atmosphere:
            raise InputError(
                "--model-grid is a method of its own: drop --method, --checkpoint, --curve and "
                "--atmosphere."
            )
        return ModelGrid(
            self.model_grid,
            psf_fwhm=self.psf_fwhm,
            prior=self.stated_prior,
            calibrated=not self.uncorrected,
        )

    def _of_ctr(self, line: Line | None) -> Estimator:
        if self.uncorrected:
            raise InputError("--uncorrected goes with --model-grid.")
        method, checkpoint, prior, usual = (
            self.method,
            self.checkpoint,
            self.stated_prior,
            Line.named("ly-alpha"),
        )
        if self.basis.needs_geometries and method in (None, "neural"):
            checkpoint = checkpoint or advice.FOR_OBSERVATIONS
        if isinstance(checkpoint, Estimator):
            if method or not (loaded := checkpoint.with_prior(prior) if prior else checkpoint):
                raise InputError(f"{checkpoint.label} has its method and its prior already.")
            return loaded
        only_curve_differs = line and self.curve and line.same_transition(usual)
        if not (method or checkpoint or line in (None, usual) or only_curve_differs):
            method = EXACT
        neural, curve = method in (None, "neural"), None
        if self.curve and not self.critical_field and (checkpoint or neural):
            raise InputError(
                "A checkpoint has its curve built in. Use --curve with --method exact, or train "
                "with curve=FILE."
            )
        if neural or checkpoint:
            trained = load(
                checkpoint or advice.FOR_INDEPENDENT_PIXELS,
                prior=prior if neural else None,
                trust_simulator=bool(self.trust_simulator),
                device=self.device or "cpu",
            )
            if line is not None:
                trained.model_for(line)
            if neural:
                return trained
            if not (traits := traits_of(trained.simulator)).exact_likelihood:
                raise InputError(
                    f"The model of {checkpoint} has no exact likelihood. Drop --method."
                )
            line, curve = traits.lines[0], traits.lines[0].curve
            if prior is None or isinstance(prior, Mapping):
                prior = with_more(trained.metadata["prior"], prior or {})
        return ExactLikelihood(method == "factorized", prior=prior, curve=curve, line=line)


def line_of(options: Mapping[str, Any]) -> Line:
    """The line that the options describe."""
    line, atmosphere, curve, critical_field = map(options.get, OF_LINE)
    return choose_line(line, atmosphere, read_curve(curve) if curve else None, critical_field)


def with_more(prior: Mapping[str, Any], more: Mapping[str, Any]) -> dict[str, Any]:
    """A prior with some parts replaced. b and the field in gauss are one part."""
    field = {"b", "field_gauss"}
    return {
        name: x for name, x in prior.items() if not (name in field and field & more.keys())
    } | dict(more)


def read_for(signals: str, name: str, **options: Any) -> Slit:
    """For V alone, Q and U are kept if they are sound: they tell crosstalk, and bound the field."""
    try:
        return read_slit(name, **options)
    except InputError:
        if signals != ZEEMAN:
            raise
    options["v_alone"] = True
    return read_slit(name, **options)
