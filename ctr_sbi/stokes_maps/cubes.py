"""A synthetic map as codes write it: line-centre I, Q and U, and the size of its pixels."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ctr_sbi.readers.columns.channels import gauss_in
from ctr_sbi.readers.columns.geometry import in_arcsec
from ctr_sbi.readers.columns.observer import Observer
from ctr_sbi.readers.spectra.axes import stokes_places
from ctr_sbi.readers.spectra.blocks import read_block
from ctr_sbi.readers.spectra.containers import open_source
from ctr_sbi.readers.spectra.observation import read_spectra
from ctr_sbi.readers.spectra.roles import role_of_array
from ctr_sbi.readers.spectra.storage import NamedArray, floats
from ctr_sbi.readers.spectra.wcs_header import standard_cards
from ctr_sbi.readers.spectra.world import World
from ctr_sbi.readers.tables.binary import parsing
from ctr_sbi.readers.tables.raw_table import Column
from ctr_sbi.simulators import Line
from ctr_sbi.simulators.physics.line import LINES, as_line
from ctr_sbi.stokes_maps.stokes_map import PLANES, StokesMap
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.findings import has_code


def read_map(
    path: Path,
    line: Line | None = None,
    half_width: float | None = None,
    wanted: Sequence[str] = PLANES,
) -> StokesMap:
    """Only a cube of spectra needs the `line`, and the `half_width` of its core."""
    arrays, keywords = open_source(path)
    roles = [str(role_of_array(array, arrays))[:4] for array in arrays]
    data = (x for x, role in zip(arrays, roles, strict=True) if role not in ("mask", "sigm"))
    image = next((array for array in data if len(_axes_of(array)) > 2), None)
    world = World(image) if image else None
    if any(x.values().any() for x, role in zip(arrays, roles, strict=True) if role == "mask"):
        raise InputError("It flags some of its values. A map must be whole: fill them, or cut it.")
    if image is None or world is None:
        raise InputError("It has no cube. A map has the shape (3, ny, nx) or (4, ny, nx): IQUV.")
    spectral, stokes_axis = world.axis_of("wavelength"), world.axis_of("stokes")
    others = [axis for axis in _axes_of(image) if axis != spectral]
    stokes_axis = others[0] if stokes_axis is None else stokes_axis
    plane = [axis for axis in others if axis != stokes_axis]
    if len(plane) != 2 or image.shape[stokes_axis] not in (3, 4):
        raise InputError(
            f"It has the shape {image.shape}. A map is (3, ny, nx) or (4, ny, nx) in the order "
            "IQUV, and a cube of spectra has a further axis with CTYPE WAVE or AWAV."
        )
    if spectral in image.long_axes:
        names = [
            "stokes" if n == stokes_axis else "wavelength" if n == spectral else "other"
            for n in range(len(image.shape))
        ]
        stokes = _line_centre(
            path, names, plane[0], image.shape[plane[0]], as_line(line), half_width
        )
    else:
        whole = np.moveaxis(floats(image.data[(slice(None),) * len(image.shape)]), stokes_axis, 0)
        order = list(stokes_places(stokes_axis, image.shape, world).values())[:3]
        stokes = whole[order].reshape(3, *(image.shape[axis] for axis in plane))
    if not np.isfinite(stokes).all() or stokes[0].min() <= 0:
        raise InputError("I must be positive and all values finite. Are the planes I, Q and U?")
    planes = {x.name.lower(): _plane(x, stokes) for x in arrays if x.name.lower() in wanted}
    steps, periodic = _steps_on_the_sky(image, plane, keywords), image.header.get("PERIODIC")
    return StokesMap(stokes, steps, periodic is True, planes, image.header)


def _plane(array: NamedArray, stokes: np.ndarray) -> np.ndarray:
    """In gauss."""
    name, stated = array.name.upper(), str(array.header.get("BUNIT") or "G")
    if array.shape != stokes.shape[1:]:
        raise InputError(f"Its {name} has the shape {array.shape}, and its I {stokes.shape[1:]}.")
    values = array.values().reshape(array.shape) * gauss_in(stated, name)
    if not np.isfinite(values).all() or (name == "FIELD" and values.min() < 0):
        raise InputError(f"Its {name} must be finite everywhere, and a strength not negative.")
    return values


def _axes_of(array: NamedArray) -> list[int]:
    """The map of a model in one or two dimensions has a single row or column."""
    is_map = len(array.shape) == 3 and array.header.get("CTYPE3") == "STOKES"
    return [0, 1, 2] if is_map else array.long_axes


def _line_centre(
    path: Path, names: list[str], rows_axis: int, rows: int, line: Line, half_width: float | None
) -> np.ndarray:
    """Sums over the window that `extract` finds on the middle row."""
    spectra = read_spectra(path, axes=names, select={rows_axis: rows // 2})
    found = spectra.extract(line, mu=1, unit="stokes", half_width=half_width, sigma=1)
    if has_code(found.slit.warnings, "line-not-found"):
        raise InputError(
            f"No line was found near {found.window.centre:.3f} Å. Check the wavelengths and the "
            "line."
        )

    def row(number: int) -> np.ndarray:
        planes = {
            role: replace(plane, fixed={**plane.fixed, rows_axis: number})
            for role, plane in spectra.planes.items()
        }
        block = read_block(planes, slice(None), found.window.samples, {"q": None, "u": None})
        return np.vstack([block.i.sum(1), block.stokes.sum(2) / 100])

    return np.stack([row(number) for number in range(rows)], 1)


def _steps_on_the_sky(
    image: NamedArray, plane: list[int], keywords: dict[str, Any]
) -> np.ndarray | None:
    """From CDELT with a PC matrix, or from a CD matrix. A length is seen from the observer."""
    from astropy.io import fits
    from astropy.wcs import WCS

    header, numbers = image.header, [len(image.shape) - axis for axis in plane]
    units = [header.get(f"CUNIT{n}") or header.get("CUNIT") for n in numbers]
    stated = (
        any(re.fullmatch(rf"CDELT{n}|(CD|PC){n}_\d+", key) for key in header) for n in numbers
    )
    if not (all(units) and all(stated)):
        return None
    # Only the linear part is wanted, in the header's own units.
    cards = standard_cards(header, max(header.get("WCSAXES") or 0, len(image.shape)), {}, [])
    with parsing("FITS"):
        wcs = WCS(fits.Header(cards), fix=False).wcs
        matrix = wcs.get_cdelt()[:, None] * wcs.get_pc()
    index, observer = np.subtract(numbers, 1), Observer(None, None, keywords)
    steps = [
        in_arcsec(Column("the pixel scale", matrix[row, index], str(unit)), observer)
        for row, unit in zip(index, units, strict=True)
    ]
    return np.array(steps) if np.any(steps, 0).all() else None


def read_with_truth(path: Path, line: Line) -> StokesMap:
    sun = read_map(path, line)
    if (stated := str(sun.header.get("LINE")).lower()) in LINES.keys() - {line.name}:
        raise InputError(
            f"It is a map in {stated}, not in {line.name}. Give --line {stated} (line={stated})."
        )
    if "field" not in sun.planes:
        raise InputError(
            "It has no true field. Add the strength where the core forms as the extension FIELD, "
            "in gauss, or make the maps with `ctr-sbi synthesize`."
        )
    return sun
