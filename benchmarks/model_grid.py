"""A grid of maps on slits from other snapshots of its models, with truths between the nodes."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

import ctr_sbi
from benchmarks import judge
from benchmarks.real_slit import SCORES, held
from benchmarks.suns import CLASP
from benchmarks.tables import Run, Table
from ctr_sbi.simulators import Curve

_KINDS = ("smooth-1.5", "smooth-5", "smooth-15", "cells-5", "smooth-5-even")
# Even in sign(a) ln(1 + |a|), since the model changes fastest near a = 0; or else even in a.
_A, _EVEN_A = (-10, -2.7, -0.25, 1.4, 6, 20), np.linspace(-10, 20, 6)
_MU, _B = np.linspace(0.1, 0.8, 5), np.linspace(0, 1, 6)


def plain_sun(a: float, b: float, texture: judge.Texture) -> judge.Sun:
    return judge.Sun(a, min(b, 0.9999), texture, None, Curve.falc(), 0.5, False, 0, np.zeros(2))


def write_grid(
    folder: Path,
    texture: judge.Texture,
    nodes: Sequence[Any],
    size: int = 240,
    scale: float = 0.75,
) -> Path:
    """Each map is a snapshot of its own."""
    folder.mkdir(parents=True, exist_ok=True)
    header = fits.Header({"CDELT1": scale, "CDELT2": scale, "CUNIT": "arcsec"})
    random, rows = np.random.default_rng(2018), ["file,mu,a,b"]
    for n, (mu, a, b) in enumerate(itertools.product(*nodes)):
        lattice = (np.full(size, mu), (size, size), (scale, scale))
        stokes = judge.facet_stokes(plain_sun(a, b, texture), *lattice, random)[:3]
        stokes[1:] /= 100
        fits.writeto(folder / f"{n}.fits", stokes.astype("f4"), header, overwrite=True)
        rows.append(f"{n}.fits,{mu:g},{a:g},{b:g}")
    (folder / "grid.csv").write_text("\n".join(rows))
    return folder / "grid.csv"


def rows(run: Run) -> Iterator[list]:
    for kind in run.cases(_KINDS):
        random = np.random.default_rng(2019)
        shape, length, *even = kind.split("-")
        texture = getattr(judge, shape)(float(length))
        nodes = [each[:: run.count(1, 2)] for each in (_MU, _EVEN_A if even else _A, _B)]
        manifest = write_grid(run.folder / kind, texture, nodes, run.count(240, 64))
        methods: dict[str, ctr_sbi.Estimator] = {
            "grid": ctr_sbi.ModelGrid(manifest),
            "grid, uncorrected": ctr_sbi.ModelGrid(manifest, calibrated=False),
        }
        if kind == "smooth-5":
            network = run.trained("on-maps", "+experiment=model_grid", f"manifest={manifest}")
            methods["network"] = ctr_sbi.load(network)
        truths = random.uniform((-10, 0), (20, 1), (run.count(500), 2))
        suns = [plain_sun(a, b, texture) for a, b in truths]
        slits = [judge.observe(sun, CLASP, random) for sun in suns]
        for name, method in methods.items():
            pairs = zip(method.infer_many(slits), suns, strict=True)
            means = np.mean([held(posterior, sun.a, sun.b) for posterior, sun in pairs], 0)
            found = method.infer(slits[0]).details.get("calibration")
            temperature = f"{found['temperature']:.1f}" if found else ""
            yield [
                f"{shape}, {length}″" + (", even in a" if even else ""),
                name,
                temperature,
                *(f"{x:.3g}" for x in means),
            ]


_HEADER = ["Structure", "Method", "Temperature", *SCORES]
TABLES = {"model_grid": Table(_HEADER, rows)}
