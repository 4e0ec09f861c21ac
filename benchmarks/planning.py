"""What V buys a flight like CLASP2's: the study of the manual's page on planning."""

from collections.abc import Iterator
from typing import Any

import ctr_sbi
from benchmarks.tables import SHIPPED, Run, Table

_FLIGHT = {
    "line": "mg-ii-k",
    "pixels": 335,
    "pixel_scale": 0.55,
    "psf_fwhm": 1.5,
    "sigma": 0.1,
    "mu_range": (0.12, 0.8),
}
_DESIGNS: dict[str, dict[str, Any]] = {
    "Q and U alone": {},
    "Half their noise": {"sigma": 0.05},
    "V, good to 40 G": {"b_los_sigma": 40},
    "To 15 G": {"b_los_sigma": 15},
    "To 5 G": {"b_los_sigma": 5},
    "To 15 G in both lobes": {"b_los_sigma": 15, "b_los_outer_sigma": 15},
    "To 15 G, a field known to be patchy": {"b_los_sigma": 15, "geometry": "patchy"},
    "Four pointings": {"b_los_sigma": 15, "slits": 4},
    "Four raster steps": {"b_los_sigma": 15, "slits": 4, "raster_step": 1.8},
}


def rows(run: Run) -> Iterator[list]:
    estimator = run.load(SHIPPED)
    for label, changes in run.cases(_DESIGNS.items()):
        (found,) = ctr_sbi.plan(estimator, observations=run.count(300, 20), **_FLIGHT | changes)
        flags = (f"`--{name.replace('_', '-')} {value}`" for name, value in changes.items())
        bits = f"{found['information_bits']:.2f} ± {found['information_bits_error']:.2f}"
        widths = (
            f"{found['width_90'][name]:.{digits}f} ± {found['width_90_error'][name]:.{digits}f}"
            for name, digits in (("a", 1), ("b", 3))
        )
        yield [label, " ".join(flags), bits, *widths]


TABLES = {"planning": Table(["Design", "Options", "Bits", "Width: a", "Width: b"], rows)}
