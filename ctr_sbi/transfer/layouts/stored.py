"""A snapshot that is known by its header, and read only when its turn comes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ctr_sbi.support.errors import InputError
from ctr_sbi.transfer.atom import Atom
from ctr_sbi.transfer.snapshot import Snapshot


class Stored(NamedTuple):
    """`height` is (z,) in km, and `columns` the number along y and x. `read` takes the line's name.
    A file that is made for one line has its `atom`."""

    name: str
    height: np.ndarray
    columns: tuple[int, int]
    read: Callable[[str], Snapshot]
    atom: Atom | None = None


def in_unit(name: str, values: Any, stated: Any, usual: str, wanted: str) -> np.ndarray:
    """From the unit that the file states, or else the usual one of its layout."""
    from astropy import units

    text = stated.decode(errors="replace") if isinstance(stated, bytes) else stated
    # FITS reads the unit T without quotes as True.
    text = "T" if text is True else text.strip() if isinstance(text, str) else ""
    try:
        factor = units.Unit(text.replace("^(", "(").replace("^", "") or usual).to(wanted)
    except ValueError:
        raise InputError(f"{name} has the unit {text!r}, where one like {usual} belongs.") from None
    return (np.asarray(values) * np.float64(factor)).astype("f4" if np.ndim(values) > 2 else "f8")


def even_spacing(name: str, places: np.ndarray) -> float:
    """The step between these places, with its sign."""
    steps = np.diff(places)
    step = float(steps.mean())
    if not step or not np.abs(steps / step - 1).max() < 0.01:
        raise InputError(f"{name} is not evenly spaced. Interpolate the box to an even grid.")
    return step


def vector_of(name: str, parts: dict[str, np.ndarray | None], *, whole: bool) -> np.ndarray | None:
    """From x, y and z. A part may be missing, and is then zero, only if it need not be `whole`."""
    given = [x for x in parts.values() if x is not None]
    if whole and 0 < len(given) < len(parts):
        missing = " and ".join(key for key, x in parts.items() if x is None)
        raise InputError(f"The {name} lacks {missing}. It needs all three components, or none.")
    return np.stack([0 * given[0] if x is None else x for x in parts.values()]) if given else None
