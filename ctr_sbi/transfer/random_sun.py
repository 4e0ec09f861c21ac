"""A random 3D Sun that needs no file: a corrugated chromosphere with flows and a magnetic field.

It is no solution of the equations of motion. It has what breaks the symmetry of the light, and is
smooth enough for a small grid.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from ctr_sbi.transfer.snapshot import Snapshot

COLUMNS, SPACING = 32, 150.0
HEIGHT = np.r_[np.arange(200, 1400, 120), np.arange(1400, 3600, 70)].astype(float)
MEAN_FIELD = 20.0
"""In gauss, at the height of the core."""
# km, K, and electrons and hydrogen in 1/cm³. Up to 2,000 km these are FAL-C's (Fontenla, Avrett &
# Loeser 1993), rounded. Its transition region is spread over 1,000 km, to fit the grid.
_PROFILE = np.array(
    [
        [0, 6500, 8e13, 1.1e17],
        [200, 5000, 3.9e12, 2.3e16],
        [490, 4400, 3.3e11, 2.1e15],
        [755, 5300, 9.4e10, 1.5e14],
        [1180, 6200, 9.8e10, 5.4e12],
        [1475, 6700, 7.0e10, 1.0e12],
        [1775, 7250, 5.1e10, 2.7e11],
        [1980, 8050, 4.4e10, 1.2e11],
        [2200, 11500, 3.6e10, 6.0e10],
        [2500, 16000, 2.6e10, 3.0e10],
        [2800, 22000, 1.9e10, 1.9e10],
        [3100, 30000, 1.4e10, 1.3e10],
        [6000, 2e5, 2e9, 1.7e9],
    ]
)
# In km: where Mg II k's core forms, and where the corrugation and the flows begin.
_CORE, _CALM = 2500.0, 400.0
# The waves of a random pattern, and the most that fit along a side of the box.
_WAVES, _FINEST = 48, 4
# The loops at the bottom, over the rest of the field in the core.
_STRONGEST_FEET = 150


class Weather(NamedTuple):
    """The rms slope of the corrugation, scatter of ln T, and speed along an axis in km/s."""

    slope: float
    patches: float
    speed: float


class _Waves:
    """Plane waves that fit the box sideways. The longer ones are the stronger."""

    def __init__(self, random: np.random.Generator, columns: int) -> None:
        most = _FINEST * columns // COLUMNS
        fits = np.array([(x, y) for x in range(-most, most + 1) for y in range(-most, most + 1)])
        sizes = np.hypot(*fits.T)
        fits = random.choice(fits[(sizes > 0) & (sizes <= most)], _WAVES)
        sideways = 2 * math.pi / (columns * SPACING) * fits
        self.size = np.hypot(*sideways.T)
        self.vector = np.column_stack([sideways, self.size * random.normal(size=_WAVES)])
        y, x = SPACING * np.indices((columns, columns))
        phase = np.multiply.outer(x, sideways[:, 0]) + np.multiply.outer(y, sideways[:, 1])
        self.plane = np.exp(1j * (phase + random.uniform(0, 2 * math.pi, _WAVES)))
        self.plane *= (self.size / self.size.min()) ** -1.5

    def summed(self, with_height: np.ndarray) -> np.ndarray:
        """(..., y, x), for each wave's factors (..., waves)."""
        return np.tensordot(with_height, self.plane, (-1, -1)).real

    def filling(self, amplitude: np.ndarray | float = 1.0) -> np.ndarray:
        """(..., z, y, x), for each wave's amplitude (..., 1, waves)."""
        return self.summed(amplitude * np.exp(1j * HEIGHT[:, None] * self.vector[:, 2]))


def random_sun(
    seed: int, number: int, weather: Weather | None = None, columns: int = COLUMNS
) -> Snapshot:
    random = np.random.default_rng([seed, number])
    drawn = Weather(*random.uniform((0.3, 0.03, 1.5), (0.75, 0.12, 5)))
    slope, patches, speed = weather or drawn
    relief, warmth, flows, loops, twists = (_Waves(random, columns) for _ in range(5))

    gradient = relief.summed(1j * relief.vector.T[:2])
    lift = relief.summed(np.ones(_WAVES)) * slope / math.sqrt(np.square(gradient).sum(0).mean())
    rise = ((HEIGHT - _CALM) / (_CORE - 500 - _CALM)).clip(0, 1)[:, None, None]
    logs = PchipInterpolator(_PROFILE[:, 0], np.log(_PROFILE[:, 1:]))(
        HEIGHT[:, None, None] - rise * lift
    )
    temperature, electrons, hydrogen = np.moveaxis(np.exp(logs), -1, 0)
    heating = np.exp(patches * _standardized(warmth.filling()))
    velocity = _standardized(flows.filling(random.normal(size=(3, 1, _WAVES))))
    return Snapshot(
        HEIGHT,
        SPACING,
        temperature * heating,
        electron_density=electrons,
        hydrogen_density=hydrogen / heating,
        velocity=speed * (0.3 + 0.7 * rise) * velocity,
        field=_field(random, loops, twists),
        name=random_name(seed, number),
    )


def random_name(seed: int, number: int) -> str:
    return f"random-{seed}-{number}"


def _standardized(values: np.ndarray) -> np.ndarray:
    return values / values.std()


def _field(random: np.random.Generator, loops: _Waves, twists: _Waves) -> np.ndarray:
    """A uniform field, potential loops and twisted waves. None has a divergence."""
    uniform = np.broadcast_to(
        random.normal(size=(3, 1, 1, 1)), (3, len(HEIGHT), *loops.plane.shape[:2])
    )
    # Short loops fade fast with height. These have waves of like strength 1,500 km below the core.
    fading = np.exp(-loops.size * (HEIGHT[:, None] - _CORE + 1500)) / loops.size
    potential = loops.summed(np.vstack([1j * loops.vector.T[:2], -loops.size])[:, None] * fading)
    across = np.cross(twists.vector, random.normal(size=(_WAVES, 3))).T
    twisted = twists.filling((across / np.linalg.norm(across, axis=0))[:, None])
    core = int(np.abs(HEIGHT - _CORE).argmin())

    def unit(field: np.ndarray) -> np.ndarray:
        return field / np.linalg.norm(field[:, core], axis=0).mean()

    shares = random.dirichlet([0.7] * 3)
    # Where a Sun has only short loops, their share shrinks, or their feet would be too strong.
    shares[1] = min(shares[1], _STRONGEST_FEET * (1 - shares[1]) / np.abs(unit(potential)).max())
    parts = zip(shares, (uniform, potential, twisted), strict=True)
    return MEAN_FIELD * unit(np.sum([share * unit(part) for share, part in parts], 0))
