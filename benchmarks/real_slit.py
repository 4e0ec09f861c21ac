"""real-slit on the judge's Suns. Arguments: the number of Suns a row, and another checkpoint."""

import math
import sys
from collections.abc import Callable, Iterator

import numpy as np
import torch

import ctr_sbi
from benchmarks import judge
from benchmarks.common import start, table
from benchmarks.judge import Instrument, Random, Sun, Texture, cells, many_scales, smooth
from ctr_sbi import Slit
from ctr_sbi.inference.fit import ALARM
from ctr_sbi.simulators import Line

Textures = Callable[[Random], tuple[Texture, Texture | None]]
_CHECKED_A_ROW = 25
_HEADER = ["Suns", "90 %: a", "90 %: b", "Width: a", "Width: b", "clasp-psf: a", "clasp-psf: b"]


def radial(pixels: int, pixel_scale: float) -> np.ndarray:
    return np.sqrt(1 - (1 - (7 + pixel_scale * np.arange(pixels)) / 960) ** 2)


CLASP = Instrument("ly-alpha", radial(335, 1.11), 1.11, 3.0, 0.05)
MAGNESIUM = Instrument("mg-ii-k", radial(360, 0.55), 0.55, 1.2, 0.05)
CALCIUM = Instrument("ca-i-4227", np.full(140, 0.3), 1.3, 2.5, 0.03)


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
    textures: Textures, line: str, random: Random, *, other: bool, most_b: float = 1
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
    )


def score(posterior: ctr_sbi.Posterior, sun: Sun, generator: torch.Generator) -> list[float]:
    low, high = np.quantile(posterior.sample(1000, generator)[:, :2], [0.05, 0.95], 0)
    return [*((low < (sun.a, sun.b)) & (high > (sun.a, sun.b))), *(high - low)]


def summarized(label: str, scores: list[list[float]]) -> list:
    means = [*np.mean(scores, 0), *[math.nan] * 2]
    digits = (3, 3, 1, 3, 3, 3)
    return [
        label,
        len(scores),
        *(f"{x:.{n}f}".replace("nan", "") for x, n in zip(means, digits, strict=False)),
    ]


def rows(name: str, count: int, checked: list[Slit]) -> Iterator[list]:
    generator, random = start(), np.random.default_rng(2018)
    estimator, older = ctr_sbi.load(name), ctr_sbi.load("clasp-psf")
    cases = [(label, textures, CLASP, False, 1.0) for label, textures in KINDS.items()]
    cases += [
        ("any of these, other atmospheres", any_kind, CLASP, True, 1),
        ("structure of 0.5″, b below 0.2", lambda r: (_either(r, 0.5), None), CLASP, False, 0.2),
        ("Mg II k, any Sun, other atmospheres", any_kind, MAGNESIUM, True, 1),
        ("Ca I, any Sun, other atmospheres", any_kind, CALCIUM, True, 1),
    ]
    for label, textures, instrument, other, most_b in cases:
        scores = []
        for number in range(count):
            sun = draw_sun(textures, instrument.line, random, other=other, most_b=most_b)
            slit = judge.observe(sun, instrument, random)
            scores.append(score(estimator.infer(slit), sun, generator))
            if instrument is CLASP and number < count // 4:
                scores[-1] += score(older.infer(slit), sun, generator)[:2]
            checked += [slit] * (number < _CHECKED_A_ROW)
        row = summarized(label, [each[:4] for each in scores])
        if compared := [each[4:] for each in scores if each[4:]]:
            row[-2:] = [f"{x:.2f}" for x in np.mean(compared, 0)]
        yield row
    joint, single = [], []
    for _ in range(count * 2 // 3):
        sun = draw_sun(any_kind, CLASP.line, random, other=True)
        slits = [judge.observe(sun, CLASP, random) for _ in range(8)]
        joint.append(score(estimator.infer_jointly(slits), sun, generator))
        single.append(score(estimator.infer(slits[0]), sun, generator))
    yield summarized("eight slits of any Sun, other atmospheres", joint)
    yield summarized("the first of those eight alone", single)


def faults(name: str, slits: list[Slit]) -> Iterator[list]:
    estimator = ctr_sbi.load(name)

    def spoiled(slit: Slit, q: torch.Tensor, u: torch.Tensor) -> Slit:
        return Slit(
            slit.mu, q, u, slit.sigma, slit.position, psf_fwhm=slit.psf_fwhm, line=slit.line
        )

    some, middle = (
        [slit for slit in slits if slit.line.name == "ly-alpha"][::5],
        torch.tensor([150]),
    )
    cases = {
        "no fault": slits,
        "q and u doubled": [spoiled(s, 2 * s.q, 2 * s.u) for s in some],
        "0.2 % added to U": [spoiled(s, s.q, s.u + 0.2) for s in some],
        "one 1 % spike": [spoiled(s, s.q.index_fill(0, middle, 1), s.u) for s in some],
    }
    for label, each in cases.items():
        alarms = sum(
            (posterior.fit.p_value or 0) < ALARM for posterior in estimator.infer_many(each)
        )
        yield [label, f"{alarms} of {len(each)}"]


def main() -> None:
    count, name = int([*sys.argv, "600"][1]), [*sys.argv[2:], "real-slit"][0]
    checked: list[Slit] = []
    table(["The Sun", *_HEADER], rows(name, count, checked))
    table(["The judge's slits", "p < 0.01"], faults(name, checked))


if __name__ == "__main__":
    main()
