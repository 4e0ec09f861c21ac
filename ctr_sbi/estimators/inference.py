"""The way from slits to a posterior: bring them into range, get the density, and add the doubts."""

import functools
import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from ctr_sbi.estimators.admission import check_channels, check_v_alone, combinable
from ctr_sbi.estimators.assumptions import channel_notes
from ctr_sbi.estimators.streams import batches
from ctr_sbi.observing.slit import Slit, channels_of, join, numbered, turned
from ctr_sbi.posterior.densities.density import Density, GridDensity
from ctr_sbi.posterior.parameters.box import MOST_GRID_PARAMETERS
from ctr_sbi.posterior.posterior import Origin, Posterior, Reruns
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
    """Slits on their way to an estimator.

    Attributes:
        slits: As given.
        numbers: Of those that are used, from 0.
        done: Those, preprocessed. Its parts count their sources among the given slits.
        parts: As the density gets them.
        doubts: What had to be left out of them.
    """

    slits: list[Slit]
    numbers: list[int]
    done: Preprocessed
    parts: Sequence[Slit]
    doubts: list[str]

    def named(self, messages: Sequence[Sequence[str]]) -> list[str]:
        """For a list of messages about each of its parts."""
        sources = [part.source for part in self.done.parts] or self.numbers
        return numbered(messages, numbers=[1 + n for n in sources[: len(messages)]])


def prepare(estimator: "Estimator", slits: list[Slit], refused: Collection[int] = ()) -> Prepared:
    """The one preparation, for whole slits, regions and cells. `refused` slits are left out."""
    estimator.model_for(slits[0].line)
    check_channels(estimator.label, estimator.channels, slits)
    numbers = [n for n in range(len(slits)) if n not in refused]
    wanted = [estimator.basis.of(slits[n]) for n in numbers]
    check_v_alone(estimator.label, wanted, possible=estimator.knows_geometries)
    done, correlated = estimator.fitted(wanted), estimator.domain.correlated
    if correlated and len(done.slits) > estimator.most_slits:
        raise InputError(
            f"{estimator.label} takes at most {estimator.most_slits} at once. Do not multiply the "
            f"posteriors of slits: they share their atmosphere. {advice.USE_REAL_SLIT}"
        )
    if refused:
        done.left_out["failing the check of their slit"] = sum(len(slits[n]) for n in refused)
        done.parts, done.every = (
            [replace(x, source=numbers[x.source]) for x in each]
            for each in (done.parts, done.every)
        )
    used, doubts = zip(*map(estimator.usable_pixels, done.slits), strict=True)
    # Independent pixels of several slits are just one longer slit.
    prepared = Prepared(slits, numbers, done, used if correlated else [join(used)], [])
    return prepared._replace(doubts=prepared.named(doubts))


@single_precision
def infer_one(
    estimator: "Estimator",
    given: Iterable[Slit],
    mcmc: bool = False,
    choice: str | None = None,
    refused: Collection[int] = (),
) -> Posterior:
    """`choice` says why this estimator was chosen."""
    slits = combinable(given)
    estimator = estimator.in_line(slits[0].line)
    return infer_prepared(estimator, prepare(estimator, slits, refused), mcmc, choice)


@single_precision
def infer_prepared(
    estimator: "Estimator", prepared: Prepared, mcmc: bool, choice: str | None
) -> Posterior:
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


def _with_signals(estimator: "Estimator", prepared: Prepared, signals: str) -> Posterior:
    other = estimator.resting_on(estimator.basis.geometry, signals)
    refused = set(range(len(prepared.slits))) - set(prepared.numbers)
    return infer_one(other, prepared.slits, refused=refused)


@torch.no_grad()
def _posterior(
    estimator: "Estimator", prepared: Prepared, density: Density, choice: str | None
) -> Posterior:
    slits, numbers, done, parts, doubts = prepared
    cautions = prepared.named([estimator.cautions(part, density) for part in parts])
    warnings = [*doubts, *estimator.prior.warnings, *cautions, *density.warnings]
    warnings += numbered([estimator.assumptions_about(slit) for slit in slits])
    held = dict.fromkeys(name for part in done.slits for name in channels_of(part))
    linear = () if parts[0].v_alone else ("q", "u")
    channels = (*linear, *(name for name in estimator.channels if name in held))
    left_out = dict(done.left_out)
    if lost := _beyond_the_model(prepared):
        left_out["lying beyond the model"] = lost
    remarks = numbered(done.notes, numbers=[1 + n for n in numbers]) if done.notes else []
    remarks += channel_notes(estimator.label, channels, held, listing=bool(estimator.channels))
    origin = Origin(
        getattr(estimator, "metadata", {}),
        choice,
        tuple(done.slits),
        channels,
        remarks,
        left_out,
        functools.partial(estimator.differences, parts, [part.source for part in done.parts]),
        done,
        estimator.basis,
    )
    if "b_los" in estimator.channels:
        again = functools.partial(_with_signals, estimator, prepared)
        origin = origin._replace(
            zeeman=Reruns(parts, functools.partial(_density, estimator), again)
        )
    model, method = estimator.model_for(slits[0].line), estimator.method
    return Posterior(
        density, estimator.prior, slits, model, method, warnings, estimator.sign_evidence, origin
    )


def within(part: Part, used: Slit) -> Part:
    """With only those of its pixels that the estimator can use."""
    return part if part.slit is used else part.keep(np.isin(part.slit.rows, used.rows))


def _beyond_the_model(prepared: Prepared) -> int:
    """How many pixels, as they were read, the model cannot explain at all."""
    if parts := prepared.done.parts:
        return sum(
            x.read - within(x, used).read for x, used in zip(parts, prepared.parts, strict=False)
        )
    return sum(map(len, prepared.done.slits)) - sum(map(len, prepared.parts))


def for_sign(estimator: "Estimator", slit: Slit) -> Slit:
    used = estimator.usable_pixels(slit)[0]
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
