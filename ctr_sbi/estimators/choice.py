"""The estimator for a user who names none."""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ctr_sbi.estimators.exact.exact_likelihood import ExactLikelihood
from ctr_sbi.estimators.inference import infer_one
from ctr_sbi.estimators.interface import Estimator
from ctr_sbi.estimators.neural.trained import load
from ctr_sbi.observing.slit import Slit
from ctr_sbi.posterior.parameters.prior import PriorChoice
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.preprocess.binning import MOST_REGIONS, are_regions, is_uneven
from ctr_sbi.simulators.physics.line import as_line
from ctr_sbi.support.advice import FOR_INDEPENDENT_PIXELS, FOR_OBSERVATIONS
from ctr_sbi.support.errors import InputError

EXACT = "exact"


class Choice(NamedTuple):
    """A shipped checkpoint's name or "exact", and one line that says why."""

    name: str
    reason: str


def choose(slits: Sequence[Slit], *, barred_by: str | None = None) -> Choice:
    """`barred_by` is an option that the network for observations does not take."""
    line = slits[0].line
    usual = FOR_INDEPENDENT_PIXELS if line == as_line(None) else EXACT
    stated = any(slit.psf_fwhm is not None for slit in slits)
    if not (stated or any(slit.b_los is not None for slit in slits)):
        return _because(usual, "the slit states no PSF, so its pixels are taken as independent")
    if barred_by:
        return _because(usual, f"{FOR_OBSERVATIONS} does not take {barred_by}")
    if any(slit.position is None and len(slit) > MOST_REGIONS for slit in slits):
        return _because(usual, f"the slit has no positions, which {FOR_OBSERVATIONS} needs")
    if not line.is_shipped:
        return _because(EXACT, f"{FOR_OBSERVATIONS} does not know your own line or curve")
    if any(map(is_uneven, slits)):
        return _because(
            EXACT, f"{FOR_OBSERVATIONS} cannot take positions that are not evenly spaced"
        )
    if all(map(are_regions, slits)):
        return _because(FOR_OBSERVATIONS, "the pixels are a few averages over regions")
    return _because(
        FOR_OBSERVATIONS, f"the slit {'states a PSF' if stated else 'has V'} and has positions"
    )


def for_geometries() -> Choice:
    return _because(FOR_OBSERVATIONS, "only it takes a geometry, or V alone")


def _because(name: str, reason: str) -> Choice:
    said = "The exact likelihood" if name == EXACT else name
    return Choice(name, f"{said} was chosen, since {reason}.")


def estimator_named(name: str, prior: PriorChoice = None) -> Estimator:
    if name == EXACT:
        return ExactLikelihood(prior=prior)
    # A file may change between two calls, so only the shipped ones are kept.
    shipped = name in (FOR_INDEPENDENT_PIXELS, FOR_OBSERVATIONS)
    return _shipped(name) if shipped and prior is None else load(name, prior=prior)


@functools.cache
def _shipped(name: str) -> Estimator:
    return load(name)


def infer(slits: Slit | Iterable[Slit], *, prior: PriorChoice = None) -> Posterior:
    """One posterior for a slit or for several of one Sun, by the estimator that suits them.

    A slit that states a PSF or has V is an observation, and goes to the network that models
    structure and blur. Any other is taken as the paper's independent pixels.

    Args:
        slits: One slit, or several to infer jointly.
        prior: As for `load`.

    Returns:
        The posterior. Its `choice` says why that estimator, and its `verdict` whether to quote it.

    Raises:
        InputError: As for `Estimator.infer_jointly`.

    >>> infer(Slit([0.3], [-0.2], [0.1], 0.05)).choice
    'clasp was chosen, since the slit states no PSF, so its pixels are taken as independent.'
    """
    listed = list(slits) if isinstance(slits, Iterable) else [slits]
    if not listed or not all(isinstance(slit, Slit) for slit in listed):
        raise InputError("infer takes a Slit, or one or more in a list; see read_slit().")
    choice = choose(listed)
    return infer_one(estimator_named(choice.name, prior), listed, choice=choice.reason)
