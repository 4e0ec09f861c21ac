"""What the field hangs on: the same observation under other assumptions."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch

from ctr_sbi.analysis.observation import Observation
from ctr_sbi.analysis.request import Request, with_more
from ctr_sbi.estimators.screening import Screened
from ctr_sbi.observing.slit import Slit, columns_of, like, without
from ctr_sbi.posterior.basis import BOTH, ZEEMAN
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.results.record import strict
from ctr_sbi.support.errors import InputError

# Factors on the anisotropy: the two ends of what the network for observations knows.
_ANISOTROPIES = {"weak": (0.65, 0.75), "strong": (1.15, 1.25)}
_CORE_WIDTHS = {"narrow-core": 0.5, "wide-core": 2.0}
_LOBE_WIDTHS = {"narrow-lobes": 0.7, "wide-lobes": 1.3}
LOG_FLAT_GAUSS = (1.0, 1000.0)
Case = tuple[str, str, Callable[[], Posterior]]


def sensitivities(
    posterior: Posterior, screened: Screened, request: Request, observation: Observation
) -> list[dict[str, Any]]:
    """For each case a code, a label and the field's row of the summary, or why there is none."""
    if "field_gauss" not in posterior.summary():
        return []
    rows: list[dict[str, Any]] = []
    for code, label, infer in (
        *_other_data(posterior, screened, observation),
        *_other_models(posterior, screened, request),
    ):
        try:
            other = infer()
            field, remark = other.summary()["field_gauss"], " ".join(other.density.warnings)
        except InputError as error:
            field, remark = None, str(error)
        rows.append({"code": code, "case": label, "field_gauss": field, "remark": remark})
    return strict(rows)


def _other_data(
    posterior: Posterior, screened: Screened, observation: Observation
) -> Iterator[Case]:
    with_v, reduced = "b_los" in posterior.channels, posterior.slits[0].reduction
    yield "reported", f"As reported, {'with' if with_v else 'without'} V", lambda: posterior
    done, infer = screened.prepared.done, screened.estimator.infer_jointly
    steps = sorted({part.source for part in done.parts} or screened.prepared.numbers)

    def lacking(channel: str) -> Callable[[], Posterior]:
        return lambda: infer(without(screened.slits[n], channel) for n in steps)

    def reduced_with(**options: Any) -> Callable[[], Posterior]:
        return lambda: infer(observation.reduced_again(steps, **options))

    if posterior.signals == BOTH:
        yield "without-v", "Without V", lacking("b_los")
    if "b_los_outer" in posterior.channels:
        yield "without-outer-lobes", "Without the outer lobes of V", lacking("b_los_outer")
    if observation.spectra is None or not reduced.half_width:
        return
    for code, factor in _CORE_WIDTHS.items() if posterior.signals != ZEEMAN else ():
        width = factor * reduced.half_width
        yield code, f"A core of half-width {width:g} Å", reduced_with(half_width=width)
    for code, factor in _LOBE_WIDTHS.items() if with_v and reduced.v_half_width else ():
        inner = factor * (reduced.v_half_width or 0)
        lobes = (inner, factor * (reduced.v_outer_half_width or 0))
        yield code, f"Inner lobes of V within {inner:.2g} Å", reduced_with(lobes=lobes)


def _other_models(posterior: Posterior, screened: Screened, request: Request) -> Iterator[Case]:
    slits = [screened.slits[n] for n in screened.prepared.numbers]
    estimator, prior = screened.estimator, request.stated_prior or {}

    def under(more: Mapping[str, Any]) -> Callable[[], Posterior]:
        def infer() -> Posterior:
            if not isinstance(prior, Mapping):
                raise InputError("A joint prior cannot be changed in part.")
            if other := estimator.with_prior(changed := with_more(prior, more)):
                return other.infer_jointly(slits)
            anew = replace(request, prior=changed, a_range=None, b_range=None, field_range=None)
            return anew.estimator(slits[0].line, request.choice(slits)).infer_jointly(slits)

        return infer

    def divided(factor: float) -> Callable[[], Posterior]:
        return lambda: estimator.infer_jointly(_divided(slit, factor) for slit in slits)

    for word, ends in _ANISOTROPIES.items() if posterior.signals != ZEEMAN else ():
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
