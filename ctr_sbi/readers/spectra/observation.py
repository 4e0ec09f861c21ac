"""One observation from one file or many, put in order by the headers and never by the names."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctr_sbi.readers.columns.header_times import stated_time
from ctr_sbi.readers.instruments.source import Source, source_of
from ctr_sbi.readers.spectra.assembly import Exposure, Found, assemble, by_role, windows
from ctr_sbi.readers.spectra.axes import AxisChoice, chosen_range, selections
from ctr_sbi.readers.spectra.containers import open_source
from ctr_sbi.readers.spectra.roles import STOKES
from ctr_sbi.readers.spectra.spectra import Spectra
from ctr_sbi.readers.spectra.storage import NamedArray
from ctr_sbi.readers.spectra.wcs_header import is_number
from ctr_sbi.readers.spectra.world import World
from ctr_sbi.readers.tables.raw_table import Column
from ctr_sbi.support.atomic import identity
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.progress import progress

# Exposures are of one place if they lie within this share of a pixel.
_SAME_PLACE = 0.25
# Or within so many arcsec, if the instrument also gives them one number.
_SAME_STEP = 0.5
_MODE = ("LINE", "BUNIT", "OBS_MODE", "OBS_TYPE", "WAVEBAND", "LINEWAV", "VSPARMID", "PSF_FWHM")
_FILES_FOR_A_BAR = 20
_POINTING = ("CRVAL", "CRPIX", "XCEN", "YCEN")


@dataclass
class _File:
    name: str
    found: Found
    keywords: dict[str, Any]
    source: Source
    header: dict[str, Any]

    @property
    def stokes(self) -> list[str]:
        return [role for role in STOKES if role in self.found]

    @property
    def is_frame(self) -> bool:
        """It holds some of the Stokes parameters, and other files must hold the rest."""
        cubes = (
            x for x in self.found.get(None, ()) if len(x.long_axes) > 1 and {3, 4} & set(x.shape)
        )
        return bool(self.stokes) and not set("iqu") <= set(self.stokes) and not any(cubes)

    @property
    def moment(self) -> tuple[tuple[int, ...], str]:
        return self.source.repeat(self.header), stated_time(self.header)


def read_spectra(
    source: Any, *, axes: str | Sequence[str] | None = None, select: AxisChoice = None
) -> Spectra:
    """Open the Stokes spectra of one observation. The data stay on disk until they are needed.

    Args:
        source: The path of a FITS, HDF5, IDL save or npz file, an open file, HDUs, or a mapping
            of names to arrays. Or a list of these, in any order: one for each Stokes parameter,
            exposure or raster step.
        axes: The name of each axis in the array's order, as "stokes,slit,wavelength", where
            neither the header nor the lengths tell. Further names are raster and time.
        select: An index or a range on further axes, as {"time": 3} or {"time": "2:5"}, which
            includes both ends. An axis goes by its CTYPE or by its number in the array, and the
            files of a list by "time" and "step". "slit" chooses pixels. All numbers count from 0.

    Returns:
        The spectra. `to_slit` gives their line-centre values, and `to_slits` those of a raster.

    Raises:
        InputError: If a file is damaged, its layout is ambiguous, or the files do not go together.

    >>> wavelength = np.linspace(1215.2, 1216.2, 21)
    >>> read_spectra({"wavelength": wavelength, "stokes": np.ones((4, 50, 21))})
    Spectra(50 pixels, 21 samples)
    """
    is_list = type(source) in (list, tuple) and not (source and hasattr(source[0], "header"))
    given = list(source) if is_list else [source]
    paths = [identity(str(each)) for each in given if isinstance(each, str | os.PathLike)]
    if not given or len(set(paths) - {None}) < len(paths) - paths.count(None):
        raise InputError("Give one file or more, and none twice: its data would count twice.")
    opening = (
        progress(given, "Reading headers", len(given)) if len(given) >= _FILES_FOR_A_BAR else given
    )
    opened, found, errors = [_open(each) for each in opening], [], []
    for number in range(max(map(len, opened))):
        try:
            found.append(
                _spectra([each[min(number, len(each) - 1)] for each in opened], axes, select)
            )
        except InputError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    return replace(found[0], windows=found if len(found) + len(errors) > 1 else ())


def _spectra(files: list[_File], axes: str | Sequence[str] | None, select: AxisChoice) -> Spectra:
    if len(names := {file.source.name for file in files}) > 1:
        raise InputError(f"The files come from {' and from '.join(sorted(names))}. Give one kind.")
    chosen = selections(select)
    if "raster" in chosen and "raster" not in str(axes).lower():
        chosen["step"] = chosen.pop("raster")
    across = {
        key: chosen.pop(key)
        for key in ("time", "step")
        if key in chosen and (len(files) > 1 or key == "step")
    }
    steps: list[tuple[_File, list[Exposure]]] = []
    for file in sorted(_joined_frames(files), key=lambda file: file.moment):
        try:
            within: dict[int | str, Any] = dict(chosen.items())
            steps += [(file, each) for each in assemble(file.found, file.keywords, axes, within)]
        except InputError as error:
            raise InputError(f"{file.name}{error}") from None
    merged = _by_place(steps) if len(files) > 1 else [each for _, each in steps]
    if len(files) > 1:
        merged = [
            [replace(x, step=(n, len(merged))) for x in each] for n, each in enumerate(merged)
        ]
    if "step" in across:
        merged = [merged[n] for n in chosen_range("step", across["step"], len(merged))]
    if "time" in across:
        merged = [
            [each[n] for n in chosen_range("time", across["time"], len(each))] for each in merged
        ]
    return Spectra(merged, files[0].source.name)


def _open(given: Any) -> list[_File]:
    """One for each spectral window."""
    name = f"{given}: " if isinstance(given, str | os.PathLike) else ""
    try:
        arrays, keywords = open_source(given)
        source = source_of([array.header for array in arrays])
        arrays = [source.mended(array) for array in arrays]
        return [_File(name, by_role(x), keywords, source, _header_of(x)) for x in windows(arrays)]
    except InputError as error:
        raise InputError(f"{name}{error}") from None


def _header_of(arrays: list[NamedArray]) -> dict[str, Any]:
    return dict(max(arrays, key=lambda array: np.prod(array.shape)).header) if arrays else {}


def _joined_frames(files: list[_File]) -> list[_File]:
    """Files that hold all Stokes parameters, with the frames of each exposure made into one."""
    whole, frames = [file for file in files if not file.is_frame], dict[Any, list[_File]]()
    for file in sorted((x for x in files if x.is_frame), key=lambda file: file.moment):
        step = file.source.step(file.header)
        pointing = sorted(
            (k, x)
            for k, x in file.header.items()
            if k.startswith(_POINTING) and not _of_stokes(file.header, k)
        )
        key = (
            repr(pointing) if step is None else (step, file.header.get("DSETID")),
            file.moment[0],
        )
        frames.setdefault(key, []).append(file)
    for group in frames.values():
        each = {role: [file for file in group if role in file.stokes] for role in STOKES}
        each = {role: some for role, some in each.items() if some}
        if missing := [role.upper() for role in "iqu" if role not in each]:
            raise InputError(
                f"{group[0].name}It is Stokes {' and '.join(map(str.upper, each))} from "
                f"{group[0].source.name}, and {' and '.join(missing)} "
                f"{'is' if len(missing) == 1 else 'are'} missing for this slit position. Give the "
                "files of all Stokes parameters together."
            )
        distinct = {len({file.moment for file in some}) for some in each.values()}
        if distinct | {len(some) for some in each.values()} != {len(each["i"])}:
            counts = ", ".join(f"{len(some)} of {role.upper()}" for role, some in each.items())
            raise InputError(
                f"{group[0].name}The frames of this slit position ({counts}) do not pair up by "
                "their times. Give one of each Stokes parameter for each exposure."
            )
        whole += [
            _one_of(dict(zip(each, some, strict=True))) for some in zip(*each.values(), strict=True)
        ]
    return whole


def _of_stokes(header: dict[str, Any], key: str) -> bool:
    return header.get(f"CTYPE{key[5:]}") == "STOKES"


def _one_of(frames: dict[str, _File]) -> _File:
    """A frame's errors and flags are those of its own Stokes parameter."""
    found = dict(frames["i"].found)
    _check_one_place(frames)
    for role, frame in frames.items():
        for kind in ("sigma", "mask"):
            found.pop(kind, None)
            if own := frame.found.get(f"{kind}_{role}") or frame.found.get(kind):
                found[f"{kind}_{role}"] = own
        found[role] = frame.found[role]
    return replace(frames["i"], found=found)


def _check_one_place(frames: dict[str, _File]) -> None:
    arrays = [frame.found[role][0] for role, frame in frames.items()]
    pointings = {
        repr(
            [
                x
                for key, x in sorted(each.header.items())
                if key[:5] in _POINTING and not _of_stokes(dict(each.header), key)
            ]
        )
        for each in arrays
    }
    if len(pointings) > 1:
        corners = np.array([_points(World(each).places(None, {}))[0] for each in arrays])
        if np.abs(corners - corners[0]).max() > _SAME_STEP:
            raise InputError(
                f"{frames['i'].name}The frames of its I, Q and U show different places. Give all "
                "Stokes parameters of each pointing."
            )


def _by_place(steps: list[tuple[_File, list[Exposure]]]) -> list[list[Exposure]]:
    """Exposures of one place together. Places go by their numbers, by time, or along the sky."""
    places: list[tuple[int | None, str, np.ndarray, list[Exposure]]] = []
    for file, exposures in steps:
        first, number = exposures[0], file.source.step(file.header)
        points = _points(first.places, first.keywords)
        pixel = float(np.abs(np.diff(points)).mean()) if len(points) > 1 else 1.0
        for other_number, _, other, earlier in places:
            # Step numbers repeat between pointings, so they alone make no place.
            reach = _SAME_PLACE * pixel if number is None else max(_SAME_PLACE * pixel, _SAME_STEP)
            if (
                number == other_number
                and other.shape == points.shape
                and np.abs(other - points).max() <= reach
            ):
                _check_alike(file.name, earlier[0], first)
                earlier += exposures
                break
        else:
            places.append((number, file.moment[1], points, list(exposures)))
    # Where the numbers start again there are several scans, which go by their times.
    repeated = len({x[0] for x in places}) < len(places)
    places.sort(
        key=lambda x: (
            x[1] if repeated else "",
            x[0] or 0,
            x[1],
            x[2].mean().real,
            x[2].mean().imag,
        )
    )
    return [exposures for *_, exposures in places]


def _points(places: Mapping[str, Column], keywords: Mapping[str, Any] | None = None) -> np.ndarray:
    """x + iy, or what else the file has of its place."""
    stated: list[Any] = [(keywords or {}).get(key) for key in ("XCEN", "YCEN")]
    x, y = (
        places[role].values if role in places else float(own) if is_number(own) else 0
        for role, own in zip("xy", stated, strict=True)
    )
    if "mu" in places and not ("x" in places and "y" in places):
        # In mu, a thousandth is about an arcsec or more.
        x = x + 1e3 * np.nan_to_num(places["mu"].values)
    return np.atleast_1d(x + 1j * y)


def _check_alike(name: str, one: Exposure, other: Exposure) -> None:
    same = (
        one.planes["i"].shape == other.planes["i"].shape
        and one.planes.keys() == other.planes.keys()
    )
    if same and one.scale and other.scale:
        same = (
            np.abs(one.scale.values - other.scale.values).max()
            < np.abs(np.diff(one.scale.values)).min() / 2
        )
    if odd := [key for key in _MODE if one.keywords.get(key) != other.keywords.get(key)]:
        raise InputError(
            f"{name}It shows the same place as another file, but with another {odd[0]}, so the two "
            "cannot be summed. Extract them apart, and infer them with --joint."
        )
    if not same:
        raise InputError(
            f"{name}It shows the same place as another file, but with other wavelengths, pixels or "
            "arrays, so the two cannot be summed. Extract them apart, and infer them with --joint."
        )
