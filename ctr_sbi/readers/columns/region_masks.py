"""The regions that a user describes: ranges along the slit, a cut in intensity, or a file."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ctr_sbi.observing.slit import Slit
from ctr_sbi.readers.tables.binary import parsing
from ctr_sbi.readers.tables.raw_table import check_bytes
from ctr_sbi.readers.tables.text_lines import is_comment
from ctr_sbi.support.encodings import decode
from ctr_sbi.support.errors import InputError

REST = "rest"
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_RANGE = re.compile(rf"({_NUMBER})?:({_NUMBER})?")
_CUT = re.compile(rf"(?:i|intensity)([<>])({_NUMBER})(%?)")
_FORMS = "LOW:HIGH in arcsec along the slit, I>1.2 (times the median), I>80% (a percentile), rest"
_WORDS = {"true": "1", "false": "0"}
_VALUES = {"0", "1", "nan", "na", "n/a", "#n/a", "inf", "infinity"}
Masks = list[np.ndarray]


def named_regions(given: str | Sequence[str] | Mapping[str, Any]) -> dict[str, Any]:
    """From texts of the form NAME=WHERE. A text without a name is its own."""
    if isinstance(given, Mapping):
        return dict(given)
    texts = [given] if isinstance(given, str) else given
    named = {x.partition("=")[0].strip(): x.split("=", 1)[-1].strip() for x in texts}
    if len(named) < len(texts) or "" in named:
        raise InputError("Give each region a name of its own, as in --region network=I>1.2.")
    return named


def region_file(where: Any) -> str | None:
    """The path, if a region is given by a file."""
    if not isinstance(where, str | Path):
        return None
    text = str(where).lower().replace(" ", "")
    described = text == REST or _CUT.fullmatch(text) or all(map(_RANGE.fullmatch, text.split(",")))
    return None if described else str(where)


def region_masks(
    regions: Mapping[str, Any], slits: Sequence[Slit], read: int | None
) -> dict[str, Any]:
    """A lone region is compared with the rest. `read` is the number of pixels of the spectra."""
    rest = [
        name for name, where in regions.items() if isinstance(where, str) and where.lower() == REST
    ]
    masks = {name: _mask(name, x, slits, read) for name, x in regions.items() if name not in rest}
    flat = [
        np.concatenate([np.ravel(x) for x in each])
        if np.ndim(each[0])
        else np.tile(each, len(slits))
        for each in masks.values()
    ]
    lengths = np.cumsum([len(slit) for slit in slits])
    if any(len(each) != lengths[-1] for each in flat):
        return masks
    others = ~np.any([np.zeros(lengths[-1], bool), *flat], 0)
    if len(regions) == 1 and not rest and others.any():
        rest = ["the rest"]
    found = masks | dict.fromkeys(rest, np.split(others, lengths[:-1]))
    return {name: found[name] for name in dict.fromkeys([*regions, *rest])}


def _mask(name: str, where: Any, slits: Sequence[Slit], read: int | None) -> Any:
    if not isinstance(where, str | Path):
        return where
    try:
        if path := region_file(where):
            return _for_slits(_read_mask(Path(path).expanduser()), slits, read)
        text = str(where).lower().replace(" ", "")
        cut = _CUT.fullmatch(text)
        return _cut(cut[1], cut[2], cut[3], slits) if cut else _ranges(text, slits)
    except InputError as error:
        raise InputError(f"The region {name!r} ({where}): {error}") from None


def _ranges(text: str, slits: Sequence[Slit]) -> Masks:
    """A range includes its lower end alone, so neighbours do not overlap."""
    places = [slit.position.numpy() for slit in slits if slit.position is not None]
    if len(places) < len(slits):
        raise InputError("a range needs the pixels' positions. Give --pixel-scale.")
    ends = [(float(low or "-inf"), float(high or "inf")) for low, high in _RANGE.findall(text)]
    masks = [np.any([(x >= low) & (x < high) for low, high in ends], 0) for x in places]
    if not any(map(np.any, masks)):
        first, last = min(map(np.min, places)), max(map(np.max, places))
        raise InputError(
            f"it holds no pixel. The positions run from {first:.4g} to {last:.4g} arcsec."
        )
    return masks


def _cut(side: str, number: str, percent: str, slits: Sequence[Slit]) -> Masks:
    light = [slit.intensity.numpy() for slit in slits if slit.intensity is not None]
    if len(light) < len(slits):
        raise InputError("the slit has no intensity to cut in.")
    if percent and not 0 < float(number) < 100:
        raise InputError("a percentile lies between 0 and 100.")
    whole = np.concatenate(light)
    level = np.percentile(whole, float(number)) if percent else float(number) * np.median(whole)
    return [(x > level) == (side == ">") for x in light]


def _read_mask(path: Path) -> np.ndarray:
    if not path.is_file():
        raise InputError(f"there is no such file, and it is none of the forms {_FORMS}.")
    check_bytes(path.stat().st_size)
    content = path.read_bytes()
    if content.startswith(b"SIMPLE  ="):
        from astropy.io import fits

        with parsing("FITS"):
            values = np.asarray(fits.getdata(path), float)
    elif content.startswith(b"\x93NUMPY"):
        with parsing("numpy"):
            values = np.load(path, allow_pickle=False).astype(float)
    else:
        values = _from_text(decode(content))
    if not values.size or not np.isin(values, (0, 1)).all():
        raise InputError("a mask holds 1 for the region's pixels and 0 for all others.")
    return np.atleast_2d(values.squeeze().astype(bool))


def _from_text(text: str) -> np.ndarray:
    """Rows of 0 and 1, below any lines of words."""
    rows: list[list[float]] = []
    for number, line in enumerate(text.splitlines(), 1):
        # Where semicolons or tabs separate the cells, a comma is a decimal mark.
        plain = line.replace(",", ".") if re.search(r"[;\t]|^\W*[01],0{2,}\W*$", line) else line
        cells = [_WORDS.get(x, x) for x in re.findall(r"[^\s,;|\"']+", plain.lower())]
        if all(re.fullmatch(_NUMBER, x) for x in cells):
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


def _for_slits(values: np.ndarray, slits: Sequence[Slit], read: int | None) -> Masks:
    """One row for all slits or one for each, over the pixels as they were read or as they are."""
    fitting = []
    for table in (values, values.T):
        if len(table) in (1, len(slits)):
            rows = np.broadcast_to(table, (len(slits), table.shape[1]))
            if all(table.shape[1] == len(slit) for slit in slits):
                fitting.append(list(rows))
            elif table.shape[1] == (read or max(slit.rows.max() for slit in slits)):
                fitting.append([row[slit.rows - 1] for row, slit in zip(rows, slits, strict=True)])
    if not fitting:
        raise InputError(
            f"the mask has {' x '.join(map(str, values.shape))} values, and there are "
            f"{len(slits)} x {read or len(slits[0])} pixels. Give one value for each."
        )
    return fitting[0]
