"""A file of 0 and 1, put onto the slits by its coordinates or by the pixels of their own file."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ctr_sbi.observing.reduced import InFile
from ctr_sbi.observing.slit import Slit
from ctr_sbi.readers.spectra.storage import NamedArray
from ctr_sbi.readers.spectra.world import World
from ctr_sbi.readers.tables.binary import header_keywords, parsing
from ctr_sbi.readers.tables.raw_table import check_bytes
from ctr_sbi.readers.tables.text_lines import is_comment
from ctr_sbi.support.encodings import decode
from ctr_sbi.support.errors import InputError, name_pixels
from ctr_sbi.support.findings import has_code

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_WORDS = {"true": "1", "false": "0"}
_VALUES = {"0", "1", "nan", "na", "n/a", "#n/a", "inf", "infinity"}
Masks = list[np.ndarray]


def mask_from_file(path: Path, slits: Sequence[Slit], doubts: list[str]) -> Masks:
    values, header = _read(path)
    world = World(NamedArray(path.name, values, header))
    if world.indices_of(np.zeros(1)) is not None:
        on_the_sky = [values.shape[x] for x in {*map(world.axis_of, "xy")} if x is not None]
        if values.size > np.prod(on_the_sky):
            doubts.append("its header has axes beside x and y, so its coordinates were not used.")
        elif any(slit.solar_x is None for slit in slits):
            doubts.append("the slits have no coordinates, so the mask's own were not used.")
        else:
            return _by_coordinates(values, world, slits, doubts)
    return _by_pixels(np.atleast_2d(values.squeeze()), slits, doubts)


def _read(path: Path) -> tuple[np.ndarray, Mapping[str, Any]]:
    check_bytes(path.stat().st_size)
    content, header = path.read_bytes(), dict[str, Any]()
    if content.startswith(b"SIMPLE  ="):
        from astropy.io import fits

        with parsing("FITS"):
            data, cards = fits.getdata(path, header=True)
            values, header = np.asarray(data, float), header_keywords(cards)
    elif content.startswith(b"\x93NUMPY"):
        with parsing("numpy"):
            values = np.load(path, allow_pickle=False).astype(float)
    else:
        values = _from_text(decode(content))
    if not values.size or not np.isin(values, (0, 1)).all():
        raise InputError("a mask holds 1 for the region's pixels and 0 for all others.")
    return np.atleast_1d(values.astype(bool)), header


def _from_text(text: str) -> np.ndarray:
    """Rows of 0 and 1, below any lines of words."""
    rows: list[list[float]] = []
    for number, line in enumerate(text.splitlines(), 1):
        # Where semicolons or tabs separate the cells, a comma is a decimal mark.
        plain = line.replace(",", ".") if re.search(r"[;\t]|^\W*[01],0{2,}\W*$", line) else line
        cells = [_WORDS.get(x, x) for x in re.findall(r"[^\s,;|\"']+", plain.lower())]
        if all(re.fullmatch(NUMBER, x) for x in cells):
            rows += [list(map(float, cells))] if cells else []
        elif (rows or _is_spoilt_row(cells)) and not _is_remark(line):
            raise InputError(f"line {number} is no row of 0 and 1. Remove it, or start it with #.")
    if len(set(map(len, rows))) > 1:
        raise InputError("its rows differ in length. Give a value for each pixel.")
    return np.array(rows)


def _is_spoilt_row(cells: list[str]) -> bool:
    """As a header it would be skipped, and every row would move up."""
    return 2 * sum(x in _VALUES for x in cells) >= len(cells)


def _is_remark(line: str) -> bool:
    return line.startswith("```") or (is_comment(line) and line.strip().lower() not in _VALUES)


def _by_coordinates(
    values: np.ndarray, world: World, slits: Sequence[Slit], doubts: list[str]
) -> Masks:
    masks, outside, shape = [], 0, np.array(values.shape)[:, None]
    for slit in slits:
        index = world.indices_of(np.asarray(slit.solar_x) + 1j * np.asarray(slit.solar_y))
        assert index is not None
        # A mask that is one pixel wide serves every slit.
        covered = ((index >= 0) & (index < shape) | (shape == 1)).all(0)
        masks.append(covered & values[tuple(index.clip(0, shape - 1))])
        outside += int((~covered).sum())
    if outside == sum(map(len, slits)):
        raise InputError("by its coordinates the mask lies beside the slits. Check its header.")
    if outside:
        doubts.append(
            f"the mask does not reach {name_pixels(outside)}, which were counted as outside the "
            "region. Give one that covers the slits."
        )
    if any(has_code(slit.warnings, "pointing-corrected") for slit in slits):
        doubts.append("the slit's pointing was corrected, and the mask's may need the same.")
    return masks


def _by_pixels(values: np.ndarray, slits: Sequence[Slit], doubts: list[str]) -> Masks:
    """A row or a column for each slit, or one for all."""
    by_rows, by_columns = (_on_slits(table, slits) for table in (values, values.T))
    if by_rows and by_columns and not all(map(np.array_equal, by_rows, by_columns)):
        doubts.append(
            "the mask is square, so its shape does not tell which way it lies. Each row was taken "
            "as a slit. Give it as a FITS image with coordinates to be sure."
        )
    if not (found := by_rows or by_columns):
        raise InputError(
            f"the mask has {' x '.join(map(str, values.shape))} values, and there are "
            f"{len(slits)} x {_in_file(slits[0]).pixels} pixels. Give one value for each."
        )
    return found


def _in_file(slit: Slit) -> InFile:
    return slit.reduction.in_file or InFile(int(slit.rows.max()))


def _on_slits(table: np.ndarray, slits: Sequence[Slit]) -> Masks | None:
    """Its columns are the pixels of the file, those that are left, or the bins."""
    places, pixels = list(map(_in_file, slits)), table.shape[1]
    if table.ndim == 2 and len(table) in (1, len(slits)):
        rows = np.broadcast_to(table, (len(slits), pixels))
    elif table.ndim == 2 and all(x.steps == len(table) for x in places):
        rows = table[[x.step for x in places]]
    else:
        return None
    each = list(zip(rows, slits, places, strict=True))
    if all(pixels == x.pixels for x in places):
        joined = (
            (x.first + x.size * (s.rows[:, None] - 1) + np.arange(x.size), row)
            for row, s, x in each
        )
        return [row[index].mean(1) > 0.5 for index, row in joined]
    if all(pixels == len(slit) for slit in slits):
        return list(rows)
    if all(pixels == x.selected // x.size for x in places):
        return [row[slit.rows - 1] for row, slit, _ in each]
    return None
