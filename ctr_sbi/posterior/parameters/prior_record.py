"""A prior as plain values that a result keeps, and the way back from them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ctr_sbi.posterior.parameters.distributions import Tabulated, in_words
from ctr_sbi.posterior.parameters.prior import Prior
from ctr_sbi.support.errors import InputError

FLAT = "flat"
_LEVELS = np.linspace(0, 1, 257)


def prior_record(prior: Prior) -> dict[str, dict[str, Any]]:
    """For each parameter its range and its law; and for one that is not flat, its quantiles."""
    record: dict[str, dict[str, Any]] = {
        name: {"range": list(ends), "law": FLAT} for name, ends in prior.box.ranges.items()
    }
    for columns, distribution in prior.factors:
        if isinstance(columns, slice):
            for row in record.values():
                row["law"] = f"the joint {in_words(distribution)}"
        else:
            quantiles = prior.quantiles(columns, _LEVELS).tolist()
            record[prior.box.names[columns]] |= {
                "law": in_words(distribution),
                "quantiles": quantiles,
            }
    return record


def recorded_prior(record: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    if any(row["law"] != FLAT and "quantiles" not in row for row in record.values()):
        raise InputError("That result had a joint prior, which no record holds. Give prior= again.")
    return {
        name: tuple(row["range"]) if row["law"] == FLAT else Tabulated(row["law"], row["quantiles"])
        for name, row in record.items()
    }
