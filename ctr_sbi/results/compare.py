"""The ratio of two results' fields."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.results.folder import DRAWS
from ctr_sbi.results.record import strict
from ctr_sbi.results.stored import Result, read_result
from ctr_sbi.results.view import in_gauss, named_draws
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.findings import DO_NOT_QUOTE, USABLE, WITH_CAUTION

Given = str | Path | Result | Posterior
_OPPOSITE: dict[str | None, str] = {"upper": "lower", "lower": "upper"}
_INDEPENDENT = (
    "The two errors were taken as independent. An error of the model that both share partly "
    "cancels in the ratio; for parts of one observation, --region allows for that."
)


class _Field(NamedTuple):
    name: str
    draws: np.ndarray
    limit: str | None
    verdict: str | None
    line: str | None


def compare(one: Given, other: Given) -> dict[str, Any]:
    """The ratio of the first result's mean field to the second's.

    Args:
        one: A result's JSON file, what `read_result` made of it, or a posterior.
        other: Likewise.

    Returns:
        The `probability_stronger` that the first field is the stronger, the `ratio` as a row of
        a summary, the graver `verdict` of the two, and `notes`. Where a field is only a limit,
        the ratio is one too, and the probability depends on the prior.

    Raises:
        InputError: If a result has no field in gauss, or has lost its draws.

    >>> import ctr_sbi
    >>> posterior = ctr_sbi.load("clasp").infer(ctr_sbi.Slit([0.3], [-0.2], [0.1], 0.05))
    >>> compare(posterior, posterior)["probability_stronger"]
    0.5
    """
    both = first, second = _field_of(one, "first"), _field_of(other, "second")
    ratios = np.divide.outer(first.draws.clip(1e-9), second.draws.clip(1e-9)).ravel()
    kinds = {first.limit, _OPPOSITE.get(second.limit, second.limit)} - {None}
    limit = "unconstrained" if len(kinds) > 1 else next(iter(kinds), None)
    verdicts = [x.verdict for x in both]
    verdict = next((x for x in (DO_NOT_QUOTE, WITH_CAUTION) if x in verdicts), USABLE)
    notes = [
        f"The verdict of {x.name} is: {x.verdict or 'unknown'}."
        for x in both
        if x.verdict != USABLE
    ]
    notes += [
        f"The field of {x.name} is no more than a limit, so the probability depends on the prior."
        for x in both
        if x.limit
    ]
    if first.line and second.line and first.line != second.line:
        notes.append(f"The lines {first.line} and {second.line} form at different heights.")
    return strict(
        {
            "probability_stronger": float(np.mean(ratios > 1) + np.mean(ratios == 1) / 2),
            "ratio": _summary(ratios, limit),
            "verdict": verdict,
            "notes": [*notes, _INDEPENDENT],
        }
    )


def _field_of(given: Given, place: str) -> _Field:
    name = str(given) if isinstance(given, str | Path) else f"the {place} result"
    result = read_result(given) if isinstance(given, str | Path) else given
    if not isinstance(result, Result | Posterior):
        raise InputError(f"compare takes results or posteriors, not {type(result).__name__}.")
    if (row := result.summary().get("field_gauss")) is None:
        raise InputError(f"There is no field in gauss in {name}.")
    if isinstance(result, Posterior):
        draws = named_draws(result, result.sample(DRAWS, torch.Generator().manual_seed(0)))
        line = result.slit.line.name
        return _Field(name, draws["field_gauss"], row.get("limit"), result.verdict, line)
    view = result.view()
    assert result.draws is not None and view.critical_field
    b = result.draws[:, view.field_column].numpy()
    field = in_gauss(view.critical_field, b)
    return _Field(name, field, row.get("limit"), result.verdict, result.record.get("line"))


def _summary(ratios: np.ndarray, limit: str | None) -> dict[str, Any]:
    row: dict[str, Any] = {"median": float(np.median(ratios))}
    for level in (68, 95):
        tail = {"upper": 0, "lower": 1}.get(limit or "", 0.5) * (1 - level / 100)
        low, high = np.quantile(ratios, [tail, min(tail + level / 100, 1)]).tolist()
        open_ended = {"upper": [0.0, high], "lower": [low, np.inf]}
        row[f"interval_{level}"] = open_ended.get(limit or "", [low, high])
    return row | ({"limit": limit} if limit else {})
