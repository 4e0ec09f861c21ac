"""Do the intervals of real-slit hold the truth on the judge's Suns?"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from benchmarks import judge, terrain
from benchmarks.judge import Instrument, Sun
from benchmarks.judge_fields import LAWS, SET_ASIDE, papers
from benchmarks.suns import (
    CALCIUM,
    CLASP,
    KINDS,
    WITH_V,
    Bench,
    any_kind,
    either,
    judged_tables,
    plain,
    radial,
)
from ctr_sbi import Posterior, Slit
from ctr_sbi.observing.slit import columns_of, from_columns
from ctr_sbi.posterior.summary import is_detected
from ctr_sbi.simulators import Curve

SCORES = ["Holds a", "Holds b", "Width: a", "Width: b"]
_BOTH = ["Suns", *SCORES, "Without I and V: holds a", "Holds b", "Width: b"]
CALCIUM_WITH_V = replace(CALCIUM, b_los_sigma=5.0)
Pairs = Sequence[tuple[Sun, Slit]]


def held(posterior: Posterior, a: float, b: float) -> list[float]:
    """Whether the central 90 % intervals hold a and b, and then their widths."""
    inside, widths = [], []
    for axis, truth in enumerate((a, b)):
        edges, mass = posterior.density.marginal(axis)
        low, high = np.interp([0.05, 0.95], [0, *mass.cumsum()], edges)
        inside.append(float(low <= truth <= high))
        widths.append(float(high - low))
    return inside + widths


def _held(posterior: Posterior, sun: Sun) -> list[float]:
    return held(posterior, sun.a, sun.b)


def score_cells(scores: Sequence[Sequence[float]]) -> list[str]:
    """`scores` have four numbers, or eight with those without I and V."""
    means, digits = np.mean(scores, 0), (3, 3, 1, 3) * 2
    return [str(len(scores)), *(f"{x:.{digits[n]}f}" for n, x in enumerate(means) if n != 6)]


class Coverage(Bench):
    def both(self, pairs: Pairs) -> list[list[float]]:
        suns, slits = zip(*pairs, strict=True)
        full, bare = (map(_held, self.estimator.infer_many(x), suns) for x in (slits, plain(slits)))
        return [one + other for one, other in zip(full, bare, strict=True)]

    def jointly(self, slits: Sequence[Slit], sun: Sun) -> list[float]:
        return [
            x
            for some in (slits, plain(slits))
            for x in _held(self.estimator.infer_jointly(some), sun)
        ]

    def rows(self, cases: Iterator[tuple[str, Pairs]], total: str | None = None) -> Iterator[list]:
        every = []
        for label, pairs in cases:
            every += (scores := self.both(pairs))
            yield [label, *score_cells(scores)]
        if total:
            yield [total, *score_cells(every)]

    def laws(self) -> Iterator[list]:
        each = range(self.count)
        cases = ((name, [self.seen(self.sun(law=law)) for _ in each]) for name, law in LAWS.items())
        yield from self.rows(cases, "all these")
        calcium = [self.seen(self.sun(CALCIUM), CALCIUM_WITH_V) for _ in each]
        yield ["Ca I, any law", *score_cells(self.both(calcium))]

    def on_reliefs(self, reliefs: Mapping[str, terrain.Relief], count: int) -> Iterator[list]:
        cases = (
            (name, [self.seen(self.sun(relief=x)) for _ in range(count)])
            for name, x in reliefs.items()
        )
        return self.rows(cases, "all these")

    def terrain(self) -> Iterator[list]:
        yield from self.on_reliefs(terrain.RELIEFS, math.ceil(0.75 * self.count))
        cases = {
            "any relief, a mostly vertical field": (WITH_V, LAWS["mostly vertical"]),
            "any relief, an intermittent field": (WITH_V, LAWS["intermittent"]),
            "any relief, Ca I": (CALCIUM_WITH_V, None),
        }
        for label, (instrument, law) in cases.items():
            reliefs = (self.any_of(terrain.RELIEFS) for _ in range(math.ceil(self.count / 2)))
            pairs = [self.seen(self.sun(instrument, law, relief=x), instrument) for x in reliefs]
            yield [label, *score_cells(self.both(pairs))]

    def set_aside(self) -> Iterator[list]:
        yield from self.on_reliefs(terrain.SET_ASIDE, count := math.ceil(self.count / 2))
        pairs = [self.seen(self.sun(law=self.any_of(SET_ASIDE))) for _ in range(count)]
        yield ["three further laws of the field", *score_cells(self.both(pairs))]

    def lyman_alpha(self) -> Iterator[list]:
        count = range(math.ceil(self.count / 2))
        cases = {
            name: [self.sun(CLASP, papers, kind) for _ in count] for name, kind in KINDS.items()
        }
        cases["any relief, any law"] = [
            self.sun(CLASP, relief=self.any_of(terrain.RELIEFS)) for _ in count
        ]
        for label, suns in cases.items():
            posteriors = self.estimator.infer_many([self.seen(sun, CLASP)[1] for sun in suns])
            yield [label, *score_cells(list(map(_held, posteriors, suns)))]

    def instruments(self) -> Iterator[list]:
        count = range(math.ceil(0.75 * self.count))
        cases = {
            "a PSF of 0": replace(WITH_V, mu=radial(200, 0.55), psf_fwhm=0),
            "a PSF of 8 pixels": replace(WITH_V, mu=radial(200, 0.55), psf_fwhm=4.4),
            "60 pixels of 8″, a PSF of 10″": Instrument("mg-ii-k", radial(60, 8), 8, 10, 0.03, 5),
        }
        cases |= {f"{n} pixels": replace(WITH_V, mu=np.full(n, 0.3)) for n in (2, 8, 24)}
        for label, instrument in cases.items():
            yield [
                label,
                *score_cells(self.both([self.seen(self.sun(), instrument) for _ in count])),
            ]
        for label, regions in (("one region", 1), ("four regions", 4)):
            suns = [self.sun(CALCIUM) for _ in count]
            yield [
                f"{label} of Ca I",
                *score_cells(self.both([(x, self._averages(x, regions)) for x in suns])),
            ]
        yield [
            "B_LOS a hundred times noisier in a third of the pixels",
            *score_cells(self.both([self._uneven() for _ in count])),
        ]

    def _averages(self, sun: Sun, regions: int) -> Slit:
        """Means over 5 to 40 pixels at separate places, without positions or a PSF."""
        each = []
        for pixels in self.random.integers(5, 41, regions):
            instrument = replace(CALCIUM_WITH_V, mu=np.full(pixels, 0.4))
            (stokes,) = judge.blurred(sun, instrument, [0], self.random)
            quiet = replace(instrument, mu=instrument.mu[:1], sigma=0.015, b_los_sigma=1.5)
            each.append(
                columns_of(judge.exposed(sun, quiet, stokes.mean(1, keepdims=True), self.random))
            )
        columns = {name: [float(x[name]) for x in each] for name in each[0] if name != "position"}
        return from_columns(columns, line=CALCIUM.line, q_stated=True)

    def _uneven(self) -> tuple[Sun, Slit]:
        sun, slit = self.seen(self.sun())
        return sun, judge.with_noisy_pixels(slit, 1 / 3, 100, self.random)

    def several(self) -> Iterator[list]:
        """For eight slits, every law meets every kind of structure equally often."""
        scores: dict[str, list[list[float]]] = defaultdict(list)
        pairs = itertools.cycle(itertools.product(LAWS, KINDS))
        for law, kind in itertools.islice(pairs, math.ceil(343 * self.count / 400)):
            sun = self.sun(law=LAWS[law], textures=KINDS[kind])
            found = self.jointly([self.seen(sun)[1] for _ in range(8)], sun)
            for label in ("eight slits, any law", f"eight slits, {law}"):
                scores[label].append(found)
        cases = {
            "eight exposures of one place": ([0.0] * 8, any_kind),
            "16 steps of 1.8″, structure of 15″": (
                [1.8 * n for n in range(16)],
                lambda r: (either(r, 15), None),
            ),
        }
        for (label, (offsets, textures)), _ in itertools.product(
            cases.items(), range(math.ceil(self.count / 4))
        ):
            sun = self.sun(textures=textures)
            scores[label].append(self.jointly(judge.raster(sun, WITH_V, offsets, self.random), sun))
        return ([label, *score_cells(each)] for label, each in scores.items())

    def anisotropy(self) -> Iterator[list]:
        for factor in (0.5, 3):
            suns = (self.sun(other=False) for _ in range(math.ceil(self.count / 2)))
            pairs = [
                self.seen(replace(x, curve=Curve(x.curve.mu, factor * x.curve.q))) for x in suns
            ]
            yield [f"times {factor:g}", *score_cells(self.both(pairs))]

    def detections(self) -> Iterator[list]:
        sharp = replace(CLASP, mu=radial(100, 1.11), psf_fwhm=0)
        cases = [
            ("b = 0", 0, WITH_V, False, 2),
            ("b = 0, on a real surface", 0, WITH_V, True, 1),
            ("b = 0, Lyman-alpha with a PSF of 0", 0, sharp, False, 1),
            ("b = 0.75", 0.75, WITH_V, False, 2),
            ("b = 0.75, on a real surface", 0.75, WITH_V, True, 0.5),
        ]
        for label, b, instrument, lit, share in cases:
            reliefs = (
                self.any_of(terrain.RELIEFS) if lit else None
                for _ in range(math.ceil(share * self.count))
            )
            slits = [
                self.seen(replace(self.sun(instrument, relief=x), b=b), instrument)[1]
                for x in reliefs
            ]
            found = (self.estimator.infer_many(each) for each in (slits, plain(slits)))
            shares = (np.mean([is_detected(x.field_evidence) for x in each]) for each in found)
            yield [label, len(slits), *(f"{share:.3f}" for share in shares)]


_HEADERS = {
    "laws": ["The law of the field", *_BOTH],
    "terrain": ["The surface", *_BOTH],
    "detections": ["The field", "Suns", "Detected", "Without I and V"],
    "instruments": ["The observation", *_BOTH],
    "several": ["The slits", *_BOTH],
    "lyman_alpha": ["The Sun", "Suns", *SCORES],
    "anisotropy": ["The anisotropy", *_BOTH],
    "set_aside": ["Set aside", *_BOTH],
}
TABLES = judged_tables(Coverage, _HEADERS, 202_600, laws=200, detections=200)
