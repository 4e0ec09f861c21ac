"""`validate`: from maps or simulated files to a verdict."""

import itertools
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ctr_sbi.analysis.observation import read_observation
from ctr_sbi.analysis.request import Request
from ctr_sbi.diagnostics.checks import CheckResult
from ctr_sbi.diagnostics.report import Report, write_report
from ctr_sbi.diagnostics.validation import page, scores
from ctr_sbi.diagnostics.validation.instrument import instrument_of
from ctr_sbi.diagnostics.validation.known_slits import (
    KnownSlit,
    MapObserver,
    simulated_slits,
    suns_of,
)
from ctr_sbi.estimators.interface import Estimator
from ctr_sbi.observing.slit import LOBES, Slit
from ctr_sbi.posterior.basis import HANLE, ZEEMAN
from ctr_sbi.simulators import Line
from ctr_sbi.simulators.physics.line import as_line
from ctr_sbi.simulators.protocol import FromSnapshots, traits_of
from ctr_sbi.stokes_maps.blurring import naming
from ctr_sbi.stokes_maps.cubes import read_map, read_with_truth
from ctr_sbi.stokes_maps.manifest import ListedMap, is_manifest, read_listed
from ctr_sbi.support import advice
from ctr_sbi.support.environment import single_precision
from ctr_sbi.support.errors import InputError, counted, first_and_more, listed
from ctr_sbi.support.findings import DO_NOT_QUOTE
from ctr_sbi.support.progress import progress
from ctr_sbi.support.second_core import on_two_cores
from ctr_sbi.support.version import __version__

FORMAT_VERSION = 1
# The fit check, which a verdict needs, takes most of the time.
_MOST_CHECKED = 96
_USUAL_SLITS, _FEW_SLITS, _FEW_SNAPSHOTS, _AT_A_TIME = 300, 30, 3, 24


@single_precision
def validate(
    files: str | os.PathLike | Sequence[str | os.PathLike],
    out: str | os.PathLike | None = None,
    *,
    line: Line | str | None = None,
    checkpoint: str | Path | Estimator = advice.FOR_OBSERVATIONS,
    like: Slit | str | os.PathLike | None = None,
    pixels: int | None = None,
    pixel_scale: Any = None,
    psf_fwhm: Any = None,
    sigma: Any = None,
    b_los_sigma: Any = None,
    b_los_outer_sigma: Any = None,
    geometry: str = "any",
    signals: str = "both",
    slits: int | None = None,
    seed: int = 0,
    trust_simulator: bool = False,
) -> Report:
    """Test whether an estimator recovers the known field of synthetic Suns.

    Args:
        files: A manifest of maps that have the extension FIELD. Or what `ctr-sbi simulate` wrote
            with a truth; those files bring their own instrument.
        out: A folder for report.html and report.json. An earlier report there is renamed.
        line: That of the maps; by default the one in their headers.
        checkpoint: A name, a path or a loaded estimator.
        like: A slit or its file, whose pixels, gaps, mu, PSF and noise are taken.
        pixels: Of each slit; 335 by default.
        pixel_scale: In arcsec; 0.55 by default.
        psf_fwhm: In arcsec; 1.5 by default.
        sigma: The noise of Q/I and U/I in percent; 0.1 by default.
        b_los_sigma: In gauss; 15 by default where the maps have B_LOS, and 0 for no V.
        b_los_outer_sigma: That of the outer lobes; the same by default, and 0 for none.
        geometry: As for `load`.
        signals: As for `load`.
        slits: How many are cut from the maps; 300 by default.
        seed: Of the cuts and the noise.
        trust_simulator: As for `load`.

    Returns:
        An object with `passed`, the `verdict` in words, and every number in its `record`.

    Raises:
        InputError: For maps without a truth or without a signal that is asked for, or a slit whose
            mu lies beyond them.

    >>> from ctr_sbi.cli import commands
    >>> flags = "simulate --line mg-ii-k --steps 2 --pixels 40 --out known.csv"
    >>> commands(flags.split(), standalone_mode=False)  # doctest: +ELLIPSIS
    Wrote ...
    >>> validate("known_truth.txt").record["slits"]
    2
    """
    paths = [
        Path(x).expanduser() for x in ([files] if isinstance(files, str | os.PathLike) else files)
    ]
    if not paths or (missing := [x for x in paths if not x.is_file()]):
        raise InputError(f"There is no file {missing[0]}." if paths else "validate needs a file.")
    request = Request(
        checkpoint, trust_simulator=trust_simulator, geometry=geometry, signals=signals
    )
    estimator = request.estimator(None)
    traits = traits_of(estimator.simulator)
    if not any(traits.parameter(name).is_field for name in estimator.parameter_names):
        raise InputError(
            f"{estimator.label} gives no field in gauss to compare. A user's simulator needs "
            "--trust-simulator, and a network from maps needs those maps."
        )
    stated = {"pixels": pixels, "pixel_scale": pixel_scale, "psf_fwhm": psf_fwhm, "sigma": sigma}
    stated |= {"b_los_sigma": b_los_sigma, "b_los_outer_sigma": b_los_outer_sigma}
    stated |= {"like": like, "slits": slits}
    given = {name: x for name, x in stated.items() if x is not None}
    run = _Run(estimator, torch.Generator().manual_seed(seed))
    if out is not None:
        Path(out).expanduser().mkdir(parents=True, exist_ok=True)
    if not any(map(is_manifest, paths)):
        run.on_simulated(paths, line, given)
    elif len(paths) == 1:
        run.on_maps(read_listed(paths[0]), line, given)
    else:
        raise InputError("Give one manifest at a time.")
    record: dict[str, Any] = run.record() | {"files": [x.name for x in paths], "seed": seed}
    if out is not None:
        html = page.render(record, run.scores, run.line, run.shown, estimator)
        write_report(Path(out).expanduser(), record, html)
    return Report(record["passed"], record["verdict"], record)


class _Run:
    """`shown` are the slits of the one map that the page draws, if they are one raster."""

    def __init__(self, estimator: Estimator, generator: torch.Generator) -> None:
        self.estimator, self._generator, self.line = estimator, generator, as_line(None)
        self.scores: list[scores.Score] = []
        self.shown: Iterable[KnownSlit] = ()
        self._notes: list[str] = []
        self._about: dict[str, Any] = {"instrument": None, "views": None}

    def on_simulated(self, paths: Sequence[Path], line: Any, given: Mapping[str, Any]) -> None:
        if odd := [name for name in given if name != "psf_fwhm"]:
            flag = odd[0].replace("_", "-")
            raise InputError(f"--{flag} is for a manifest of maps. These files are slits already.")
        self._score(simulated_slits(paths, line, given.get("psf_fwhm")), None)
        first = self.scores[0].snapshot
        again = simulated_slits(paths, line, given.get("psf_fwhm"))
        self.shown = itertools.takewhile(lambda known: known.snapshot == first, again)

    def on_maps(self, maps: list[ListedMap], line: Any, given: dict[str, Any]) -> None:
        count, like = given.pop("slits", _USUAL_SLITS), given.pop("like", None)
        signals = self.estimator.basis.signals
        if not (isinstance(count, int) and count > 0):
            raise InputError(f"slits must be a whole number, 1 or more, not {count!r}.")
        with naming(maps[0].file):
            line = line or read_map(maps[0].file).header.get("LINE")
            if line is None:
                raise InputError("It does not name its line. Give it with --line NAME (line=).")
            planes = read_with_truth(maps[0].file, line := as_line(line)).planes
        if not isinstance(like, Slit | None):
            like = read_observation([str(like)], line, given.get("psf_fwhm"), signals, {}).slits[0]
        given |= {"b_los_sigma": 0, "b_los_outer_sigma": 0} if signals == HANLE else {}
        lobes = [name for name in LOBES if name in planes]
        instrument = instrument_of(given, like, line, lobes, self._notes)
        if signals == ZEEMAN and "b_los" not in instrument.channels:
            cause = "the instrument measures none" if lobes else "the maps have no extension B_LOS"
            raise InputError(f"--signals zeeman needs V, but {cause}. Leave that out.")
        if not lobes and signals != HANLE:
            self._notes.append("The maps have no B_LOS, so only Q and U were tested.")
        suns = suns_of(self._unseen(maps), instrument)
        observer = MapObserver(instrument, self._generator)
        self._score(observer.slits(suns, count), count)
        self._count_views(observer)
        self.shown = page.raster_of(observer, suns)

    def _unseen(self, maps: list[ListedMap]) -> list[ListedMap]:
        model = self.estimator.simulator
        learnt: set[Path] = model.learnt_from() if isinstance(model, FromSnapshots) else set()
        unseen = [each for each in maps if each.file.resolve() not in learnt]
        if not unseen:
            self._notes.append("The network learnt from these very maps, so this proves little.")
        elif len(unseen) < len(maps):
            left_out = counted(len(maps) - len(unseen), "map")
            self._notes.append(f"The network learnt from {left_out}, and those were left out.")
        return unseen or maps

    def _score(self, known: Iterable[KnownSlit], count: int | None) -> None:
        unchecked = set(np.random.default_rng(0).permutation(count or 0)[_MOST_CHECKED:].tolist())

        def scored(numbered: tuple[int, KnownSlit]) -> scores.Score:
            number, each = numbered
            return scores.score(each, self.estimator.infer(each.slit), number not in unchecked)

        stream = enumerate(progress(known, "Testing", count))
        while some := list(itertools.islice(stream, _AT_A_TIME)):
            self.line = some[0][1].slit.line
            self.scores += on_two_cores(scored, some)

    def _count_views(self, observer: MapObserver) -> None:
        instrument, elements = observer.instrument, observer.elements
        a_slit = max(len(instrument.index) * instrument.pixel_scale / observer.width, 1)
        snapshots, filled = len({x.snapshot for x in self.scores}), sum(elements.values()) / a_slit
        views = {"snapshots": snapshots, "views": len(elements), "independent_slits": filled}
        self._about = {"instrument": instrument.as_record(), "views": views}
        text = (
            f"The slits come from {counted(len(elements), 'view')} (by mu and azimuth) of "
            f"{counted(snapshots, 'snapshot')}. At this resolution those would fill "
            f"{filled:,.{1 if filled < 10 else 0}f} independent slits."
        )
        if min(elements.values()) < a_slit:
            text += " A map is smaller than a slit, so a slit is pieced from one box many times."
        self._notes.insert(0, text)
        if doubted := sorted(observer.doubted):
            self._notes.append(f"The headers of {first_and_more(doubted)} warn of their transfer.")

    def record(self) -> dict[str, Any]:
        results, totals = list(scores.run_checks(self.scores)), scores.totals_of(self.scores)
        groups = scores.groups_of(self.scores, self.line)
        short = [
            name
            for each in groups.values()
            for name, some in each.items()
            if len(some) < len(self.scores) and not scores.held(some, name).passed
        ]
        return {
            "format_version": FORMAT_VERSION,
            "kind": "validation",
            "version": __version__,
            "passed": all(result.passed for result in results),
            "verdict": self._verdict(results, totals, short),
            "estimator": self.estimator.name,
            "weights_sha256": getattr(self.estimator, "metadata", {}).get("weights_sha256"),
            "line": self.line.name,
            "critical_field": self.line.critical_field,
            **vars(self.estimator.basis),
            **self._about,
            "notes": self._notes,
            **totals,
            "groups": {
                kind: {name: scores.figures_of(some) for name, some in each.items()}
                for kind, each in groups.items()
            },
            "short_groups": short,
            "results": [asdict(result) | {"passed": result.passed} for result in results],
        }

    def _verdict(
        self, results: Sequence[CheckResult], totals: Mapping[str, Any], short: list[str]
    ) -> str:
        held = (
            f"On {counted(totals['slits'], 'slit')} the 90 % intervals of b held the true field "
            f"{100 * totals['coverage_90']:.0f} % of the time, and were "
            f"{totals['width_90']:.2f} wide."
        )
        if failed := [page.FAILURES[x.check] for x in results if not x.passed]:
            return (
                f"Failed: do not trust {self.estimator.label} on such Suns. It {listed(failed)}. "
                f"{held} Check the truth and its unit, or train on them: +experiment=own_maps."
            )
        sentences = [f"Passed. {held}"]
        if short:
            sentences.append(f"They fell short for {first_and_more(short)}.")
        if (refused := totals["verdicts"][DO_NOT_QUOTE]) > scores.MOST_REFUSED:
            sentences.append(f"But it refused {100 * refused:.0f} % of the slits.")
        if totals["slits"] < _FEW_SLITS or len({x.snapshot for x in self.scores}) < _FEW_SNAPSHOTS:
            sentences.append("So few slits or snapshots show only large faults.")
        return " ".join(sentences)
