"""What the field hangs on: the same observation under other assumptions."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch

from ctr_sbi.analysis.observation import Observation
from ctr_sbi.analysis.request import Request, with_more
from ctr_sbi.estimators.interface import Estimator
from ctr_sbi.estimators.neural.trained import NeuralEstimator
from ctr_sbi.observing.slit import Slit, columns_of, like, without
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.results.record import strict
from ctr_sbi.support.errors import InputError

# Factors on the anisotropy: the two ends of what the network for observations knows.
_ANISOTROPIES = {"weak": (0.65, 0.75), "strong": (1.15, 1.25)}
_CORE_WIDTHS = {"narrow-core": 0.5, "wide-core": 2.0}
LOG_FLAT_GAUSS = (1.0, 1000.0)
Case = tuple[str, str, Callable[[], Posterior]]


def sensitivities(
    posterior: Posterior, estimator: Estimator, request: Request, observation: Observation
) -> list[dict[str, Any]]:
    """For each case a code, a label and the field's row of the summary, or why there is none."""
    if "field_gauss" not in posterior.summary():
        return []
    rows: list[dict[str, Any]] = []
    for code, label, infer in (
        *_other_data(posterior, estimator, observation),
        *_other_models(posterior, estimator, request),
    ):
        try:
            other = infer()
            field, remark = other.summary()["field_gauss"], " ".join(other.density.warnings)
        except InputError as error:
            field, remark = None, str(error)
        rows.append({"code": code, "case": label, "field_gauss": field, "remark": remark})
    return strict(rows)


def _other_data(
    posterior: Posterior, estimator: Estimator, observation: Observation
) -> Iterator[Case]:
    slits, with_v = posterior.slits, "b_los" in posterior.channels
    yield "reported", f"As reported, {'with' if with_v else 'without'} V", lambda: posterior
    if with_v:
        yield (
            "without-v",
            "Without V",
            lambda: estimator.infer_jointly(without(x, "b_los") for x in slits),
        )
    if observation.spectra is None or not (usual := slits[0].reduction.half_width):
        return
    parts = posterior.making.fitted.parts if posterior.making.fitted else []
    steps = sorted({part.source for part in parts} or range(len(slits)))

    def with_core(half_width: float) -> Callable[[], Posterior]:
        return lambda: estimator.infer_jointly(observation.with_half_width(half_width, steps))

    for code, factor in _CORE_WIDTHS.items():
        yield code, f"A core of half-width {factor * usual:g} Å", with_core(factor * usual)


def _other_models(posterior: Posterior, estimator: Estimator, request: Request) -> Iterator[Case]:
    slits, prior = posterior.slits, request.stated_prior or {}

    def under(more: Mapping[str, Any]) -> Callable[[], Posterior]:
        def infer() -> Posterior:
            if not isinstance(prior, Mapping):
                raise InputError("A joint prior cannot be changed in part.")
            if isinstance(estimator, NeuralEstimator):
                return estimator._with_prior(with_more(prior, more)).infer_jointly(slits)  # noqa: SLF001
            other = replace(
                request, prior=with_more(prior, more), a_range=None, b_range=None, field_range=None
            )
            return other.estimator(slits[0].line, request.choice(slits)).infer_jointly(slits)

        return infer

    def divided(factor: float) -> Callable[[], Posterior]:
        return lambda: estimator.infer_jointly(_divided(slit, factor) for slit in slits)

    for word, ends in _ANISOTROPIES.items():
        label = f"A {word} anisotropy, {sum(ends) / 2:g} times the model's"
        known = "amplitude" in posterior.parameter_names
        yield (
            f"{word}-anisotropy",
            label,
            under({"amplitude": ends}) if known else divided(sum(ends) / 2),
        )
    logs = torch.distributions.Uniform(math.log(LOG_FLAT_GAUSS[0]), math.log(LOG_FLAT_GAUSS[1]))
    log_flat = torch.distributions.TransformedDistribution(logs, torch.distributions.ExpTransform())
    label = "A prior flat in log B, from {:g} to {:g} G".format(*LOG_FLAT_GAUSS)
    yield "log-flat", label, under({"field_gauss": log_flat})


def _divided(slit: Slit, factor: float) -> Slit:
    """The polarization is linear in the anisotropy, so this is as if the model had that factor."""
    return like(
        slit, columns_of(slit) | {x: getattr(slit, x) / factor for x in ("q", "u", "sigma")}
    )
