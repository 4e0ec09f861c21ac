"""The way from slits to a posterior: bring them into range, get the density, and add the doubts."""

# These steps are an estimator's own, and use its hooks.
# ruff: noqa: SLF001

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from ctr_sbi.estimators.admission import check_channels, combinable
from ctr_sbi.estimators.assumptions import channel_notes
from ctr_sbi.estimators.streams import batches
from ctr_sbi.observing.slit import Slit, channels_of, join, numbered, turned, without
from ctr_sbi.posterior.densities.density import Density, GridDensity
from ctr_sbi.posterior.parameters.box import MOST_GRID_PARAMETERS
from ctr_sbi.posterior.posterior import Origin, Posterior
from ctr_sbi.preprocess.binning import Preprocessed
from ctr_sbi.preprocess.parts import Part
from ctr_sbi.support import advice
from ctr_sbi.support.environment import single_precision
from ctr_sbi.support.errors import InputError

if TYPE_CHECKING:
    from ctr_sbi.estimators.interface import Estimator

# These many tell the sign of Q wherever it can be told.
_MOST_PIXELS_FOR_SIGN = 1000


class Prepared(NamedTuple):
    """The slits as given, as fitted, and as the density gets them; and what was left out."""

    slits: list[Slit]
    fitted: Preprocessed
    parts: Sequence[Slit]
    doubts: list[str]


def prepare(estimator: "Estimator", slits: list[Slit]) -> Prepared:
    estimator.model_for(slits[0].line)
    check_channels(estimator.name, estimator.channels, slits)
    fitted, correlated = estimator.fitted(slits), estimator.domain.correlated
    if correlated and len(fitted.slits) > estimator.most_slits:
        raise InputError(
            f"{estimator.name} takes at most {estimator.most_slits} at once. Do not multiply the "
            f"posteriors of slits: they share their atmosphere. {advice.USE_REAL_SLIT}"
        )
    used, doubts = zip(*map(estimator._usable, fitted.slits), strict=True)
    # Independent pixels of several slits are just one longer slit.
    return Prepared(slits, fitted, used if correlated else [join(used)], numbered(doubts))


@single_precision
def infer_one(
    estimator: "Estimator", given: Iterable[Slit], mcmc: bool = False, choice: str | None = None
) -> Posterior:
    """`choice` says why this estimator was chosen."""
    slits = combinable(given)
    estimator = estimator.in_line(slits[0].line)
    prepared = prepare(estimator, slits)
    return _posterior(estimator, prepared, _density(estimator, prepared.parts, mcmc), choice)


def infer_batches(
    estimator: "Estimator", slits: Iterable[Slit], choice: str | None = None
) -> Iterator[Posterior]:
    for batch in batches(slits, lambda slit: len(slit) if isinstance(slit, Slit) else 0):
        yield from _at_once(estimator, batch, choice) or (
            infer_one(estimator, [x], choice=choice) for x in batch
        )


@single_precision
def _at_once(estimator: "Estimator", slits: list[Slit], choice: str | None) -> list[Posterior]:
    """Nothing, if a slit is refused or has several parts."""
    try:
        prepared = [prepare(estimator, combinable([slit])) for slit in slits]
        if estimator.prior.in_gauss or any(len(each.parts) > 1 for each in prepared):
            return []
        with torch.no_grad():
            densities = estimator.densities([each.parts[0] for each in prepared])
        return [
            _posterior(estimator, *each, choice) for each in zip(prepared, densities, strict=True)
        ]
    except InputError:
        return []


@torch.no_grad()
def _density(estimator: "Estimator", parts: Sequence[Slit], mcmc: bool = False) -> Density:
    return (
        estimator.several_slits(parts, mcmc)
        if len(parts) > 1
        else estimator.density(parts[0], mcmc)
    )


def _without_zeeman(estimator: "Estimator", parts: Sequence[Slit]) -> Density:
    return _density(estimator, [without(part, "b_los") for part in parts])


@torch.no_grad()
def _posterior(
    estimator: "Estimator", prepared: Prepared, density: Density, choice: str | None
) -> Posterior:
    slits, fitted, parts, doubts = prepared
    cautions = numbered([estimator.cautions(part, density) for part in parts])
    warnings = [*doubts, *estimator.prior.warnings, *cautions, *density.warnings]
    warnings += numbered([estimator._assumptions(slit) for slit in slits])
    held = dict.fromkeys(name for part in fitted.slits for name in channels_of(part))
    channels = ("q", "u", *(name for name in estimator.channels if name in held))
    left_out = dict(fitted.left_out)
    if lost := _beyond_the_model(prepared):
        left_out["lying beyond the model"] = lost
    making = Origin(
        getattr(estimator, "metadata", {}),
        choice,
        tuple(fitted.slits),
        channels,
        [
            *fitted.notes,
            *channel_notes(estimator.name, channels, held, listing=bool(estimator.channels)),
        ],
        left_out,
        functools.partial(_without_zeeman, estimator, parts)
        if "b_los" in estimator.channels
        else None,
        functools.partial(estimator._differences, parts, [part.source for part in fitted.parts]),
        fitted,
    )
    model = estimator.model_for(slits[0].line)
    return Posterior(
        density,
        estimator.prior,
        slits,
        model,
        estimator.method,
        warnings,
        estimator.sign_evidence,
        making,
    )


def usable_parts(prepared: Prepared) -> list[Part]:
    """The fitted parts, as the density gets them."""
    pairs = zip(prepared.fitted.parts, prepared.parts, strict=False)
    return [x if x.slit is used else x.keep(np.isin(x.slit.rows, used.rows)) for x, used in pairs]


def _beyond_the_model(prepared: Prepared) -> int:
    """In pixels as they were read."""
    if fitted := prepared.fitted.parts:
        return sum(part.read for part in fitted) - sum(x.read for x in usable_parts(prepared))
    return sum(map(len, prepared.fitted.slits)) - sum(map(len, prepared.parts))


def for_sign(estimator: "Estimator", slit: Slit) -> Slit:
    used = estimator._usable(slit)[0]
    step = math.ceil(len(used) / _MOST_PIXELS_FOR_SIGN)
    return used if step == 1 else used[::step]


@torch.no_grad()
def evidence_for_reversal(estimator: "Estimator", slit: Slit) -> float | None:
    """`sign_evidence` where the surface is a true likelihood, with no constant left out."""
    if len(estimator.prior.box) > MOST_GRID_PARAMETERS:
        return None
    used = for_sign(estimator, slit)
    opposite, own = (
        GridDensity(estimator.surface(x), estimator.prior) for x in (turned(used), used)
    )
    return opposite.log_evidence - own.log_evidence
