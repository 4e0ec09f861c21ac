"""Does real-slit hold the field where V is blind to it, or sees another one?"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from benchmarks.judge import Instrument, Sun
from benchmarks.judge_fields import OneVector
from benchmarks.real_slit import held
from benchmarks.suns import WITH_V, Bench, judged_tables
from ctr_sbi import Posterior, Slit
from ctr_sbi.posterior.densities.density import Density

PRECISE_V = replace(WITH_V, b_los_sigma=3.0)
BOTH_LOBES = replace(WITH_V, b_los_outer_sigma=WITH_V.b_los_sigma)


def _inclination(density: Density, truth: float) -> list[float]:
    edges, mass = density.marginal(0)
    low, high = np.interp([0.05, 0.95], [0, *mass.cumsum()], edges)
    return [low <= truth <= high, high - low]


class Geometries(Bench):
    def ordered(self) -> Sun:
        """In any direction."""
        cosine, azimuth = self.random.uniform(-1, 1), self.random.uniform(0, 2 * math.pi)
        return self.sun(law=OneVector(cosine, azimuth, self.random.uniform(0.03, 0.3)))

    def along_the_limb(self) -> Sun:
        return self.sun(law=OneVector(0, math.pi / 2, self.random.uniform(0.03, 0.15)))

    def tangled(self, share: float = 1) -> Sun:
        return replace(self.sun(), tangled=share)

    def low_loops(self) -> Sun:
        return replace(self.sun(), low_loops=self.random.uniform(0.3, 1.5))

    def _scores(
        self,
        suns: Sequence[Sun],
        slits: Sequence[Slit],
        geometry: str = "any",
        signals: str = "both",
    ) -> list[str]:
        posteriors = self.estimator.resting_on(geometry, signals).infer_many(slits)
        scores = [held(x, sun.a, sun.b)[1::2] for x, sun in zip(posteriors, suns, strict=True)]
        return ["{:.3f}, {:.3f}".format(*np.mean(scores, 0))]

    def geometries(self) -> Iterator[list]:
        cases: list[tuple[str, Callable[[], Sun], str, Instrument]] = [
            ("patchy, by any of the seven laws", self.sun, "patchy", WITH_V),
            ("the same with the outer lobes", self.sun, "patchy", BOTH_LOBES),
            ("patchy over low loops", self.low_loops, "patchy", WITH_V),
            ("the same with the outer lobes", self.low_loops, "patchy", BOTH_LOBES),
            ("tangled", self.tangled, "tangled", WITH_V),
            ("tangled, with V good to 3 G", self.tangled, "tangled", PRECISE_V),
            ("half tangled", lambda: self.tangled(0.5), "tangled", WITH_V),
            ("ordered, in any direction", self.ordered, "ordered", WITH_V),
            ("a canopy along the limb", self.along_the_limb, "ordered", WITH_V),
        ]
        for label, draw, geometry, instrument in cases:
            suns, slits = zip(
                *(self.seen(draw(), instrument) for _ in range(self.count)), strict=True
            )
            bases = ((), (geometry,), ("any", "zeeman"), ("any", "hanle"))
            yield [
                label,
                self.count,
                *(x for each in bases for x in self._scores(suns, slits, *each)),
            ]

    def inclinations(self) -> Iterator[list]:
        suns, slits = zip(*(self.seen(self.ordered()) for _ in range(self.count)), strict=True)
        pairs = list(zip(self.estimator.infer_many(slits), suns, strict=True))
        given = [pair for pair in pairs if not self._is_open(pair[0])]
        for label, some in (("all", pairs), ("those that it does not call open", given)):
            scores = [self._of_inclination(*pair) for pair in some] or [[math.nan] * 2]
            yield [label, len(some), *"{:.3f} {:.0f}".format(*np.mean(scores, 0)).split()]

    @staticmethod
    def _is_open(posterior: Posterior) -> bool:
        return "limit" in posterior.geometries()["ordered"]["inclination_degrees"]

    @staticmethod
    def _of_inclination(posterior: Posterior, sun: Sun) -> list[float]:
        parts = posterior.density.geometries()
        assert parts is not None and isinstance(sun.law, OneVector)
        return _inclination(parts.inclination, sun.law.inclination)


_HEADERS = {
    "geometries": ["The field", "Suns", "Any geometry", "Stated", "V alone", "Q and U alone"],
    "inclinations": ["Ordered Suns", "Suns", "Holds the inclination", "Width (degrees)"],
}
# No change to the network or its training has seen this seed.
TABLES = judged_tables(Geometries, _HEADERS, 205_000, geometries=400, inclinations=400)
