"""The result of every method."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ctr_sbi.observing.slit import Slit, join, without
from ctr_sbi.posterior.basis import BOTH, HANLE, ZEEMAN, Basis
from ctr_sbi.posterior.densities.density import Density
from ctr_sbi.posterior.parameters.prior import Prior
from ctr_sbi.posterior.prediction import Prediction
from ctr_sbi.posterior.predictive_check import Fit, check_fit, with_agreement
from ctr_sbi.posterior.rests_on import basis_findings
from ctr_sbi.posterior.summary import (
    Summary,
    field_evidence,
    inclination_summary,
    is_detected,
    summarize,
    summary_rows,
)
from ctr_sbi.posterior.zeeman_checks import zeeman_findings
from ctr_sbi.preprocess.binning import Preprocessed
from ctr_sbi.simulators import Line, Simulator, Traits
from ctr_sbi.simulators.protocol import traits_of
from ctr_sbi.support import advice
from ctr_sbi.support.defaults import Q_ASSUMED
from ctr_sbi.support.environment import SentByValue, as_tensor, single_precision
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.findings import (
    CAUTION,
    NOTE,
    Finding,
    as_findings,
    gravest_first,
    verdict_of,
    warnings_among,
)
from ctr_sbi.support.notebook import Shown
from ctr_sbi.support.numbers import digits_for, number


class Reruns(NamedTuple):
    """How an estimator that can use V infers again, so that a result can say what it rests on.

    Attributes:
        parts: The slits as its density got them.
        density_of: The density for other such slits.
        with_signals: The whole inference for zeeman, hanle or both.
    """

    parts: Sequence[Slit]
    density_of: Callable[[Sequence[Slit]], Density]
    with_signals: Callable[[str], "Posterior"]

    def without_v(self) -> Density:
        return self.density_of([without(part, "b_los") for part in self.parts])


class Origin(NamedTuple):
    """How a posterior came about. `Posterior` describes most of these under the same names.

    `differences` says where its field is not the same everywhere, and `fitted` what was done to
    its slits.
    """

    checkpoint: Mapping[str, Any] | None = None
    choice: str | None = None
    analysed: tuple[Slit, ...] = ()
    channels: tuple[str, ...] = ("q", "u")
    remarks: Sequence[str] = ()
    left_out: Mapping[str, int] | None = None
    differences: Callable[[], list[str]] = list
    fitted: Preprocessed | None = None
    basis: Basis = Basis()
    zeeman: Reruns | None = None


class Posterior(SentByValue, Shown):
    """A normalized density over the parameters, given the data. Estimators make it.

    Attributes:
        parameter_names: The columns of theta; a and b come first in the CTR models.
        slit: The observation. After `infer_jointly` it holds the pixels of all `slits`.
        slits: Each slit that went in.
        line: The line and atmosphere of the model; None for a model that names none.
        method: neural, exact, factorized, refined or model-grid.
        details: The figures of a sampler, under "refine" or "mcmc", or of a grid's "calibration".
        density: How it is held: on a grid, as draws, or as a network's output.
        prior: The prior; `prior.box.ranges` gives each parameter's range.
        simulator: The model, or None if it was not loaded.
        doubts: Those of its warnings that come from the estimator.
        checkpoint: The metadata of the checkpoint that gave it; empty for other methods.
        traits: What the model says of itself.
        analysed: The slits as the estimator took them, after any binning or cutting.
        channels: What it used of them: q, u, intensity, b_los, b_los_outer or a user's own.
        choice: Why this estimator was chosen, if `ctr_sbi.infer` chose it.
        remarks: Those of its notes that come from the estimator.
        making: All that its estimator knew of it.
        left_out: How many pixels the estimator left out, by reason.
        without_zeeman: Gives the density without V, if the estimator can use V. The odds then
            decide whether the field is a limit.

    >>> import ctr_sbi
    >>> slit = Slit(mu=[0.2, 0.5, 0.7], q=[-0.3, -0.1, 0.05], u=[0.1, -0.2, 0.0], sigma=0.05)
    >>> posterior = ctr_sbi.load("clasp").infer(slit)
    >>> list(posterior.summary()), tuple(posterior.sample(100).shape)
    (['a', 'b', 'field_gauss'], (100, 2))
    """

    def __init__(
        self,
        density: Density,
        prior: Prior,
        slits: Sequence[Slit],
        simulator: Simulator | None,
        method: str,
        warnings: Sequence[str],
        sign_evidence: Callable[[Slit, Density], float | None] | None = None,
        making: Origin | None = None,
    ) -> None:
        self.parameter_names = prior.box.names
        self.slits, self.method = tuple(slits), method
        self.slit = join(slits)
        self.details: dict[str, dict[str, float]] = dict(density.details)
        self.density, self.prior, self.simulator = density, prior, simulator
        self.doubts, self._sign_evidence = list(warnings), sign_evidence
        self.making = making = making or Origin()
        self.checkpoint, self.choice = making.checkpoint or {}, making.choice
        self.analysed, self.channels = making.analysed or self.slits, making.channels
        self.remarks, self.left_out = list(making.remarks), dict(making.left_out or {})
        self.without_zeeman = making.zeeman.without_v if making.zeeman else None
        self._with_signals: dict[str, Posterior] = {}

    @property
    def traits(self) -> Traits:
        return traits_of(self.simulator)

    @property
    def line(self) -> Line | None:
        return self.traits.line_like(self.slit.line)

    @property
    def signals(self) -> str:
        """What it rests on: "zeeman" for V alone, "hanle" if V was not used, or "both"."""
        return ZEEMAN if "q" not in self.channels else BOTH if "b_los" in self.channels else HANLE

    def with_signals(self, signals: str) -> "Posterior":
        """The posterior of the same slits from "zeeman", "hanle" or "both", as `load` takes them.

        Raises:
            InputError: If the slits lack those signals, or the estimator cannot take them.
        """
        if Basis(signals=signals).signals == self.signals:
            return self
        if self.making.zeeman is None:
            raise InputError(f"This estimator does not use V. {advice.USE_GEOMETRIES}")
        if signals not in self._with_signals:
            self._with_signals[signals] = self.making.zeeman.with_signals(signals)
        return self._with_signals[signals]

    @single_precision
    def geometries(self) -> dict[str, dict[str, Any]]:
        """For a patchy, an ordered and a tangled field: its `probability`, and the `field_gauss`
        that follows if it is the true one, as a row of `summary`.

        The probabilities are those that the data give, even where a geometry was stated. The
        ordered field also has `inclination_degrees` from the vertical, whose "limit" is
        "unconstrained" where the data leave it open.

        Raises:
            InputError: If its estimator knows only one geometry.
        """
        if (found := self.density.geometries()) is None:
            raise InputError(f"This estimator knows one geometry. {advice.USE_GEOMETRIES}")
        rows: dict[str, dict[str, Any]] = {}
        for name, (probability, density) in found.each.items():
            field = self._summarize(density)[0].get("field_gauss")
            rows[name] = {"probability": probability, "field_gauss": field}
        if "ordered" in rows:
            rows["ordered"]["inclination_degrees"] = inclination_summary(found.inclination)
        return rows

    @single_precision
    def log_prob(self, theta: Any) -> Tensor:
        """The log density.

        Args:
            theta: (..., D), in the order of `parameter_names`.

        Returns:
            (...), minus infinity outside the prior.

        Raises:
            InputError: For another shape, or NaN.
        """
        theta = as_parameters(theta, self.parameter_names)
        return self.density.log_prob(theta.cpu()).to(theta)

    @single_precision
    def sample(
        self, count: int | Sequence[int], generator: torch.Generator | None = None
    ) -> Tensor:
        """Random draws.

        Args:
            count: How many, or a shape.
            generator: The source of the random numbers; torch's global one by default.

        Returns:
            (count, D), or that shape followed by D.

        Raises:
            InputError: For a count below 1.
        """
        shape = torch.Size(count if isinstance(count, Sequence) else [count])
        if min(shape, default=1) < 1:
            raise InputError(f"The number of draws must be at least 1, not {count}.")
        with torch.no_grad():
            return self.density.sample(shape.numel(), generator).view(*shape, -1)

    def with_findings(self, more: Sequence[str]) -> "Posterior":
        """A copy that has these to say as well. A plain text counts as a caution."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), doubts=[*self.doubts, *more])
        return other

    def summary(self) -> Summary:
        """For each parameter its marginal mode, median, interval_68 and interval_95.

        CTR models add field_gauss. Where the data give only a bound on the field, its intervals
        are one-sided and its "limit" is "upper", "lower" or "unconstrained".
        """
        return {
            name: {key: list(x) if type(x) is list else x for key, x in row.items()}
            for name, row in self._summary[0].items()
        }

    @property
    def findings(self) -> list[Finding]:
        """All that the result has to say, the gravest first. It runs the fit check.

        Each has a `code`, a `text`, and a `severity`: note, info, caution or grave.
        """
        return gravest_first([*self._findings, *as_findings(self.fit.warnings, "fit", CAUTION)])

    @property
    def warnings(self) -> list[str]:
        """The texts of the findings that are more than notes, apart from those of `fit`."""
        return warnings_among(self._findings)

    @property
    def notes(self) -> list[str]:
        """The texts of the others: how the slits were read, and what the estimator did."""
        return [each.text for each in gravest_first(self._findings) if each.severity == NOTE]

    @property
    def verdict(self) -> str:
        """One of usable, use with caution, and do not quote: that of its gravest finding."""
        return verdict_of(self.findings)

    @property
    def _findings(self) -> list[Finding]:
        return [
            *as_findings(self.slit.warnings, "reading", CAUTION),
            *as_findings(self.doubts, "estimator", CAUTION),
            *as_findings([*self._summary[1], *self._differences], "model", CAUTION),
            *as_findings(self.slit.notes, "reading", NOTE),
            *([] if self.slit.q_stated or "q" not in self.channels else [Q_ASSUMED]),
            *self._basis_findings,
            *as_findings(self.remarks, "estimator", NOTE),
        ]

    @functools.cached_property
    @single_precision
    def field_evidence(self) -> float | None:
        """ln of the odds for a field against none, which is b below 0.05. Above 3 it is detected.

        None for a model without b, or under a prior that excludes so weak a field.
        """
        with torch.no_grad():
            return field_evidence(self.density, self.prior, self.traits)

    @functools.cached_property
    @single_precision
    def predictions(self) -> list[Prediction]:
        """Each slit beside slits simulated from this posterior; none without a simulator."""
        if self.simulator is None:
            return []
        return [Prediction(self.density, self.simulator, x, self.channels) for x in self.analysed]

    @functools.cached_property
    @single_precision
    def fit(self) -> Fit:
        """Whether the model describes this slit at all. Computed when first read."""
        evidence = self._sign_evidence(self.slit, self.density) if self._sign_evidence else None
        fit = check_fit(self.predictions, self.traits, evidence)
        if (zeeman := self.making.zeeman) is None or "b_los" not in self.channels:
            return fit
        with torch.no_grad():
            if "q" in self.channels:
                fit = with_agreement(fit, self.density, zeeman.without_v())
            return replace(fit, warnings=[*fit.warnings, *zeeman_findings(self, zeeman)])

    @functools.cached_property
    @single_precision
    def _summary(self) -> tuple[Summary, list[str]]:
        return self._summarize(self.density)

    @torch.no_grad()
    def _summarize(self, density: Density) -> tuple[Summary, list[str]]:
        evidence = field_evidence(density, self.prior, self.traits) if self.without_zeeman else None
        undetected = is_detected(evidence) is False
        return summarize(density, self.prior, self.traits, self.analysed, undetected)

    @functools.cached_property
    def _basis_findings(self) -> list[Finding]:
        return list(basis_findings(self))

    @functools.cached_property
    def _differences(self) -> list[str]:
        return self.making.differences()

    def shown(self) -> tuple[str, list[list[str]], list[str]]:
        line, warnings = f", {self.line}" if self.line else "", warnings_among(self.findings)
        title = f"{self.method} posterior of {self.slit!r}{line}"
        return f"{self.verdict.capitalize()}: {title}", summary_rows(self.summary()), warnings

    def __repr__(self) -> str:
        medians = (_in_brief(name, row) for name, row in self.summary().items())
        return f"Posterior({self.method}; medians {', '.join(medians)})"


def _in_brief(name: str, row: Mapping[str, Any]) -> str:
    low, high = row["interval_95"]
    limits = {"upper": f"< {high:.3g} (95 %)", "lower": f"> {low:.3g} (95 %)"}
    median = number(row["median"], digits_for(*row["interval_68"]))
    said = limits.get(row["limit"], row["limit"]) if "limit" in row else f"= {median}"
    return f"{name} {said}"


def as_parameters(theta: Any, names: Sequence[str]) -> Tensor:
    theta = as_tensor(theta)
    if theta.shape[-1:] != (len(names),):
        raise InputError(
            f"theta must have shape (..., {len(names)}) for ({', '.join(names)}), "
            f"not {tuple(theta.shape)}."
        )
    if theta.isnan().any():
        raise InputError("theta holds NaN.")
    return theta if theta.is_floating_point() else theta.float()
