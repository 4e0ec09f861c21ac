"""A synthetic Sun as seen from one direction, and its FITS file."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ctr_sbi.support.atomic import replacing

PLANES = ("b_los", "b_los_outer", "field")
# A map stands for slits whose mu lies this near to its own.
MU_MARGIN = 0.05


@dataclass(frozen=True)
class StokesMap:
    """Averages over the line's core, with positive Q parallel to the limb.

    Attributes:
        stokes: (3, y, x): I, Q and U in one unit.
        steps: (2, 2): its columns are the steps on the sky, in arcsec, from one row of the map to
            the next and from one column to the next. None if the file does not state them.
        periodic: The map repeats beyond its edges.
        planes: (y, x) in gauss, for those of PLANES that it has. `field` is the true strength
            where the core forms.
        header: That of its file.
    """

    stokes: np.ndarray
    steps: np.ndarray | None = None
    periodic: bool = False
    planes: Mapping[str, np.ndarray] = field(default_factory=dict)
    header: Mapping[str, Any] = field(default_factory=dict)

    @property
    def scales(self) -> np.ndarray | None:
        """Arcsec a pixel along y and x."""
        return None if self.steps is None else np.linalg.norm(self.steps, axis=0)


def write_map(path: Path, seen: StokesMap, cards: Mapping[str, Any]) -> None:
    from astropy.io import fits

    assert seen.steps is not None
    axes: dict[str, Any] = {"CTYPE1": "X", "CTYPE2": "Y", "CTYPE3": "STOKES", "CD3_3": 1.0}
    axes |= {"CRPIX3": 1.0, "CRVAL3": 1.0, "CUNIT1": "arcsec", "CUNIT2": "arcsec"}
    matrix = seen.steps[::-1, ::-1]
    axes |= {f"CD{i + 1}_{j + 1}": float(matrix[i, j]) for i, j in np.ndindex(2, 2)}
    primary = fits.PrimaryHDU(seen.stokes.astype("f4"))
    primary.header.update(axes | {"PERIODIC": seen.periodic} | dict(cards))
    of_plane = fits.Header({key: x for key, x in axes.items() if "3" not in key} | {"BUNIT": "G"})
    planes = [
        fits.ImageHDU(x.astype("f4"), of_plane, key.upper()) for key, x in seen.planes.items()
    ]
    with replacing(path) as draft:
        fits.HDUList([primary, *planes]).writeto(draft)
