"""From the arrays of a file to Spectra: which is I, Q, U, an error, a wavelength or a place."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ctr_sbi.errors import InputError
from ctr_sbi.spectra.axes import Axes, AxisChoice, find_axes
from ctr_sbi.spectra.scale import Scale
from ctr_sbi.spectra.sources import open_source
from ctr_sbi.spectra.spectra import Spectra
from ctr_sbi.spectra.storage import NamedArray, Plane
from ctr_sbi.spectra.world import World
from ctr_sbi.tables.binary import header_keywords
from ctr_sbi.tables.names import plain, role_of, split_unit
from ctr_sbi.tables.table import Column

_WAVELENGTH = re.compile(
    r"(air|vac|vacuum)?(wave|wavelength|wav|wvl|wl|lambda|lam|awav)s?(air|vac\w*)?"
)
# si, sq and su are ZIMPOL's names.
_OTHER_ROLES = {"si": "i", "sq": "q", "su": "u", "sv": "v", "v": "v", "stokesv": "v", "vi": "v"}
_OTHER_ROLES |= dict.fromkeys(("var", "variance", "ivar", "stat"), "sigma") | {"mask": "mask"}
_POWERS = {"var": 0.5, "variance": 0.5, "stat": 0.5, "ivar": -0.5}
_PLACES = ("mu", "position", "x", "y", "limb_distance")


def read_spectra(
    source: Any, *, axes: str | Sequence[str] | None = None, select: AxisChoice = None
) -> Spectra:
    """Open the Stokes spectra of one slit. The data stay on disk until `to_slit` needs them.

    Args:
        source: The path of a FITS, IDL save or npz file, an open file, HDUs, or a mapping of
            names to arrays.
        axes: The name of each axis in the array's order, as "stokes,slit,wavelength", where
            neither the header nor the lengths tell.
        select: For a raster or a time series, the index on each further axis, as {"time": 3}.
            An axis goes by its CTYPE or by its number in the array. Both numbers count from 0.

    Returns:
        The spectra, whose `to_slit` gives the line-centre values.

    Raises:
        InputError: If the file is damaged or its layout is ambiguous.

    >>> wavelength = np.linspace(1215.2, 1216.2, 21)
    >>> read_spectra({"wavelength": wavelength, "stokes": np.ones((4, 50, 21))})
    Spectra(50 pixels, 21 samples)
    """
    try:
        return _assemble(*open_source(source), axes, select)
    except InputError as error:
        if isinstance(source, str | os.PathLike):
            raise InputError(f"{source}: {error}") from None
        raise


def _role(array: NamedArray) -> str | None:
    stem = plain(split_unit(array.name)[0])
    if _WAVELENGTH.fullmatch(stem) and len(array.long_axes) == 1:
        return "wavelength"
    return _OTHER_ROLES.get(stem) or role_of(array.name)


def _assemble(
    arrays: list[NamedArray],
    keywords: dict[str, Any],
    names: str | Sequence[str] | None,
    select: AxisChoice,
) -> Spectra:
    found: dict[str | None, list[NamedArray]] = {}
    for array in arrays:
        found.setdefault(_role(array), []).append(array)
    if twice := [role for role in ("i", "q", "u", "wavelength") if len(found.get(role, ())) > 1]:
        raise InputError(
            f"Several arrays could be {twice[0]}: {_listed(found[twice[0]])}. Keep one."
        )
    apart = all(role in found for role in "iqu")
    data = found["i"] if apart else _cubes(found.get(None, []), arrays)
    first = data[0]
    world = World(first.header, first.shape)
    scaled = world.has_scale("wavelength")
    listed = None if scaled else _wavelength_array(found, first)
    samples = None if listed is None else max(listed.shape)
    axes = find_axes(
        first.shape, world, with_stokes=not apart, samples=samples, names=names, select=select
    )
    if len(data) > 1 and axes.spatial is not None:
        raise InputError(f"It holds several cubes: {_listed(data)}. Save the one that you want.")
    scale = None
    if listed is not None:
        label = plain(listed.name)
        medium = (
            "air" if "air" in label or "awav" in label else "vacuum" if "vac" in label else None
        )
        unit = listed.unit or split_unit(listed.name)[1] or (listed.header or {}).get("CUNIT1")
        scale = Scale(listed.values(), unit, medium)
    elif scaled:
        scale = Scale(*world.wavelengths(axes.fixed))
    planes = _planes(found, data, axes)
    places = _places(found, planes["i"].shape[0])
    if axes.spatial is not None or len(data) == 1:
        coordinates = world.places(axes.spatial, axes.fixed)
        places |= {name: Column(name, values, "arcsec") for name, values in coordinates.items()}
    keywords = keywords | (header_keywords(first.header) if first.header else {})
    has_stokes_axis = world.axis_of("stokes") is not None
    return Spectra(planes, scale, places, keywords, axes.warnings, has_stokes_axis)


def _cubes(unnamed: list[NamedArray], arrays: list[NamedArray]) -> list[NamedArray]:
    """The largest arrays with a Stokes axis: one cube, or one array for each region."""
    fitting = [a for a in unnamed if len(a.long_axes) > 1 and {3, 4} & set(a.shape)]
    if not fitting:
        raise InputError(
            "It holds neither arrays called I, Q and U, nor one with an axis of 3 or 4 Stokes "
            f"parameters, only: {_listed(arrays) or 'no image'}."
        )
    shape = max((array.shape for array in fitting), key=np.prod)
    if len([n for n in shape if n > 1]) == 2 and any(a.shape != shape for a in fitting):
        raise InputError(f"The regions differ in shape: {_listed(fitting)}. Cut them to one.")
    return [array for array in fitting if array.shape == shape]


def _wavelength_array(
    found: dict[str | None, list[NamedArray]], cube: NamedArray
) -> NamedArray | None:
    """The one with such a name, or else the file's only unnamed list that fits and runs one way."""
    if "wavelength" in found:
        return found["wavelength"][0]
    lists = [a for a in found.get(None, []) if len(a.long_axes) == 1 and max(a.shape) in cube.shape]
    steady = [a for a in lists if abs(np.sign(np.diff(a.values())).sum()) == max(a.shape) - 1]
    if len(steady) > 1:
        raise InputError(f"Any of {_listed(steady)} could be the wavelengths. Call one WAVELENGTH.")
    return steady[0] if steady else None


def _planes(
    found: dict[str | None, list[NamedArray]], data: list[NamedArray], axes: Axes
) -> dict[str, Plane]:
    """i, q and u, and where the file has them sigma_q, sigma_u, mask_q and mask_u."""
    whole = Plane(data, axes.spectral, axes.spatial, axes.fixed)

    def plane(arrays: list[NamedArray], role: str) -> Plane:
        if len(arrays) != len(data) or any(array.shape != data[0].shape for array in arrays):
            raise InputError(
                f"{_listed(arrays)} does not match {_listed(data)}. Give them one shape, or "
                "remove it."
            )
        place = {} if axes.stokes_axis is None else {axes.stokes_axis: axes.stokes[role]}
        power = _POWERS.get(plain(split_unit(arrays[0].name)[0]), 1)
        return replace(whole, arrays=arrays, fixed=axes.fixed | place, power=power)

    planes = {role: plane(data if axes.stokes else found[role], role) for role in "iqu"}
    for kind in ("sigma", "mask"):
        sources = [found.get(f"{kind}_{role}") or found.get(kind) for role in "qu"]
        if all(sources):
            planes |= {f"{kind}_{r}": plane(s or [], r) for r, s in zip("qu", sources, strict=True)}
    return planes


def _places(found: dict[str | None, list[NamedArray]], pixels: int) -> dict[str, Column]:
    places = {}
    for role in _PLACES:
        for array in found.get(role, [])[:1]:
            if np.prod(array.shape) not in (1, pixels):
                raise InputError(f"{_listed([array])} does not give one value for {pixels} pixels.")
            values = np.broadcast_to(array.values(), pixels)
            places[role] = Column(array.name, values, array.unit or split_unit(array.name)[1])
    return places


def _listed(arrays: list[NamedArray]) -> str:
    return ", ".join(f"{a.name[:30]!r} {a.shape}" for a in arrays[:8]) + ", ..." * (len(arrays) > 8)
