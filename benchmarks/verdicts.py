"""How often each finding is made on sound Suns, and on the fault that it is for."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks import judge, terrain
from benchmarks.geometries import BOTH_LOBES, Geometries
from benchmarks.judge import Random
from benchmarks.real_slit import CALCIUM_WITH_V
from benchmarks.suns import CLASP, WITH_V, either, judged_tables, plain
from ctr_sbi import Posterior, Slit
from ctr_sbi.observing.slit import columns_of, like
from ctr_sbi.posterior.summary import is_detected
from ctr_sbi.support.findings import DO_NOT_QUOTE, NOTE, USABLE, WITH_CAUTION

Fault = Callable[[Slit, Random], Slit]


def _changed(**changes: Callable[[dict[str, np.ndarray], Random], np.ndarray]) -> Fault:
    def spoil(slit: Slit, random: Random) -> Slit:
        columns = {name: values.numpy() for name, values in columns_of(slit).items()}
        return like(slit, columns | {name: f(columns, random) for name, f in changes.items()})

    return spoil


def _put(name: str, value: float, pixels: int = 1, *, run: bool = False) -> Fault:
    def values(columns: dict[str, np.ndarray], random: Random) -> np.ndarray:
        places = random.choice(len(columns[name]) - pixels, pixels, replace=False)
        found = columns[name].copy()
        found[places[0] + np.arange(pixels) if run else places] = value
        return found

    return _changed(**{name: values})


def _put_run(gauss: float) -> Fault:
    def values(columns: dict[str, np.ndarray], random: Random) -> np.ndarray:
        start = random.integers(5, len(columns["b_los"]) - 8)
        return columns["b_los"] + gauss * np.isin(
            np.arange(len(columns["b_los"])) - start, range(3)
        )

    return _changed(b_los=values)


def _stating(**facts: Any) -> Fault:
    return lambda slit, _: like(slit, **facts)


_REVERSED = _changed(q=lambda x, _: -x["q"], u=lambda x, _: -x["u"])

# Each is put into Suns without a field.
OF_CHANNELS: dict[str, Fault] = {
    "none": lambda slit, _: slit,
    "one spike of 1,000 G": _put("b_los", 1000),
    "five spikes of 200 G": _put("b_los", 200, 5),
    "six fill values of -999 in a row": _put("b_los", -999, 6, run=True),
    "30 % of the pixels honestly 60 times noisier": lambda x, r: judge.with_noisy_pixels(
        x, 0.3, 60, r
    ),
    "the noise of B_LOS understated 1.5 times": _changed(
        b_los_sigma=lambda x, _: x["b_los_sigma"] / 1.5
    ),
    "the noise of B_LOS understated 3 times": _changed(
        b_los_sigma=lambda x, _: x["b_los_sigma"] / 3
    ),
    "crosstalk from Q, 100 G for 1 %": _changed(b_los=lambda x, _: x["b_los"] + 100 * x["q"]),
    "crosstalk from I, 30 G at the mean": _changed(
        b_los=lambda x, _: x["b_los"] + 30 * x["intensity"] / x["intensity"].mean()
    ),
    "a zero level of 40 G": _changed(b_los=lambda x, _: x["b_los"] + 40),
    "one spike of 50 in the intensity": _put("intensity", 50),
}
# The finding, the fault that it is for, and the b of the Suns that get it, if it matters.
FOR_FINDING: dict[str, tuple[str, Fault, int | None]] = {
    "fit-amplitude": (
        "q and u five times too large",
        _changed(
            q=lambda x, _: 5 * x["q"], u=lambda x, _: 5 * x["u"], sigma=lambda x, _: 2 * x["sigma"]
        ),
        None,
    ),
    "nuisance-at-edge": (
        "q, u and sigma doubled",
        _changed(
            q=lambda x, _: 2 * x["q"], u=lambda x, _: 2 * x["u"], sigma=lambda x, _: 2 * x["sigma"]
        ),
        None,
    ),
    "fit-noise": ("sigma halved", _changed(sigma=lambda x, _: x["sigma"] / 2), None),
    "mean-u": ("0.5 % added to U", _changed(u=lambda x, _: x["u"] + 0.5), None),
    "fit-u-offset": ("2 % added to U", _changed(u=lambda x, _: x["u"] + 2), None),
    "fit-q-offset": ("2 % added to Q", _changed(q=lambda x, _: x["q"] + 2), None),
    "fit-centre-to-limb": (
        "a slope of 3 % along Q",
        _changed(q=lambda x, _: x["q"] + np.linspace(-1.5, 1.5, len(x["q"]))),
        None,
    ),
    "fit-outliers": ("one spike of 3 % in Q", _put("q", 3), None),
    "fit-correlation": ("a PSF of 1.5″ stated as 4″", _stating(psf_fwhm=4.0), None),
    "fit-b-los-noise": (
        "the noise of B_LOS understated 3 times",
        OF_CHANNELS["the noise of B_LOS understated 3 times"],
        0,
    ),
    "crosstalk": (
        "crosstalk from Q, 100 G for 1 %",
        OF_CHANNELS["crosstalk from Q, 100 G for 1 %"],
        0,
    ),
    "zero-level": ("a zero level of 10 G", _changed(b_los=lambda x, _: x["b_los"] + 10), 0),
    "spikes": ("one spike of 1,000 G", OF_CHANNELS["one spike of 1,000 G"], 0),
    "one-feature": ("three pixels of 120 G in a row", _put_run(120), 0),
    "many-spikes": ("60 spikes of 1,000 G", _put("b_los", 1000, 60), 0),
    "sign-reversed": ("Q and U reversed", _REVERSED, None),
    "sign-unstated": (
        "Q and U reversed, and no direction stated",
        lambda x, r: like(_REVERSED(x, r), q_stated=False),
        None,
    ),
    "psf-assumed": ("no PSF stated", _stating(psf_fwhm=None), None),
    "out-of-range": (
        "sigma a hundred times too large",
        _changed(sigma=lambda x, _: 100 * x["sigma"]),
        None,
    ),
}


def _codes(posteriors: Iterable[Posterior]) -> Counter[str]:
    return Counter(
        code for x in posteriors for code in {y.code for y in x.findings if y.severity != NOTE}
    )


class Verdicts(Geometries):
    def _sound(self) -> dict[str, list[Slit]]:
        """Nothing states their direction of Q, as in most tables."""
        whole, half = range(math.ceil(self.count / 2)), range(math.ceil(self.count / 4))
        cases = {
            "Mg II k with V": [self.seen(self.sun()) for _ in whole],
            "the same on a real surface": [
                self.seen(self.sun(relief=self.any_of(terrain.RELIEFS))) for _ in whole
            ],
            "Lyman-alpha": [self.seen(self.lit_or_not(CLASP), CLASP) for _ in half],
            "Ca I with V": [
                self.seen(self.lit_or_not(CALCIUM_WITH_V), CALCIUM_WITH_V) for _ in half
            ],
            "an ordered field": [self.seen(self.ordered(), BOTH_LOBES) for _ in half],
            "a tangled field": [self.seen(self.tangled(), BOTH_LOBES) for _ in half],
        }
        return {name: [like(x, q_stated=False) for _, x in each] for name, each in cases.items()}

    def _suns(self, b: float | None) -> list[Slit]:
        suns = (self.lit_or_not() for _ in range(math.ceil(self.count / 10)))
        return [self.seen(x if b is None else replace(x, b=b))[1] for x in suns]

    def _spoilt(self, slits: Sequence[Slit], fault: Fault) -> Sequence[Posterior]:
        return list(self.estimator.infer_many([fault(slit, self.random) for slit in slits]))

    def _conflicting(self) -> Sequence[Posterior]:
        """Q and U of a resolved Sun without a field, and B_LOS of one with 200 G."""
        slits = []
        for _ in range(math.ceil(self.count / 10)):
            sun = self.sun(textures=lambda r: (either(r, 8), None))
            none, strong = (self.seen(replace(sun, b=b))[1] for b in (0, 0.9))
            slits.append(like(none, columns_of(none) | {"b_los": columns_of(strong)["b_los"]}))
        return list(self.estimator.infer_many(slits))

    def verdicts(self) -> Iterator[list]:
        for label, slits in self._sound().items():
            for name, each in ((label, slits), ("… without I and V", plain(slits))):
                if name == label or (slits[0].b_los is not None and slits[0].b_los_outer is None):
                    said = Counter(x.verdict for x in self.estimator.infer_many(each))
                    shares = (said[x] / len(each) for x in (USABLE, WITH_CAUTION, DO_NOT_QUOTE))
                    yield [name, len(each), *(f"{share:.3f}" for share in shares)]

    def short_slits(self) -> Iterator[list]:
        for pixels, sigma in itertools.product((16, 32, 64), (0.1, 0.2)):
            instrument = replace(WITH_V, mu=np.full(pixels, 0.4), sigma=sigma)
            slits = [self.seen(self.sun(), instrument)[1] for _ in range(math.ceil(self.count / 2))]
            said = Counter(x.verdict for x in self.estimator.infer_many(slits))
            shares = (said[x] / len(slits) for x in (USABLE, WITH_CAUTION, DO_NOT_QUOTE))
            yield [f"{pixels} pixels, sigma {sigma} %", len(slits), *(f"{x:.3f}" for x in shares)]

    def findings(self) -> Iterator[list]:
        slits = [slit for each in self._sound().values() for slit in each]
        sound, suns = (
            _codes(self.estimator.infer_many(slits)),
            {b: self._suns(b) for b in (0, None)},
        )
        faulty = {
            code: (label, self._spoilt(suns[b], fault))
            for code, (label, fault, b) in FOR_FINDING.items()
        }
        conflict = ("B_LOS of 200 G beside Q and U of none", self._conflicting())
        faulty |= {"zeeman-hanle": conflict, "fit-b-los": conflict}
        for code in dict.fromkeys([*faulty, *sorted(sound)]):
            row = [f"`{code}`", f"{sound[code] / len(slits):.3f}"]
            if code not in faulty:
                yield [*row, "none: it describes the result", "", ""]
                continue
            label, each = faulty[code]
            shares = (_codes(each)[code], sum(x.verdict != USABLE for x in each))
            yield [*row, label, *(f"{count / len(each):.2f}" for count in shares)]

    def channel_faults(self) -> Iterator[list]:
        slits = self._suns(0)
        for label, fault in OF_CHANNELS.items():
            each = self._spoilt(slits, fault)
            detected = [x for x in each if is_detected(x.field_evidence)]
            yield [label, len(each), len(detected), sum(x.verdict == USABLE for x in detected)]


_HEADERS = {
    "verdicts": ["Sound Suns", "Suns", "Usable", "Use with caution", "Do not quote"],
    "findings": ["Finding", "On sound Suns", "Its fault", "On that fault", "Not usable"],
    "channel_faults": ["The fault", "Suns", "A field is detected", "Of those, usable"],
    "short_slits": ["Sound Suns", "Suns", "Usable", "Use with caution", "Do not quote"],
}
TABLES = judged_tables(Verdicts, _HEADERS, 202_800, short_slits=200)
