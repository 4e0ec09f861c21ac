"""real-slit on the judge's Suns.

Arguments: the number of Suns a row, another checkpoint, and the names of some of the tables.
"""

import itertools
import math
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

import ctr_sbi
from benchmarks import judge
from benchmarks.common import start, table
from benchmarks.judge import Instrument, Random, Sun, Texture, cells, fibrils, many_scales, smooth
from benchmarks.judge_fields import LAWS, SET_ASIDE, Law, papers
from benchmarks.terrain import Relief, Terrain
from ctr_sbi import Slit
from ctr_sbi.observing.slit import columns_of, like, without
from ctr_sbi.posterior.fit import ALARM
from ctr_sbi.posterior.summary import is_detected
from ctr_sbi.simulators import Curve, Line
from ctr_sbi.simulators.physics.line import as_line, line_strength

Textures = Callable[[Random], tuple[Texture, Texture | None]]
_LEVELS = (0.68, 0.9, 0.95)
_HEADER = ["Suns", "a: 68, 90, 95 %", "b: 68, 90, 95 %", "Width: a", "Width: b"]
_SEED, _CHECKED = 2018, 50


def radial(pixels: int, pixel_scale: float) -> np.ndarray:
    return np.sqrt(1 - (1 - (7 + pixel_scale * np.arange(pixels)) / 960) ** 2)


CLASP = Instrument("ly-alpha", radial(335, 1.11), 1.11, 3.0, 0.05)
MAGNESIUM = Instrument("mg-ii-k", radial(360, 0.55), 0.55, 1.2, 0.05)
CALCIUM = Instrument("ca-i-4227", np.full(140, 0.3), 1.3, 2.5, 0.03)
WITH_V = Instrument("mg-ii-k", radial(335, 0.55), 0.55, 1.5, 0.1, 15.0)


def _between(random: Random, low: float, high: float) -> float:
    return math.exp(random.uniform(math.log(low), math.log(high)))


def _either(random: Random, length: float) -> Texture:
    return (smooth if random.random() < 0.5 else cells)(length)


KINDS: dict[str, Textures] = {
    "resolved cells, 4″ to 20″": lambda r: (cells(_between(r, 4, 20)), None),
    "resolved smooth structure, 4″ to 20″": lambda r: (smooth(_between(r, 4, 20)), None),
    "many scales, from 30″ down": lambda r: (many_scales(30, r.uniform(2, 3.7)), None),
    "cells or smooth structure of 1″ to 3″": lambda r: (_either(r, _between(r, 1, 3)), None),
    "cells of 0.5″": lambda r: (cells(0.5), None),
    "smooth structure of 0.5″": lambda r: (smooth(0.5), None),
    "corrugation of 0.5″ under a field of 10″": lambda r: (_either(r, 0.5), _either(r, 10)),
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
    terrain = Terrain(relief, _between(random, 0.7, 15), glow, random.uniform(-0.9, 0.9))
    return replace(sun, a=random.uniform(0.5, 20), terrain=terrain, foreshortened=True)


def score(posterior: ctr_sbi.Posterior, sun: Sun, generator: torch.Generator) -> list[float]:
    low, high = np.quantile(posterior.sample(1000, generator)[:, :2], [0.05, 0.95], 0)
    return [*((low < (sun.a, sun.b)) & (high > (sun.a, sun.b))), *(high - low)]


def _held(posterior: ctr_sbi.Posterior, sun: Sun) -> list[float]:
    """At each level whether a and b are inside, and then the widths of their 90 % intervals."""
    held, widths = [], []
    for axis, truth in enumerate((sun.a, sun.b)):
        edges, mass = posterior.density.marginal(axis)
        below = [0, *mass.cumsum()]
        held += [float(abs(2 * np.interp(truth, edges, below) - 1) <= x) for x in _LEVELS]
        widths.append(float(np.ptp(np.interp([0.05, 0.95], below, edges))))
    return held + widths


def _row(label: str, scores: Sequence[Sequence[float]]) -> list:
    means = np.mean(scores, 0)
    levels = (", ".join(f"{x:.3f}" for x in part) for part in (means[:3], means[3:6]))
    return [label, len(scores), *levels, f"{means[6]:.1f}", f"{means[7]:.3f}"]


def _plain(slits: Sequence[Slit]) -> list[Slit]:
    return [without(slit, "intensity", "b_los") for slit in slits]


def _any_law(random: Random) -> Law:
    return list(LAWS.values())[random.integers(len(LAWS))]


class Bench:
    """Each table has a random stream of its own, so it can be run alone."""

    def __init__(self, name: str, count: int, seed: int) -> None:
        self.estimator, self.count = ctr_sbi.load(name), count
        self.random = np.random.default_rng(seed)

    def one(
        self, instrument: Instrument, law: Law | None, textures: Textures = any_kind, **options: Any
    ) -> tuple[Sun, Slit]:
        options.setdefault("other", True)
        law = law or _any_law(self.random)
        sun = draw_sun(textures, instrument.line, self.random, law=law, **options)
        return sun, judge.observe(sun, instrument, self.random)

    def scores(
        self, pairs: Sequence[tuple[Sun, Slit]], *, plain: bool = False
    ) -> list[list[float]]:
        suns, slits = zip(*pairs, strict=True)
        return list(map(_held, self.estimator.infer_many(_plain(slits) if plain else slits), suns))

    def by_law(self, laws: Mapping[str, Law]) -> Iterator[list]:
        every: dict[bool, list[list[float]]] = {False: [], True: []}
        for label, law in laws.items():
            pairs = [self.one(WITH_V, law) for _ in range(self.count)]
            for plain, scores in every.items():
                scores += (found := self.scores(pairs, plain=plain))
                yield _row(label + ", without I and V" * plain, found)
        yield from (_row("all these" + ", without I and V" * x, each) for x, each in every.items())

    def laws(self) -> Iterator[list]:
        yield from self.by_law(LAWS)
        calcium = replace(CALCIUM, b_los_sigma=5.0)
        yield _row(
            "Ca I, any law", self.scores([self.one(calcium, None) for _ in range(self.count)])
        )

    def set_aside(self) -> Iterator[list]:
        yield from self.by_law(SET_ASIDE)
        pairs = [self.one(WITH_V, None, lambda _: (fibrils(8, 1), None)) for _ in range(self.count)]
        yield _row("fibrils of 8″ by 1″, any law", self.scores(pairs))
        yield _row("the same, without I and V", self.scores(pairs, plain=True))

    def structures(self) -> Iterator[list]:
        cases: list[tuple[str, Instrument, Textures, dict[str, Any]]] = [
            (label, CLASP, textures, {"other": False}) for label, textures in KINDS.items()
        ]
        weak = {"other": False, "most_b": 0.2}
        cases += [
            ("any of these, other atmospheres", CLASP, any_kind, {}),
            ("structure of 0.5″, b below 0.2", CLASP, lambda r: (_either(r, 0.5), None), weak),
            ("Mg II k, any Sun, other atmospheres", MAGNESIUM, any_kind, {}),
            ("Ca I, any Sun, other atmospheres", CALCIUM, any_kind, {}),
        ]
        for label, instrument, textures, options in cases:
            pairs = [self.one(instrument, papers, textures, **options) for _ in range(self.count)]
            yield _row(label, self.scores(pairs))

    def eight(self) -> Iterator[list]:
        """Every law meets every kind of structure equally often."""
        scores: dict[tuple[bool, str], list[list[float]]] = defaultdict(list)
        pairs = itertools.cycle(itertools.product(LAWS, KINDS))
        for law, kind in itertools.islice(pairs, 49 * math.ceil(1.5 * self.count / 49)):
            sun, first = self.one(WITH_V, LAWS[law], KINDS[kind])
            slits = [first, *(judge.observe(sun, WITH_V, self.random) for _ in range(7))]
            for plain in (False, True):
                found = _held(self.estimator.infer_jointly(_plain(slits) if plain else slits), sun)
                for label in ("all", law, kind):
                    scores[plain, label].append(found)
        for plain, label in itertools.product((False, True), ("all", *LAWS, *KINDS)):
            yield _row(label + ", without I and V" * plain, scores[plain, label])

    def overlapping(self) -> Iterator[list]:
        cases: dict[str, tuple[list[float], Textures]] = {
            "eight exposures of one place": ([0.0] * 8, any_kind),
            "16 steps of 1.8″, structure of 15″": (
                [1.8 * n for n in range(16)],
                lambda r: (_either(r, 15), None),
            ),
        }
        for label, (offsets, textures) in cases.items():
            scores: dict[str, list[list[float]]] = defaultdict(list)
            for _ in range(self.count):
                law = _any_law(self.random)
                sun = draw_sun(textures, WITH_V.line, self.random, other=True, law=law)
                slits = judge.raster(sun, WITH_V, offsets, self.random)
                chosen = {
                    "": slits,
                    ", without I and V": _plain(slits),
                    ", the first alone": slits[:1],
                }
                for ending, some in chosen.items():
                    scores[label + ending].append(_held(self.estimator.infer_jointly(some), sun))
            yield from itertools.starmap(_row, scores.items())

    def anisotropy(self) -> Iterator[list]:
        for factor in (0.5, 3):
            pairs = []
            for _ in range(self.count):
                sun = draw_sun(
                    any_kind, WITH_V.line, self.random, other=False, law=_any_law(self.random)
                )
                sun = replace(sun, curve=Curve(sun.curve.mu, factor * sun.curve.q))
                pairs.append((sun, judge.observe(sun, WITH_V, self.random)))
            for plain in (False, True):
                slits = [slit for _, slit in pairs[:_CHECKED]]
                warned = np.mean(
                    [self._doubts_model(x) for x in (_plain(slits) if plain else slits)]
                )
                label = f"times {factor:g}{', without I and V' * plain} ({warned:.0%} warned)"
                yield _row(label, self.scores(pairs, plain=plain))

    def _doubts_model(self, slit: Slit) -> bool:
        posterior = self.estimator.infer(slit)
        return bool(posterior.fit.warnings) or any("amplitude" in x for x in posterior.warnings)

    def detections(self) -> Iterator[list]:
        for b in (0, 0.75):
            slits = []
            for _ in range(2 * self.count):
                sun = draw_sun(
                    any_kind, WITH_V.line, self.random, other=True, law=_any_law(self.random)
                )
                slits.append(judge.observe(replace(sun, b=b), WITH_V, self.random))
            found = (self.estimator.infer_many(each) for each in (slits, _plain(slits)))
            shares = (np.mean([is_detected(x.field_evidence) for x in each]) for each in found)
            yield [f"b = {b:g}", len(slits), *(f"{share:.3f}" for share in shares)]

    def faults(self) -> Iterator[list]:
        plain, with_v = (
            [self.one(x, papers if x is CLASP else None)[1] for _ in range(150)]
            for x in (CLASP, WITH_V)
        )

        def spoiled(slits: list[Slit], **changes: Callable[[Slit], Tensor]) -> list[Slit]:
            return [
                like(s, columns_of(s) | {k: f(s) for k, f in changes.items()})
                for s in slits[:_CHECKED]
            ]

        strong = [x for x in with_v if (columns_of(x)["b_los"].abs().mean()) > 30]
        cases = {
            "no fault, Q and U": plain,
            "no fault, with I and V": with_v,
            "q and u doubled": spoiled(plain, q=lambda s: 2 * s.q, u=lambda s: 2 * s.u),
            "0.2 % added to U": spoiled(plain, u=lambda s: s.u + 0.2),
            "one 1 % spike": spoiled(plain, q=lambda s: s.q.index_fill(0, torch.tensor([150]), 1)),
            "B_LOS of a strong field beside Q and U of none": self._conflicting(strong[:_CHECKED]),
        }
        for label, each in cases.items():
            fits = [posterior.fit for posterior in self.estimator.infer_many(each)]
            alarms = sum((fit.p_value or 0) < ALARM for fit in fits)
            yield [label, len(each), alarms, sum("Zeeman" in " ".join(x.warnings) for x in fits)]

    def _conflicting(self, magnetic: list[Slit]) -> list[Slit]:
        slits = []
        for other in magnetic:
            _, slit = self.one(WITH_V, papers, lambda r: (_either(r, 8), None), most_b=0.05)
            field = {name: columns_of(other)[name] for name in ("b_los", "b_los_sigma")}
            slits.append(like(slit, columns_of(slit) | field))
        return slits


_TABLES = {
    "laws": ["The law of the field", *_HEADER],
    "detections": ["The field", "Suns", "Odds above 20", "Without I and V"],
    "structures": ["The Sun, without I and V", *_HEADER],
    "overlapping": ["Slits that overlap", *_HEADER],
    "eight": ["Eight slits", *_HEADER],
    "anisotropy": ["The anisotropy", *_HEADER],
    "faults": ["The judge's slits", "Slits", "p < 0.01", "Zeeman and Hanle disagree"],
    "set_aside": ["Set aside", *_HEADER],
}


def main() -> None:
    start()
    count, name = int([*sys.argv, "400"][1]), [*sys.argv[2:], "real-slit"][0]
    for number, (method, header) in enumerate(_TABLES.items()):
        if method in (sys.argv[3:] or _TABLES):
            table(header, getattr(Bench(name, count, _SEED + number), method)())


if __name__ == "__main__":
    main()
