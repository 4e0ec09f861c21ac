"""The regions that a user describes: ranges along the slit, a cut in intensity or mu, or a file."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ctr_sbi.observing.slit import Slit
from ctr_sbi.readers.columns.mask_files import NUMBER, Masks, mask_from_file
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.findings import CAUTION, Finding

REST = "rest"
_RANGE = re.compile(rf"({NUMBER})?:({NUMBER})?")
_CUT = re.compile(rf"(?:i|intensity)([<>])({NUMBER})(%?)")
_MU = re.compile(rf"(?:(?P<low>{NUMBER})<)?(?:mu|μ|µ)(?P<side>[<>])(?P<end>{NUMBER})")
_FORMS = (
    "LOW:HIGH in arcsec along the slit, I>1.2 (times the median), I>80% (a percentile), mu<0.3, "
    "0.3<mu<0.5, rest"
)


def named_regions(given: str | Sequence[str] | Mapping[str, Any]) -> dict[str, Any]:
    """From texts of the form NAME=WHERE. A text without a name is its own."""
    if isinstance(given, Mapping):
        return dict(given)
    texts = [given] if isinstance(given, str) else given
    if odd := [x for x in texts if re.search("[<>]=", x)]:
        raise InputError(f"Write the cut in --region {odd[0]} with < or > alone.")
    named = {x.partition("=")[0].strip(): x.split("=", 1)[-1].strip() for x in texts}
    if len(named) < len(texts) or "" in named:
        raise InputError("Give each region a name of its own, as in --region network=I>1.2.")
    return named


def region_file(where: Any) -> str | None:
    """The path, if a region is given by a file."""
    if not isinstance(where, str | Path):
        return None
    text = str(where).lower().replace(" ", "")
    is_cut = _CUT.fullmatch(text) or _MU.fullmatch(text)
    described = text == REST or is_cut or all(map(_RANGE.fullmatch, text.split(",")))
    return None if described else str(where)


def region_masks(
    regions: Mapping[str, Any], slits: Sequence[Slit], findings: list[str]
) -> dict[str, Any]:
    """A lone region is compared with the rest. `findings` gains what had to be assumed."""
    rest = [
        name for name, where in regions.items() if isinstance(where, str) and where.lower() == REST
    ]
    masks = {
        name: _mask(name, x, slits, findings) for name, x in regions.items() if name not in rest
    }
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


def refuse_masked(name: str, mask: Any) -> None:
    if any(map(np.ma.is_masked, mask if isinstance(mask, list | tuple) else [mask])):
        raise InputError(
            f"The mask of {name!r} has masked values, so it does not say whether those pixels "
            "belong to it. Fill them, as with mask.filled(False)."
        )


def _mask(name: str, where: Any, slits: Sequence[Slit], findings: list[str]) -> Any:
    if not isinstance(where, str | Path):
        refuse_masked(name, where)
        return where
    try:
        if path := region_file(where):
            if not Path(path).expanduser().is_file():
                raise InputError(f"there is no such file, and it is none of the forms {_FORMS}.")
            masks = mask_from_file(Path(path).expanduser(), slits, doubts := list[str]())
            findings += [Finding("mask", CAUTION, f"The region {name!r}: {x}") for x in doubts]
            return masks
        text = str(where).lower().replace(" ", "")
        if in_mu := _MU.fullmatch(text):
            return _mu_cut(slits, **in_mu.groupdict())
        cut = _CUT.fullmatch(text)
        return _cut(cut[1], cut[2], cut[3], slits) if cut else _ranges(text, slits)
    except InputError as error:
        raise InputError(f"The region {name!r} ({where}): {error}") from None


def _ranges(text: str, slits: Sequence[Slit]) -> Masks:
    """A range includes its lower end alone, so neighbours do not overlap."""
    places = [slit.position.numpy() for slit in slits if slit.position is not None]
    if len(places) < len(slits):
        raise InputError("a range needs the pixels' positions. Give --pixel-scale.")
    masks, whole = [np.zeros(len(x), bool) for x in places], np.concatenate(places)
    for written in text.split(","):
        first, _, last = written.partition(":")
        low, high = float(first or "-inf"), float(last or "inf")
        if low > high:
            raise InputError(f"the range {written} runs backwards. Write it as {last}:{first}.")
        if not ((whole >= low) & (whole < high)).any():
            raise InputError(
                f"it holds no pixel in {written}. The positions run from {whole.min():.4g} to "
                f"{whole.max():.4g} arcsec."
            )
        masks = [mask | (x >= low) & (x < high) for mask, x in zip(masks, places, strict=True)]
    return masks


def _mu_cut(slits: Sequence[Slit], low: str | None, side: str, end: str) -> Masks:
    """As a range, it includes its lower end alone."""
    first, last = (float(low or 0), float(end)) if side == "<" else (float(end), np.inf)
    if (low and side == ">") or not 0 <= first < last or float(end) > 1:
        raise InputError("write a cut as mu<0.3, mu>0.3 or 0.3<mu<0.5, with values from 0 to 1.")
    each = [slit.mu.numpy() for slit in slits]
    masks, whole = [(x >= first) & (x < last) for x in each], np.concatenate(each)
    if not any(map(np.any, masks)):
        raise InputError(f"it holds no pixel: mu runs from {whole.min():.3g} to {whole.max():.3g}.")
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
