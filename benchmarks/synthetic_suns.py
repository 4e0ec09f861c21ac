"""real-slit and a network from maps, on Suns from true 3D transfer.

With --folder the maps are made once for all of these tables. MURaM's snapshot comes from
CTR_SBI_SNAPSHOTS, as for benchmarks/transfer.py.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ctr_sbi
from benchmarks.processes import COMMAND, process, time_and_memory
from benchmarks.tables import SHIPPED, Run, Table
from benchmarks.transfer import LINE, third_party
from ctr_sbi.support.findings import DO_NOT_QUOTE, USABLE
from ctr_sbi.transfer.random_sun import random_sun

_VIEWS: dict[str, Any] = {"line": LINE, "mu": (0.2, 0.4, 0.7), "azimuth": (0, 90)}
_RANDOM = "random Suns"
_FAMILIES: dict[str, tuple[str, dict[str, Any]]] = {
    _RANDOM: ("random", {"random": 16, "field_scale": (0, 0.5, 1.5, 5)}),
    "4 that guided nothing": ("fresh", {"random": 4, "seed": 3, "field_scale": (0, 0.5, 1.5, 5)}),
    "MURaM, its own field": ("own", {"field_scale": (1, 4)}),
    "MURaM, low loops": ("loops", {"add_field": (0, 0, -10), "field_scale": 8}),
    "MURaM, a canopy": ("canopy", {"add_field": (10, 0, -10), "field_scale": 2}),
}
_SIGNALS: dict[str, dict[str, Any]] = {
    "both lobes": {},
    "the inner lobes": {"b_los_outer_sigma": 0},
    "no V": {"signals": "hanle"},
}


def _manifest(run: Run, family: str) -> Path:
    name, options = _FAMILIES[family]
    if (manifest := run.folder / name / "maps.csv").exists():
        return manifest
    if run.short:
        views: dict[str, Any] = {"line": LINE, "mu": 0.4, "field_scale": (0, 1)}
        return ctr_sbi.synthesize(
            random_sun(0, 0, columns=8), out=manifest.parent, **views
        ).manifest
    files = [] if "random" in options else [third_party("CTR_SBI_SNAPSHOTS") / "muram_rh.hdf5"]
    return ctr_sbi.synthesize(files, out=manifest.parent, **_VIEWS, **options).manifest


def _rows(run: Run, estimator: ctr_sbi.Estimator, signals: list[str]) -> Iterator[list]:
    for family in run.cases(_FAMILIES):
        for label in run.cases(signals):
            slits = run.count(96 if "random" in _FAMILIES[family][1] else 60, 1)
            options = {"checkpoint": estimator, "slits": slits, "seed": 2044, **_SIGNALS[label]}
            found = ctr_sbi.validate(_manifest(run, family), **options).record
            shares = [found["coverage_90"], found["width_90"], found["verdicts"][USABLE]]
            cells = [f"{x:.2f}" for x in (*shares, found["verdicts"][DO_NOT_QUOTE])]
            commonest = next((f"`{code}`" for code in found["worries"]), "")
            yield [family, label, slits, *cells, f"{found['bias']:+.2f}", commonest]


def synthetic_suns(run: Run) -> Iterator[list]:
    return _rows(run, run.load(SHIPPED), list(_SIGNALS))


def own_maps(run: Run) -> Iterator[list]:
    """`validate` leaves out the random Suns that it learnt from."""
    run.load(SHIPPED)
    brief = ["steps=2", "polish_steps=0", "batch_pixels=512"] if run.short else []
    settings = [f"manifest={_manifest(run, _RANDOM)}", f"line={LINE}", *brief]
    report = "none" if run.short else "quick"
    checkpoint = run.trained("own-maps", "+experiment=own_maps", *settings, report=report)
    return _rows(run, ctr_sbi.load(checkpoint), ["both lobes", "no V"])


def validating(run: Run) -> Iterator[list]:
    """Run it on an idle machine."""
    run.load(SHIPPED)
    manifest = _manifest(run, _RANDOM)
    header, *rows = manifest.read_text().splitlines()
    for count in run.cases([24, 384]):
        (some := manifest.with_name("some.csv")).write_text("\n".join([header, *rows[:count]]))
        options = ("--slits", 1) if run.short else ("--out", run.folder / "report")
        yield [count, time_and_memory(process(COMMAND, "validate", some, *options))]


_HEADER = ["The Suns", "With", "Slits", "Holds b", "Width: b", "Usable", "Refused", "Bias: b"]
TABLES = {
    "synthetic_suns": Table([*_HEADER, "Commonest worry"], synthetic_suns),
    "own_maps": Table([*_HEADER, "Commonest worry"], own_maps),
    "validating": Table(["Maps", "`validate`, 300 slits and the page"], validating),
}
