"""The world-coordinate keywords of a solar header, in the spelling that the FITS standard has.

Only spellings change here, and gaps are filled. What the keywords mean is left to astropy.wcs.
Axes are numbered from 1, as in the header.
"""

import re
from collections.abc import Mapping
from typing import Any

from ctr_sbi.readers.columns.quantities import parse_unit
from ctr_sbi.support.errors import InputError

_NUMBERS = re.compile(r"C(RVAL|RPIX|DELT)\d+|(CD|PC|PV)\d+_\d+|REST(WAV|FRQ|FREQ)|L(ON|AT)POLE")
_TEXTS = re.compile(r"C(TYPE|UNIT)\d+|PS\d+_\d+")
STANDARD_SPECTRAL = re.compile(r"(WAVE|AWAV|FREQ|WAVN|ENER|VRAD|VOPT|VELO|ZOPT|BETA)(-\w+)?")
# In the place of a step of zero, which has no inverse.
_NO_STEP = 1e-9
# No slit has pixels this fine in arcsec, so a smaller number without a unit is in degrees.
_FINEST_PIXEL = 0.005


def standard_cards(
    header: Mapping[str, Any], count: int, wanted: Mapping[str, int], notes: list[str]
) -> dict[str, Any]:
    """For the `wanted` axes by their kind. The others become plain, and cannot be in the way."""
    cards = {key: float(x) for key, x in header.items() if _NUMBERS.fullmatch(key) and is_number(x)}
    tables = {header.get(f"PS{n}_1") for n in wanted.values()} - {None}
    kept = {*wanted.values(), *(n for n in range(1, count + 1) if header.get(f"PS{n}_1") in tables)}
    cards = {key: x for key, x in cards.items() if key[:2] != "PV" or _axis(key) in kept}
    texts = {key: str(x).strip() for key, x in header.items() if _TEXTS.fullmatch(key) and x}
    found: dict[str, Any] = cards | {key: x for key, x in texts.items() if _axis(key) in kept}
    _fill_steps(found, count)
    for number in kept:
        found[f"CTYPE{number}"] = found.get(f"CTYPE{number}", "").upper()
    if "wavelength" in wanted:
        _spectral(found, header, wanted["wavelength"])
    if "x" in wanted or "y" in wanted:
        _sky(found, header, wanted, notes)
    return {"WCSAXES": count} | found


def is_number(value: Any) -> bool:
    try:
        return abs(float(value)) < float("inf")
    except (TypeError, ValueError):
        return False


def _axis(key: str) -> int:
    return int(re.findall(r"\d+", key)[0])


def _fill_steps(cards: dict[str, Any], count: int) -> None:
    """Beside a CD matrix for some axes, the others mean their CDELT."""
    matrix = next((kind for kind in ("PC", "CD") if _has_matrix(cards, kind)), None)
    for n in range(1, count + 1):
        row = [f"{matrix}{n}_{column}" for column in range(1, count + 1)]
        if matrix == "CD" and not any(map(cards.get, row)):
            stated = any(key in cards for key in row)
            cards[f"CD{n}_{n}"] = cards.get(f"CDELT{n}", 0 if stated else 1) or _NO_STEP
        elif matrix == "PC" and cards.get(f"PC{n}_{n}") == 0 and not any(map(cards.get, row)):
            cards[f"PC{n}_{n}"] = _NO_STEP
        if cards.get(f"CDELT{n}") == 0:
            cards[f"CDELT{n}"] = _NO_STEP


def _has_matrix(cards: Mapping[str, Any], kind: str) -> bool:
    return any(re.fullmatch(rf"{kind}\d+_\d+", key) for key in cards)


def _spectral(cards: dict[str, Any], header: Mapping[str, Any], number: int) -> None:
    kind, unit = cards[f"CTYPE{number}"], cards.pop(f"CUNIT{number}", None)
    if not STANDARD_SPECTRAL.fullmatch(kind):
        cards[f"CTYPE{number}"] = "WAVE" + (kind[-4:] if kind.endswith(("-LOG", "-TAB")) else "")
    if unit is None and is_number(header.get("WAVEUNIT")) and kind[:4] in ("WAVE", "AWAV", "LAMB"):
        unit = f"10**{int(float(header['WAVEUNIT']))} m"
    if unit is not None:
        cards[f"CUNIT{number}"] = _fits_unit(unit, "the spectral axis")


def _sky(
    cards: dict[str, Any], header: Mapping[str, Any], wanted: Mapping[str, int], notes: list[str]
) -> None:
    steps = [
        abs(x) * (abs(cards.get(f"CDELT{_axis(key)}", 1)) if key[0] == "P" else 1)
        for key, x in cards.items()
        if re.fullmatch(r"(CD|PC)\d+_\d+|CDELT\d+", key) and _axis(key) in wanted.values()
    ]
    small = all(abs(cards.get(f"CRVAL{n}", 0)) < 1 for n in wanted.values())
    finest = min((step for step in steps if step > 1e3 * _NO_STEP), default=1)
    usual = "deg" if small and finest < _FINEST_PIXEL else "arcsec"
    for kind, number in wanted.items():
        name, unit = cards[f"CTYPE{number}"], cards.get(f"CUNIT{number}") or header.get("CUNIT")
        if not unit:
            notes.append(
                f"The header gives {kind} no unit. It was read as {usual}, which fits a slit."
            )
        cards[f"CUNIT{number}"] = _fits_unit(str(unit or usual), kind)
        if len(wanted) == 1:
            # Half a sky has no projection.
            cards[f"CTYPE{number}"] = "SLIT-TAB" if name.endswith("-TAB") else "SLIT"
        elif not re.fullmatch(r"HPL[NT]-[A-Z]{3}", name):
            cards[f"CTYPE{number}"] = "HPLN-TAN" if kind == "x" else "HPLT-TAN"
    if len(wanted) == 2 and not (_has_matrix(cards, "PC") or _has_matrix(cards, "CD")):
        # The standard has the roll on the axis of latitude, but solar headers put it anywhere.
        keys = [f"CROTA{n}" for n in (wanted["y"], 2, "", wanted["x"], 1)]
        rolls = (float(header[key]) for key in keys if is_number(header.get(key)))
        cards[f"CROTA{wanted['y']}"] = next(filter(None, rolls), 0.0)


def _fits_unit(text: str, what: str) -> str:
    if (unit := parse_unit(text)) is None:
        raise InputError(f"The unit {text!r} of {what} is unknown. Correct it.")
    return unit.to_string("fits")
