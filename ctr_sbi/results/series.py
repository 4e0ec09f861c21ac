"""The field of a time series, for the whole slit and for each region: its curve and its change."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ctr_sbi.estimators.differences import RegionFields
from ctr_sbi.estimators.interface import Estimator
from ctr_sbi.posterior.densities.density import Density
from ctr_sbi.preprocess.parts import Part

WHOLE = "the whole slit"
Row = dict[str, Any]


class Series(NamedTuple):
    """By the name of a region, after WHOLE.

    Attributes:
        curves: The field's summary for each exposure that has one, by its number.
        changes: The field in the first and in the last `exposures`, and the probability that it
            has grown between them.
    """

    curves: dict[str, dict[int, Row]]
    changes: dict[str, Row]


def series_of(
    estimator: Estimator,
    runs: Sequence[Sequence[Part]],
    regions: Mapping[str, Sequence[np.ndarray]],
    summary: Callable[[Density], Row],
) -> Series:
    """`runs` are what the estimator takes at once. A region has a mask for each exposure."""
    names = [WHOLE, *regions]

    def fields(parts: Sequence[Part], groups: Sequence[Sequence[int]]) -> tuple[RegionFields, Any]:
        """With (groups, names), the number of each field, or -1 where it has no pixel."""
        masks = [_masks(part, regions) for part in parts]
        sets = np.array([[part.source in group for part in parts] for group in groups])
        filled = (sets @ np.array([np.r_[True, x.any(1)] for x in masks]))[:, : len(names)]
        numbers = np.arange(len(groups))[:, None] * (1 + len(masks[0])) + np.arange(len(names))
        found = estimator.region_fields([part.slit for part in parts], masks, sets)
        return found, np.where(filled, numbers, -1)

    series = Series({name: {} for name in names}, {})
    for run in runs:
        exposures = list(dict.fromkeys(part.source for part in run))
        found, numbers = fields(run, [[n] for n in exposures])
        for row, kind in np.argwhere(numbers >= 0):
            series.curves[names[kind]][exposures[row]] = summary(
                found.densities[numbers[row, kind]]
            )
    exposures, parts = list(series.curves[WHOLE]), [part for run in runs for part in run]
    fitting = estimator.most_slits // (2 * np.bincount([x.source for x in parts]).max())
    if count := min(math.ceil(len(exposures) / 4), len(exposures) // 2, int(fitting)):
        ends = exposures[:count], exposures[-count:]
        found, numbers = fields([x for x in parts if x.source in (*ends[0], *ends[1])], ends)
        for name, (first, last) in zip(names, numbers.T.tolist(), strict=True):
            if min(first, last) >= 0:
                series.changes[name] = {
                    "exposures": count,
                    "first": summary(found.densities[first]),
                    "last": summary(found.densities[last]),
                    "probability_grown": float(found.chances([(last, first)])[0, 0]),
                }
    return series


def _masks(part: Part, regions: Mapping[str, Sequence[np.ndarray]]) -> np.ndarray:
    labels = np.full(len(part.owner), -1)
    for number, masks in enumerate(regions.values()):
        labels[masks[part.source]] = number
    return part.labelled(labels) == np.arange(max(len(regions), 1))[:, None]
