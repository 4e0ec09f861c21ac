"""Regions and maps on the judge's Suns with a field that varies."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage

import ctr_sbi
from benchmarks import judge
from benchmarks.judge import Sun
from benchmarks.suns import WITH_V, Bench, between, judged_tables
from ctr_sbi.simulators import Line
from ctr_sbi.support.findings import has_code

_LINE, _PIXELS = Line.named(WITH_V.line), len(WITH_V.mu)
_FIFTHS = {str(n): np.arange(_PIXELS) * 5 // _PIXELS == n for n in range(5)}


class Parts(Bench):
    def network(self) -> np.ndarray:
        """A quarter of the slit, in patches of some 5 to 20 arcsec."""
        width = between(self.random, 2, 8) / WITH_V.pixel_scale
        pattern = ndimage.gaussian_filter1d(self.random.normal(size=_PIXELS), width, mode="wrap")
        return pattern > np.quantile(pattern, 0.75)

    def with_network(self, ratio: float) -> tuple[Sun, dict[str, np.ndarray]]:
        """The cells have 5 to 40 G. The network is up to twice as bright, whatever its field."""
        network, b = self.network(), _LINE.b(between(self.random, 5, 40))
        brightness = np.where(network, self.random.uniform(1, 2), 1)
        sun = replace(
            self.lit_or_not(), b=b, profile=np.where(network, ratio, 1), network=brightness
        )
        return sun, {"network": network, "cells": ~network}

    def in_fifths(self) -> tuple[Sun, dict[str, np.ndarray]]:
        """Each has its own b from the prior."""
        b = self.random.uniform(0, 0.999, 5).repeat(_PIXELS // 5)
        return replace(self.lit_or_not(), b=0.5, profile=b / (1 - b)), _FIFTHS

    def scored(self, sun: Sun, masks: Mapping[str, np.ndarray]) -> tuple[np.ndarray, float, bool]:
        """The means over the regions: whether the 90 % interval holds the facets' own mean field,
        and the law's, and its width in b. Then the chance that the first region is the stronger,
        and whether the whole slit's result says that its field varies."""
        (stokes,) = judge.blurred(sun, WITH_V, [0], self.random)
        slit = judge.exposed(sun, WITH_V, stokes, self.random)
        found, scores = ctr_sbi.infer_regions(slit, masks, checkpoint=self.estimator), []
        law = sun.b / (1 - sun.b) * np.asarray(sun.profile)
        for name, mask in masks.items():
            draws = found.sample(name, 2000, torch.Generator().manual_seed(0))
            low, high = np.quantile(draws / _LINE.critical_field, [0.05, 0.95])
            inside = [low <= truth[mask].mean() <= high for truth in (stokes[-1], law)]
            scores.append([*inside, high / (1 + high) - low / (1 + low)])
        said = has_code(found.posterior.making.differences(), "field-varies")
        return np.mean(scores, 0), found.probability_stronger(*list(masks)[:2]), said

    def regions(self) -> Iterator[list]:
        cases = {
            "a network 8 times as strong as its cells": lambda: self.with_network(8),
            "a network twice as strong": lambda: self.with_network(2),
            "a network as strong as its cells": lambda: self.with_network(1),
            "five cells of 67 pixels": self.in_fifths,
        }
        # The first row's share of P > 0.95 lies near 0.9, and is wanted to within 0.01.
        for (label, draw), more in zip(cases.items(), (3, 0.75, 0.75, 0.75), strict=True):
            count = math.ceil(more * self.count)
            scores, chance, said = map(
                np.array, zip(*(self.scored(*draw()) for _ in range(count)), strict=True)
            )
            shares = (*scores.mean(0), np.mean(chance > 0.95), np.mean(chance < 0.05), said.mean())
            yield [label, count, *(f"{share:.3f}" for share in shares)]


_HEADERS = {
    "regions": [
        "The Sun",
        "Suns",
        "Holds the facets' mean",
        "Holds the law's mean",
        "Width: b",
        "P > 0.95",
        "P < 0.05",
        "Said to vary",
    ],
}
# No change to the network or its training has seen this seed.
TABLES = judged_tables(Parts, _HEADERS, 202_900)
