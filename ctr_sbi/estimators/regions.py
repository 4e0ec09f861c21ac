"""The mean field of named regions of one slit or several."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctr_sbi.estimators.choice import estimator_named
from ctr_sbi.estimators.interface import Estimator
from ctr_sbi.estimators.neural.networks.region_head import FIELD
from ctr_sbi.estimators.screening import Screened
from ctr_sbi.observing.slit import Slit
from ctr_sbi.posterior.densities.density import Density
from ctr_sbi.posterior.parameters.prior import Prior
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.posterior.summary import Summary, field_summary, summary_rows
from ctr_sbi.preprocess.binning import evenly, in_own_order
from ctr_sbi.preprocess.parts import Part
from ctr_sbi.readers.columns.region_masks import refuse_masked
from ctr_sbi.support.advice import FOR_OBSERVATIONS
from ctr_sbi.support.environment import single_precision
from ctr_sbi.support.errors import InputError, name_pixels
from ctr_sbi.support.findings import (
    Finding,
    warnings_among,
)
from ctr_sbi.support.notebook import Shown

Checkpoint = str | Path | Estimator
_FLAT = Prior(FIELD)


def screened_for_regions(slits: Slit | Iterable[Slit], checkpoint: Checkpoint) -> Screened:
    named = checkpoint if isinstance(checkpoint, Estimator) else estimator_named(str(checkpoint))
    return Screened(slits, named)


class PartsOfSun(Shown):
    """What regions and maps have in common.

    Attributes:
        slits: As they were given.
    """

    def __init__(self, screened: Screened) -> None:
        self.slits, self._screened, self._estimator = screened.slits, screened, screened.estimator
        if not self._estimator.gives_regions:
            raise InputError(
                f"{self._estimator.label} gives one field for all pixels. Regions and maps need "
                f"{FOR_OBSERVATIONS}, or a network trained with +experiment=real_slit."
            )

    @functools.cached_property
    def posterior(self) -> Posterior:
        """That of all sound slits together."""
        return self._screened.posterior

    @property
    def findings(self) -> list[Finding]:
        """Those of `posterior`, which name the slits that failed."""
        return self.posterior.findings

    @property
    def verdict(self) -> str:
        """Whether to quote it: the verdict of `posterior`."""
        return self.posterior.verdict

    def _row(self, density: Density) -> dict[str, Any]:
        return field_summary(density, _FLAT, self.slits[0].line)


class Regions(PartsOfSun):
    """What `infer_regions` returns.

    Attributes:
        names: Of the regions.
        pixels: For each name, how many of the given pixels went into it.
        labels: For each slit, the number of each pixel's region, or -1.
    """

    def __init__(self, screened: Screened, masks: Mapping[str, Any]) -> None:
        super().__init__(screened)
        self.labels, self.names = labels_of(masks, self.slits), tuple(masks)
        kinds, parts = np.arange(len(self.names))[:, None], screened.parts
        held = {id(x): x.labelled(self.labels[x.source]) == kinds for x in parts}
        if len(parts) > self._estimator.most_slits:
            parts = _for_each_region(parts, held, self._estimator.most_slits)
        counts = sum(held[id(x)][:, x.owner[x.owner >= 0]].sum(1) for x in parts)
        self.pixels = dict(zip(self.names, np.asarray(counts).tolist(), strict=True))
        if empty := [name for name, count in self.pixels.items() if not count]:
            raise InputError(
                f"No pixel of the region {empty[0]!r} is left once the slits are binned, screened "
                "and selected. Make it larger, or mend the slits that fail their check."
            )
        self._fields = self._estimator.region_fields(
            [x.slit for x in parts], [held[id(x)] for x in parts], np.ones((1, len(parts)))
        )

    def summary(self) -> Summary:
        """For each region the mode, median, interval_68 and interval_95 of its mean field in gauss.

        Where the data only bound it, the intervals are one-sided and "limit" says how.
        """
        return {name: self._row(self._fields.densities[self._number(name)]) for name in self.names}

    @single_precision
    def sample(self, name: str, count: int, generator: torch.Generator | None = None) -> Tensor:
        """(count,) draws of one region's mean field in gauss.

        Regions share their errors, so compare them by `probability_stronger`, not by draws.
        """
        b = self._fields.densities[self._number(name)].sample(count, generator)[:, 0].double()
        return self.slits[0].line.critical_field * b / (1 - b).clamp_min(1e-7)

    def probability_stronger(self, one: str, other: str) -> float:
        """That the mean field of the first region is the stronger."""
        return float(self._fields.chances([(self._number(one), self._number(other))])[0, 0])

    def shown(self) -> tuple[str, list[list[str]], list[str]]:
        title = f"{self.verdict.capitalize()}: the mean field of each region, in gauss"
        return title, summary_rows(self.summary()), warnings_among(self.findings)

    def __repr__(self) -> str:
        return f"Regions({', '.join(f'{x}: {name_pixels(n)}' for x, n in self.pixels.items())})"

    def _number(self, name: str) -> int:
        if name not in self.names:
            raise InputError(
                f"There is no region {name!r}. They are {', '.join(map(repr, self.names))}."
            )
        return 1 + self.names.index(name)


def infer_regions(
    slits: Slit | Iterable[Slit],
    masks: Mapping[str, Any],
    *,
    checkpoint: Checkpoint = FOR_OBSERVATIONS,
) -> Regions:
    """The mean field of each region. They share the atmosphere, corrugation and instrument.

    Args:
        slits: One slit, or several of one Sun. Pixels outside all regions tell what is shared.
        masks: For each name a boolean array with a value for each pixel. For several slits, one
            such array for each, or one for all of them. Regions must not overlap.
        checkpoint: A name, a path or a loaded estimator.

    Returns:
        An object with `summary()`, `probability_stronger(one, other)`, `sample(name, count)`,
        and the `posterior`, `findings` and `verdict` of the whole.

    Raises:
        InputError: For a mask that is empty, has the wrong size or overlaps another.

    >>> slit = Slit([0.3] * 4, [0.3, 0.4, 0.1, 0], [0.1, 0, 0, 0.1], 0.05, line="mg-ii-k",
    ...             b_los=[2, -4, 150, 90], b_los_sigma=5)
    >>> found = infer_regions(slit, {"quiet": slit.b_los < 50, "plage": slit.b_los > 50})
    >>> found.probability_stronger("plage", "quiet") > 0.5
    True
    """
    return Regions(screened_for_regions(slits, checkpoint), masks)


def labels_of(masks: Mapping[str, Any], slits: Sequence[Slit]) -> list[np.ndarray]:
    """For each slit, the number of each pixel's region, or -1."""
    if not (isinstance(masks, Mapping) and masks):
        raise InputError('Give the regions by name, as in {"network": mask, "cells": ~mask}.')
    lengths = [len(slit) for slit in slits]
    labels, names = np.full(sum(lengths), -1), list(masks)
    for number, (name, given) in enumerate(masks.items()):
        mask = _flat_mask(name, given, lengths)
        if not mask.any():
            raise InputError(f"The region {name!r} is empty: its mask is false everywhere.")
        if len(shared := labels[mask & (labels >= 0)]):
            raise InputError(
                f"The regions {names[shared[0]]!r} and {name!r} overlap in "
                f"{name_pixels(int((shared == shared[0]).sum()))}. Give each pixel to one of them."
            )
        labels[mask] = number
    return np.split(labels, np.cumsum(lengths)[:-1])


def _flat_mask(name: str, given: Any, lengths: list[int]) -> np.ndarray:
    refuse_masked(name, given)
    nested = isinstance(given, list | tuple) and any(np.ndim(each) for each in given)
    rows = [np.asarray(x) for x in given] if nested else list(np.atleast_2d(np.asarray(given)))
    rows = rows * len(lengths) if [x.shape for x in rows] == [(lengths[0],)] else rows
    if [x.shape for x in rows] not in ([(n,) for n in lengths], [(sum(lengths),)]):
        raise InputError(
            f"The mask of {name!r} has the sizes {[x.size for x in rows][:8]}, and the slits have "
            f"{lengths[:8]} pixels. Give one value for each pixel."
        )
    mask = np.concatenate(rows)
    if mask.dtype != bool and not (mask.dtype.kind in "iuf" and np.isin(mask, (0, 1)).all()):
        raise InputError(
            f"The mask of {name!r} must hold true or false for each pixel, not indices."
        )
    return mask.astype(bool)


def _for_each_region(parts: list[Part], held: Mapping[int, np.ndarray], most: int) -> list[Part]:
    """An even selection by mu, in which each region has its share."""
    ordered, regions = in_own_order(parts), len(held[id(parts[0])])
    having = ([x for x in ordered if held[id(x)][n].any()] for n in range(regions))
    chosen = {id(x): x for some in having for x in evenly(some, max(most // regions, 1))}
    if len(chosen) > most:
        raise InputError(
            f"These regions lie on more than {most} slits. Give fewer, or use map_field."
        )
    rest = evenly([x for x in ordered if id(x) not in chosen], most - len(chosen))
    return [*chosen.values(), *rest]
