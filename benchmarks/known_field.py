"""python -m benchmarks.known_field SLITS.npz: real-slit on slits whose field is known.

The file holds Mg II k slits behind a PSF of 1.5 arcsec: the columns of a Slit as (slits, pixels) or
(pixels,), the true `b` of each, and the name of its kind of `field`. The outer lobes have the noise
of the inner ones.
"""

from pathlib import Path

import click
import numpy as np
import torch

import ctr_sbi
from benchmarks import results
from benchmarks.real_slit import held
from benchmarks.suns import WITH_V
from benchmarks.tables import SHIPPED
from ctr_sbi.observing.slit import without
from ctr_sbi.support.findings import USABLE

_COLUMNS = ("mu", "q", "u", "sigma", "position", "intensity", "b_los", "b_los_sigma", "b_los_outer")
_LEFT_OUT = {"both lobes": (), "the inner lobes": ("b_los_outer",)}


@click.command()
@click.argument("file", type=Path)
@click.option("--checkpoint", default=SHIPPED)
def main(file: Path, checkpoint: str) -> None:
    torch.set_num_threads(1)
    data, estimator, slits = dict(np.load(file)), ctr_sbi.load(checkpoint), []
    for number in range(len(data["b"])):
        own = {x: data[x][number] if data[x].ndim > 1 else data[x] for x in _COLUMNS}
        own |= {"b_los_outer_sigma": own["b_los_sigma"], "psf_fwhm": WITH_V.psf_fwhm}
        slits.append(ctr_sbi.Slit(**own, line=WITH_V.line, q_stated=True))
    print(results.heading(["The field", "With", "Slits", "Holds b", "Width: b", "Usable"]), end="")
    for kind in np.unique(data["field"]):
        chosen = np.flatnonzero(data["field"] == kind)
        for label, unused in _LEFT_OUT.items():
            found = estimator.infer_many(without(slits[n], *unused) for n in chosen)
            scores = [
                [*held(x, 0, b)[1::2], x.verdict == USABLE]
                for x, b in zip(found, data["b"][chosen], strict=True)
            ]
            cells = [kind, label, str(len(chosen)), *(f"{x:.3f}" for x in np.mean(scores, 0))]
            print(results.line(cells), end="", flush=True)


if __name__ == "__main__":
    main()
