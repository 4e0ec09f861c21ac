"""The judge's instruments and Suns, and a bench that runs a checkpoint on them."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

import ctr_sbi
from benchmarks import judge
from benchmarks.judge import Instrument, Random, Sun, Texture, cells, many_scales, smooth
from benchmarks.judge_fields import LAWS, Law, papers
from benchmarks.tables import SHIPPED, Run, Table
from benchmarks.terrain import RELIEFS, Relief, Terrain
from ctr_sbi import Slit
from ctr_sbi.observing.slit import without
from ctr_sbi.simulators import Line, RealisticCTR
from ctr_sbi.simulators.physics.line import as_line, line_strength

_SUNS = 120
Textures = Callable[[Random], tuple[Texture, Texture | None]]


def radial(pixels: int, pixel_scale: float) -> np.ndarray:
    return np.sqrt(1 - (1 - (7 + pixel_scale * np.arange(pixels)) / 960) ** 2)


CLASP = Instrument("ly-alpha", radial(335, 1.11), 1.11, 3.0, 0.05)
MAGNESIUM = Instrument("mg-ii-k", radial(360, 0.55), 0.55, 1.2, 0.05)
CALCIUM = Instrument("ca-i-4227", np.full(140, 0.3), 1.3, 2.5, 0.03)
WITH_V = Instrument("mg-ii-k", radial(335, 0.55), 0.55, 1.5, 0.1, 15.0)


def between(random: Random, low: float, high: float) -> float:
    return math.exp(random.uniform(math.log(low), math.log(high)))


def either(random: Random, length: float) -> Texture:
    return (smooth if random.random() < 0.5 else cells)(length)


KINDS: dict[str, Textures] = {
    "resolved cells, 4″ to 20″": lambda r: (cells(between(r, 4, 20)), None),
    "resolved smooth structure, 4″ to 20″": lambda r: (smooth(between(r, 4, 20)), None),
    "many scales, from 30″ down": lambda r: (many_scales(30, r.uniform(2, 3.7)), None),
    "cells or smooth structure of 1″ to 3″": lambda r: (either(r, between(r, 1, 3)), None),
    "cells of 0.5″": lambda r: (cells(0.5), None),
    "smooth structure of 0.5″": lambda r: (smooth(0.5), None),
    "corrugation of 0.5″ under a field of 10″": lambda r: (either(r, 0.5), either(r, 10)),
}


def any_kind(random: Random) -> tuple[Texture, Texture | None]:
    return list(KINDS.values())[random.integers(len(KINDS))](random)


def draw_sun(
    textures: Textures,
    line: str,
    random: Random,
    *,
    other: bool,
    most_b: float = 1,
    law: Law = papers,
) -> Sun:
    return Sun(
        random.uniform(-10, 20),
        random.uniform(0, most_b),
        *textures(random),
        judge.other_atmosphere(line, random) if other else Line.named(line).curve,
        contrast=random.uniform(0, 0.8),
        foreshortened=random.random() < 0.5,
        stray_light=random.uniform(0, 0.06),
        offsets=random.uniform(-0.02, 0.02, 2),
        law=law,
        v_scale=math.exp(random.normal(0, 0.15)),
        v_offset=random.normal(0, 3),
    )


def on_terrain(sun: Sun, relief: Relief, line: str, random: Random) -> Sun:
    """No height field has a below 0. The glow gives Mg II k a mean Q/I of -0.2 to -0.65 %."""
    glow = (
        random.uniform(0.25, 0.7) * line_strength(as_line(line)) / line_strength(as_line("mg-ii-k"))
    )
    terrain = Terrain(relief, between(random, 0.7, 15), glow, random.uniform(-0.9, 0.9))
    return replace(sun, a=random.uniform(0.5, 20), terrain=terrain, foreshortened=True)


def realistic_channels(theta: Tensor, generator: torch.Generator) -> dict[str, Tensor]:
    """The slits of WITH_V from the training simulator, and not from the judge."""
    model, mu = RealisticCTR(line=WITH_V.line), torch.from_numpy(WITH_V.mu).float()
    instrument = {x: getattr(WITH_V, x) for x in ("psf_fwhm", "pixel_scale", "b_los_sigma")}
    parts = [model.simulate(x, mu, WITH_V.sigma, generator, **instrument) for x in theta.split(500)]
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


def realistic_slits(channels: Mapping[str, Tensor]) -> list[Slit]:
    facts = {x: getattr(WITH_V, x) for x in ("mu", "sigma", "psf_fwhm", "line", "b_los_sigma")}
    facts["position"] = WITH_V.pixel_scale * np.arange(len(WITH_V.mu))
    rows = zip(*channels.values(), strict=True)
    return [Slit(**facts, **dict(zip(channels, row, strict=True))) for row in rows]


def plain(slits: Sequence[Slit]) -> list[Slit]:
    return [without(slit, "intensity", "b_los") for slit in slits]


class Bench:
    """Each table has a random stream of its own, so it can be run alone."""

    def __init__(self, estimator: ctr_sbi.Estimator, count: int, seed: int) -> None:
        self.estimator, self.count = estimator, count
        self.random = np.random.default_rng(seed)

    def any_of(self, choices: Mapping[str, Any]) -> Any:
        return list(choices.values())[self.random.integers(len(choices))]

    def sun(
        self,
        instrument: Instrument = WITH_V,
        law: Law | None = None,
        textures: Textures = any_kind,
        relief: Relief | None = None,
        **options: Any,
    ) -> Sun:
        """Of any law and structure in another atmosphere, unless told otherwise."""
        options = {"other": True, "law": law or self.any_of(LAWS)} | options
        sun = draw_sun(textures, instrument.line, self.random, **options)
        return on_terrain(sun, relief, instrument.line, self.random) if relief else sun

    def lit_or_not(self, instrument: Instrument = WITH_V) -> Sun:
        """One in three is a real surface."""
        return self.sun(
            instrument, relief=self.any_of(RELIEFS) if self.random.random() < 1 / 3 else None
        )

    def seen(self, sun: Sun, instrument: Instrument = WITH_V) -> tuple[Sun, Slit]:
        return sun, judge.observe(sun, instrument, self.random)


def judged_tables(
    bench: type[Bench], headers: Mapping[str, Sequence[str]], seed: int, **suns: int
) -> dict[str, Table]:
    """Each header is named for the method of the bench that gives its rows.

    `suns` is the count of a table that needs more than the usual one.
    """

    def rows(method: str, own_seed: int, run: Run) -> Iterable[Sequence[Any]]:
        return getattr(
            bench(run.load(SHIPPED), run.count(suns.get(method, _SUNS), 1), own_seed), method
        )()

    return {
        method: Table(header, functools.partial(rows, method, seed + number))
        for number, (method, header) in enumerate(headers.items())
    }
