"""A snapshot as one spectral line sees it: opacities, widths and sources on the nodes."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid

from ctr_sbi.support.errors import InputError
from ctr_sbi.transfer import atom as physics
from ctr_sbi.transfer.atom import Atom
from ctr_sbi.transfer.populations import populations_of
from ctr_sbi.transfer.snapshot import FEWEST_HEIGHTS, Snapshot, layers_of

MICROTURBULENCE = 5.0
"""In km/s, for a snapshot that states none."""
# The places in `Box.medium`.
OPACITY, WIDTH, DAMPING, CONTINUUM, EMISSIVITY = range(5)
# In 1/km. Far too little to absorb anything, and enough to keep all quotients normal numbers.
_LEAST_OPACITY = 1e-9
# Layers are left out above this optical depth in the line, and below that one in the continuum.
_TRANSPARENT, _OPAQUE = 1e-3, 30


@dataclass(frozen=True)
class Box:
    """All arrays are (z, y, x, ...) in single precision, with z up. Lengths are in km.

    Attributes:
        atom: The line's constants.
        height: (z,).
        spacing: Between columns along x and y. If it is infinite, each column is solved alone.
        medium: The line's opacity integrated over its profile in km/s, its Doppler width in km/s
            and its Voigt parameter; and the continuum's opacity and emissivity.
        velocity: (..., 3) in km/s.
        thermal: The Planck function, or S⁰₀ itself if `destruction` is None.
        destruction: The probability ε that a collision destroys an absorbed photon.
        depolarization: The rate of depolarizing collisions over A_ul.
    """

    atom: Atom
    height: np.ndarray
    spacing: tuple[float, float]
    medium: np.ndarray
    velocity: np.ndarray
    thermal: np.ndarray
    destruction: np.ndarray | None
    depolarization: np.ndarray | float = 0.0

    @property
    def shape(self) -> tuple[int, ...]:
        return self.thermal.shape

    @property
    def centre_opacity(self) -> np.ndarray:
        """At the centre of each node's own profile."""
        return self.medium[..., OPACITY] / (math.sqrt(math.pi) * self.medium[..., WIDTH])

    def depth_of(self, opacity: np.ndarray) -> np.ndarray:
        """The optical depth of each node, straight down from the top."""
        return cumulative_trapezoid(opacity[::-1], -self.height[::-1], axis=0, initial=0)[::-1]

    @functools.cached_property
    def core_layer(self) -> np.ndarray:
        """(y, x): the highest node of each column that lies below tau = 1 at the line's centre."""
        return np.maximum((self.depth_of(self.centre_opacity) >= 1).sum(0) - 1, 0)

    def at_core(self, values: np.ndarray, above: int = 0) -> np.ndarray:
        rows, columns = np.indices(self.shape[1:])
        return values[np.minimum(self.core_layer + above, len(values) - 1), rows, columns]


def box_of(snapshot: Snapshot, line: str, atom: Atom) -> Box:
    temperature, populations = snapshot.temperature, populations_of(snapshot, line, atom)

    def given(name: str, default: np.ndarray | float) -> np.ndarray:
        return np.asarray(default if (own := getattr(snapshot, name)) is None else own, np.float32)

    width = physics.doppler_width(atom, temperature, given("microturbulence", MICROTURBULENCE))
    medium = np.empty((*temperature.shape, 5), np.float32)
    medium[..., OPACITY] = physics.line_opacity(atom, populations.lower) + _LEAST_OPACITY
    medium[..., WIDTH] = width
    medium[..., DAMPING] = given("damping", physics.natural_damping(atom, width))
    continuum = 1e5 * populations.continuum_opacity
    medium[..., CONTINUUM] = continuum + _LEAST_OPACITY
    glow = np.maximum(given("continuum_temperature", temperature), 1)
    medium[..., EMISSIVITY] = continuum * physics.planck(atom, glow)
    velocity = np.broadcast_to(given("velocity", 0), (3, *temperature.shape))
    thermal = (
        physics.planck(atom, temperature) if populations.source is None else populations.source
    )
    return Box(
        atom,
        snapshot.height,
        snapshot.spacing,
        medium,
        np.ascontiguousarray(np.moveaxis(velocity, 0, -1)),
        np.maximum(thermal, 1e-25, dtype=np.float32),
        populations.destruction,
        given("depolarization", 0),
    )


def trimmed(snapshot: Snapshot, line: str, atom: Atom) -> Snapshot:
    """Without the corona, which the line does not see, and the layers that the continuum hides."""
    box = box_of(snapshot, line, atom)
    depth = box.depth_of(box.centre_opacity).max((1, 2))
    if depth[0] < 1:
        raise InputError(
            f"The box is transparent in {line}: its largest optical depth is {depth[0]:.2g}. It "
            "must reach down into the chromosphere; check the unit of its densities, too."
        )
    hidden = box.depth_of(box.medium[..., CONTINUUM]).min((1, 2)) > _OPAQUE
    first, last = max(int(hidden.sum()) - 1, 0), int((depth > _TRANSPARENT).sum())
    kept = slice(first, last + 1) if last - first >= FEWEST_HEIGHTS else slice(None)
    return layers_of(snapshot, kept)
