"""Bifrost's public snapshots: a FITS file for each variable, (z, y, x) in SI units with z up."""

import functools
import re
from pathlib import Path

import numpy as np

from ctr_sbi.support.errors import InputError
from ctr_sbi.transfer.atmosphere import MASS_PER_HYDROGEN
from ctr_sbi.transfer.layouts.stored import Stored, in_unit, vector_of
from ctr_sbi.transfer.snapshot import Snapshot

_VARIABLE = re.compile(r"(?<![a-z0-9])(lgtg|lgr|lgne|lgp|lge|lgn[1-6]|[ub][xyz])(?![a-z0-9])")


def open_bifrost(path: Path) -> list[Stored]:
    """From the file of any variable. The others lie beside it, and differ only in that name."""
    *_, found = None, *_VARIABLE.finditer(path.name)
    if found is None:
        raise InputError(
            "A FITS snapshot must be Bifrost's, whose names hold their variable, as in "
            "BIFROST_en024048_hion_lgtg_385.fits."
        )
    ends = (path.name[: found.start()], path.name[found.end() :])
    name = "_".join(filter(None, (x.strip("_-.") for x in (ends[0], ends[1].split(".")[0]))))
    place = (path.absolute().parent, *ends)
    height, _, shape = _grid(_file(place, "lgtg"))
    name = name or "bifrost"
    return [Stored(name, height, shape[1:], functools.partial(_read, place, name))]


def _file(place: tuple[Path, str, str], variable: str) -> Path:
    return place[0] / f"{place[1]}{variable}{place[2]}"


def _grid(path: Path) -> tuple[np.ndarray, list[float], tuple]:
    """The heights are in the first extension. CDELT3 and CRVAL3 are those of no true grid."""
    from astropy.io import fits

    if not path.exists():
        raise InputError(f"{path.name} is missing. Put the files of all variables in one folder.")
    with fits.open(path) as file:
        header, shape = file[0].header, file[0].shape
        if len(shape) != 3 or len(file) < 2 or file[1].shape != shape[:1]:
            raise InputError(f"{path.name} must hold a cube, and its heights in an extension.")
        if not all(isinstance(header.get(f"CDELT{n}"), int | float) for n in (1, 2)):
            raise InputError(f"{path.name} lacks CDELT1 or CDELT2, the spacing of its columns.")
        steps = [
            float(in_unit(f"CDELT{n}", header[f"CDELT{n}"], header.get(f"CUNIT{n}"), "Mm", "km"))
            for n in (1, 2)
        ]
        return in_unit("z", file[1].data, header.get("CUNIT3"), "Mm", "km"), steps, shape


def _read(place: tuple[Path, str, str], name: str, line: str) -> Snapshot:
    from astropy.io import fits

    height, steps, shape = _grid(_file(place, "lgtg"))
    along_x, along_y = (slice(None, None, -1 if step < 0 else 1) for step in steps)

    def cube(variable: str, usual: str, wanted: str) -> np.ndarray | None:
        path = _file(place, variable)
        if not (path.exists() or variable.startswith("lg")):
            return None
        own_height, own_steps, own_shape = _grid(path)
        if (own_shape, own_steps) != (shape, steps) or not np.allclose(own_height, height):
            raise InputError(f"{path.name} is on another grid than the temperature.")
        values, header = fits.getdata(path, header=True)
        with np.errstate(over="ignore"):
            values = 10 ** values.astype(float) if variable.startswith("lg") else values
            return in_unit(variable, values, header.get("BUNIT"), usual, wanted)[
                :, along_y, along_x
            ]

    density = cube("lgr", "kg/m3", "g/cm3")
    assert density is not None
    return Snapshot(
        height,
        np.abs(steps),
        cube("lgtg", "K", "K"),
        electron_density=cube("lgne", "m-3", "cm-3"),
        hydrogen_density=density / MASS_PER_HYDROGEN,
        velocity=vector_of(
            "velocity", {x: cube(f"u{x}", "m/s", "km/s") for x in "xyz"}, whole=False
        ),
        field=vector_of("field", {f"b{x}": cube(f"b{x}", "T", "G") for x in "xyz"}, whole=True),
        name=name,
    )
