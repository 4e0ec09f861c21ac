"""What an array's name and header say it is: a Stokes parameter, an error, a flag or a place."""

import itertools
import re
from dataclasses import replace

from ctr_sbi.readers.spectra.storage import NamedArray, Spread
from ctr_sbi.readers.spectra.world import World
from ctr_sbi.readers.tables.names import plain, role_of, split_unit
from ctr_sbi.support.errors import InputError

STOKES = "iquv"
_WAVELENGTH = re.compile(
    r"(air|vac|vacuum)?(wave|wavelength|wav|wvl|wl|lambda|lam|awav)s?(air|vac\w*)?"
)
_FLAGS = "mask|masks|dq|flag|flags|qual|quality|dataquality|bad|badpix|badpixels|bpm"
# What turns each kind of error into a standard deviation.
_POWERS = dict.fromkeys(("var", "variance", "stat", "mse", "varianceuncertainty"), 0.5)
_POWERS |= dict.fromkeys(("ivar", "invvar", "invmse", "inversevariance"), -0.5) | {"invrmse": -1}
_POWERS |= dict.fromkeys(("rmse", "std", "stddev", "sigma", "stddevuncertainty", "1sigma"), 1)
_ERRORS = "|".join(
    [*_POWERS, "err", "error", "errors", "sig", "unc", "uncert", "uncertainty", "noise"]
)
_OF_ONE = r"(?:stokes)?(?P<{0}>[iquv])(?:i|overi)?"
_SIDE = re.compile(
    rf"(?:{_OF_ONE.format('before')})??(?:(?P<flag>{_FLAGS})|(?P<error>{_ERRORS}))"
    rf"(?:{_OF_ONE.format('after')})?"
)
# si, sq, su and sv are ZIMPOL's names.
_OTHER_NAMES = {f"s{role}": role for role in STOKES}
_OTHER_NAMES |= dict.fromkeys(("v", "stokesv", "vi", "stokesvi", "voveri"), "v")


def role_of_array(array: NamedArray, siblings: list[NamedArray]) -> str | None:
    """i, q, u or v; sigma or mask, perhaps with one of those; wavelength; or a column's role."""
    stem = plain(split_unit(array.name)[0])
    if _WAVELENGTH.fullmatch(stem) and len(array.long_axes) in (1, 2):
        return "wavelength"
    # dQ is the error of Q only where dU stands beside it.
    paired = stem == "dq" and any(plain(split_unit(x.name)[0]) == "du" for x in siblings)
    if not paired and (match := _SIDE.fullmatch(stem)):
        own = match["before"] or match["after"]
        return ("mask" if match["flag"] else "sigma") + (f"_{own}" if own else "")
    role = _OTHER_NAMES.get(stem) or role_of(array.name) or {"dv": "sigma_v"}.get(stem)
    return role or _stated_stokes(array)


def _stated_stokes(array: NamedArray) -> str | None:
    """A frame of one Stokes parameter may say which only in its header."""
    world = World(array)
    if (axis := world.axis_of("stokes")) in array.long_axes or len(array.long_axes) < 1:
        return None
    named = plain(str(array.header.get("STOKES") or array.header.get("BTYPE") or ""))
    if match := re.fullmatch(r"(?:physpolarization)?(?:stokes)?([iquv])(?:i|overi)?", named):
        return match[1]
    if axis is not None or "STOKES" in (array.header.get(f"CTYPE{n}") for n in range(1, 8)):
        return dict(enumerate(STOKES, 1)).get(world.stokes_codes(None)[0])
    return None


def error_power(array: NamedArray) -> float:
    """The header's word on whether it holds variances comes before the array's name."""
    if stated := array.header.get("UTYPE") or array.header.get("ERRTYPE"):
        if plain(str(stated)) not in _POWERS:
            raise InputError(
                f"{array.name!r} holds errors of the unknown kind {stated!r}. Set ERRTYPE to RMSE "
                "for standard deviations or to MSE for variances, or remove it."
            )
        return _POWERS[plain(str(stated))]
    match = _SIDE.fullmatch(plain(split_unit(array.name)[0]))
    return _POWERS.get(match["error"], 1) if match else 1


def spread_to(array: NamedArray, shape: tuple[int, ...]) -> NamedArray:
    """A mask or an error of fewer axes holds alike along the others."""
    if array.shape == shape:
        return array
    lengths = [array.shape[axis] for axis in array.long_axes]
    places = itertools.combinations(range(len(shape)), len(lengths))
    fitting = [each for each in places if [shape[axis] for axis in each] == lengths]
    aligned = tuple(axis + len(shape) - len(array.shape) for axis in array.long_axes)
    if aligned in fitting and (len(array.shape) == len(shape) or len(lengths) > 1):
        fitting = [aligned]
    if len(fitting) != 1:
        raise InputError(
            f"{array.name!r} {array.shape} does not match the data {shape} in one way only. Give "
            "them one shape, or remove it."
        )
    axes = dict(zip(array.long_axes, fitting[0], strict=True))
    return replace(array, data=Spread(array.data, shape, axes))


def listed(arrays: list[NamedArray]) -> str:
    return ", ".join(f"{a.name[:30]!r} {a.shape}" for a in arrays[:8]) + (
        ", ..." if len(arrays) > 8 else ""
    )
