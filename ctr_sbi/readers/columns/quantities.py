"""Units as people write them, through astropy.units."""

import functools
import re
from typing import Any

from ctr_sbi.support.errors import InputError

# Spellings that astropy lacks, in lower case and without a plural s.
_SPELLINGS = {"a": "Angstrom", "å": "Angstrom", "ang": "Angstrom", "aa": "Angstrom"}
_SPELLINGS |= dict.fromkeys(("rsun", "r_sun", "solrad"), "solRad")
_SPELLINGS |= {"angstrom": "Angstrom", "asec": "arcsec", '"': "arcsec", "″": "arcsec", "°": "deg"}


@functools.cache
def parse_unit(text: str) -> Any:
    """An astropy unit, or None. Case and a plural do not matter, except that Mm is not mm."""
    from astropy import units

    text = text.strip()
    lower = text if text in ("Mm", "MM") else text.lower()
    singular = re.sub(r"(?<=\w{3})s$", "", re.sub(r"(?<=arc)[ -]", "", lower))
    for spelling in (_SPELLINGS.get(singular), singular, text):
        if spelling and not isinstance(
            unit := units.Unit(spelling, parse_strict="silent"), units.UnrecognizedUnit
        ):
            return unit
    return None


def conversion(text: str, target: str, what: str) -> float:
    """The factor from a written unit to `target`."""
    unit = parse_unit(text)
    if unit is None or not unit.is_equivalent(target):
        raise InputError(f"The unit {text!r} of {what} does not convert to {target}. Correct it.")
    return float(unit.to(target))
