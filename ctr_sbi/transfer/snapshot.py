"""A 3D model atmosphere on a grid that is even, and periodic, in x and y."""

import dataclasses
import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ctr_sbi.support.errors import InputError, positive
from ctr_sbi.transfer.atom import Atom

FEWEST_HEIGHTS = 5


class _Quantity(NamedTuple):
    """Its unit, and the range in which its largest value lies on any Sun."""

    unit: str
    largest: tuple[float, float]
    is_vector: bool = False
    is_positive: bool = False


QUANTITIES = {
    "temperature": _Quantity("K", (2e3, 1e8), is_positive=True),
    "electron_density": _Quantity("cm-3", (1e7, 5e18), is_positive=True),
    "hydrogen_density": _Quantity("cm-3", (1e9, 1e20), is_positive=True),
    "velocity": _Quantity("km/s", (0, 1500), is_vector=True),
    "field": _Quantity("G", (0, 3e4), is_vector=True),
    "microturbulence": _Quantity("km/s", (0, 200)),
    "lower_population": _Quantity("cm-3", (1e-6, 1e20), is_positive=True),
    "upper_population": _Quantity("cm-3", (1e-20, 1e20), is_positive=True),
    "destruction": _Quantity("", (0, 1)),
    "damping": _Quantity("", (0, 100)),
    "depolarization": _Quantity("", (0, 1e6)),
    "continuum_opacity": _Quantity("1/cm", (0, 1)),
    "continuum_temperature": _Quantity("K", (0, 1e9)),
}
# In km: the height of a box, and the distance between its columns.
_TALL, _APART = (50, 1e6), (0.5, 1e9)


@dataclass(frozen=True, repr=False, eq=False)
class Snapshot:
    """A 3D model atmosphere from your own arrays, for `synthesize`.

    Each array is (z, y, x), or broadcasts to that, and a vector is (3, z, y, x) in the order x, y,
    z. The axes are right-handed with z up. Each may be an astropy Quantity in any unit.

    Args:
        height: (z,) in km, in either order.
        spacing: Between columns in km: one number, or those along x and y.
        temperature: In K.
        electron_density: In 1/cm³. Mg II k needs only this and the next.
        hydrogen_density: Of atoms and protons together, in 1/cm³.
        velocity: In km/s.
        field: In gauss.
        microturbulence: In km/s; 5 by default.
        lower_population: Of the line's lower level in 1/cm³, for any line. It needs one of the
            next two.
        upper_population: It fixes the mean source function, and only the alignment is solved.
        destruction: The probability ε that a collision destroys an absorbed photon.
        damping: The Voigt parameter; that of natural broadening by default.
        depolarization: The rate of depolarizing collisions over A_ul; 0 by default.
        continuum_opacity: In 1/cm. By default that of H⁻, for Mg II k from densities alone.
        continuum_temperature: In K, of the continuum's source function; that of the gas by default.
        atom: For a line that is not shipped.
        name: What the maps and the manifest call it.

    Raises:
        InputError: For a shape that does not fit, a missing value, or a unit that cannot be right.
    """

    height: Any
    spacing: Any
    temperature: Any
    _: dataclasses.KW_ONLY
    electron_density: Any = None
    hydrogen_density: Any = None
    velocity: Any = None
    field: Any = None
    microturbulence: Any = None
    lower_population: Any = None
    upper_population: Any = None
    destruction: Any = None
    damping: Any = None
    depolarization: Any = None
    continuum_opacity: Any = None
    continuum_temperature: Any = None
    atom: Atom | None = None
    name: str = "snapshot"

    def __post_init__(self) -> None:
        height, shape = _in_unit("height", self.height, "km", float), np.shape(self.temperature)
        if len(shape) != 3 or height.shape != shape[:1] or len(height) < FEWEST_HEIGHTS:
            raise InputError(
                f"The temperature must be (z, y, x), with one of {FEWEST_HEIGHTS} or more heights "
                f"for each z. It is {shape}, and the heights are {height.shape}."
            )
        order = slice(None, None, 1 if height[0] < height[-1] else -1)
        if not (np.diff(height[order]) > 0).all():
            raise InputError("The heights must run one way, with no value repeated.")
        spacing = [positive("spacing", x, "km") for x in _pair(self.spacing)]
        _check_size("The box's height", float(np.ptp(height)), _TALL)
        for each in spacing:
            _check_size("The spacing of the columns", each or 0, _APART)
        checked: dict[str, Any] = {"height": height[order], "spacing": tuple(spacing)}
        for name, values in arrays_of(self).items():
            checked[name] = _checked(name, values, shape)[..., order, :, :]
        for name, values in checked.items():
            object.__setattr__(self, name, values)

    def __repr__(self) -> str:
        return "Snapshot({}, {} × {} × {} nodes)".format(self.name, *self.temperature.shape[::-1])


def _pair(spacing: Any) -> list:
    if np.shape(spacing) not in ((), (2,)):
        raise InputError("The spacing is one number, or those along x and along y.")
    return list(spacing) if np.ndim(spacing) else [spacing] * 2


def _check_size(what: str, km: float, ends: tuple[float, float]) -> None:
    if not ends[0] <= km <= ends[1]:
        raise InputError(f"{what} is {km:.3g} km, which cannot be right. Check its unit.")


def _in_unit(name: str, values: Any, unit: str, dtype: Any) -> np.ndarray:
    try:
        plain = values.to_value(unit) if hasattr(values, "to_value") else values
        with np.errstate(over="ignore"):
            array = np.asarray(
                np.ma.filled(plain, np.nan) if np.ma.is_masked(plain) else plain, dtype
            )
    except (TypeError, ValueError):
        raise InputError(f"The {name} must be an array in {unit or 'no unit'}.") from None
    if missing := np.count_nonzero(~np.isfinite(array)):
        raise InputError(f"The {name} has {missing} missing or infinite values. Fill or cut them.")
    return array


def _checked(name: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    quantity = QUANTITIES[name]
    array = _in_unit(name, values, quantity.unit, np.float32)
    shape = (3,) * quantity.is_vector + shape
    # Numbers along one axis alone would be taken for those along x.
    if array.ndim not in (0, len(shape)) or any(
        own not in (1, size) for own, size in zip(array.shape, shape, strict=False)
    ):
        raise InputError(f"The {name} must have the shape {shape}, not {array.shape}.")
    least, largest = array.min(), max(array.max(), -array.min())
    if not quantity.is_vector and (least < 0 or (quantity.is_positive and not least)):
        raise InputError(f"The {name} falls to {least:.3g}. It must be positive, and no logarithm.")
    if not quantity.largest[0] <= largest <= quantity.largest[1]:
        raise InputError(
            f"The {name} reaches {largest:.3g} {quantity.unit}, which cannot be right. "
            "Check its unit."
        )
    return np.broadcast_to(array, shape)


def arrays_of(snapshot: Snapshot) -> dict[str, Any]:
    given = {name: getattr(snapshot, name) for name in QUANTITIES}
    return {name: values for name, values in given.items() if values is not None}


def digest_of(snapshot: Snapshot) -> str:
    digest = hashlib.sha256(repr((snapshot.spacing, snapshot.atom)).encode())
    for name, values in (arrays_of(snapshot) | {"height": snapshot.height}).items():
        digest.update(name.encode() + np.ascontiguousarray(values).tobytes())
    return digest.hexdigest()


def _on_grid(
    snapshot: Snapshot, height: np.ndarray, spacing: Any, change: Callable[[str, np.ndarray], Any]
) -> Snapshot:
    """The checks are for what a user gives: a part of a sound box need not pass them."""
    moved = object.__new__(Snapshot)
    arrays = {name: change(name, values) for name, values in arrays_of(snapshot).items()}
    vars(moved).update(vars(snapshot) | arrays, height=height, spacing=tuple(spacing))
    return moved


def layers_of(snapshot: Snapshot, kept: slice) -> Snapshot:
    return _on_grid(
        snapshot, snapshot.height[kept], snapshot.spacing, lambda _, x: x[..., kept, :, :].copy()
    )


def subdivided(snapshot: Snapshot, factor: int) -> Snapshot:
    """Each cell split in `factor` along each axis, by monotone cubics; in the logarithm of
    temperatures and densities, which change by orders of magnitude between nodes."""
    from scipy.interpolate import PchipInterpolator

    if factor == 1:
        return snapshot
    layers = len(snapshot.height) - 1
    height = np.interp(np.arange(layers * factor + 1) / factor, range(layers + 1), snapshot.height)

    def along(values: np.ndarray, axis: int) -> np.ndarray:
        if (size := values.shape[axis]) == 1:
            return values
        nodes = np.arange(-1, size + 2)
        curve = PchipInterpolator(nodes, values.take(nodes, axis, mode="wrap"), axis)
        return curve(np.arange(size * factor) / factor)

    def finer(name: str, values: np.ndarray) -> np.ndarray:
        in_logs = QUANTITIES[name].is_positive or (name == "continuum_opacity" and values.all())
        values = np.log(values, dtype=float) if in_logs else values.astype(float)
        values = PchipInterpolator(snapshot.height, values, -3)(height)
        # Layer by layer, since the cubics of a whole box would take many times its memory.
        planes = (along(along(plane, -2), -1) for plane in np.moveaxis(values, -3, 0))
        return np.stack([(np.exp(x) if in_logs else x).astype("f4") for x in planes], -3)

    _, rows, columns = snapshot.temperature.shape
    sizes = zip(snapshot.spacing, (columns, rows), strict=True)
    return _on_grid(snapshot, height, (x / factor if n > 1 else x for x, n in sizes), finer)
