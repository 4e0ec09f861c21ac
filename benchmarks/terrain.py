"""A real surface for the judge: a height field that is lit by its neighbours, and ray-cast.

Nothing here is drawn from the laws of the training simulator. The tilts are the surface's own
slopes, hills hide what lies behind them, and a facet counts by its projected area. The light from
the side is scattered once.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize, spatial, special

Random = np.random.Generator
# A periodic tile of heights, whose typical feature spans _FEATURE of its _SIZE steps.
Relief = Callable[[Random], np.ndarray]
_SIZE, _FEATURE = 256, 7.0
_AZIMUTHS = 12
_DISTANCES = np.unique(np.geomspace(1, 60, 14).round())


def _filtered(
    amplitude: Callable[[np.ndarray, np.ndarray], np.ndarray], random: Random
) -> np.ndarray:
    """Gaussian heights with this spectrum, in wave numbers of one feature."""
    kx, ky = (2 * np.pi * _FEATURE * k for k in (fft.fftfreq(_SIZE)[:, None], fft.rfftfreq(_SIZE)))
    heights = fft.irfft2(fft.rfft2(random.standard_normal((_SIZE, _SIZE))) * amplitude(kx, ky))
    return (heights - heights.mean()) / heights.std()


def hills(random: Random) -> np.ndarray:
    return _filtered(lambda kx, ky: np.exp(-(kx**2 + ky**2) / (8 * np.pi)), random)


def mountains(random: Random) -> np.ndarray:
    """A power law over a factor of 15 in size."""
    power = random.uniform(0.8, 1.1)
    return _filtered(
        lambda kx, ky: (kx**2 + ky**2 + 0.5) ** -power * np.exp(-(kx**2 + ky**2) / 200), random
    )


def crests(random: Random) -> np.ndarray:
    """Sharp, winding ridges between round valleys."""
    return -np.hypot(hills(random), 0.2)


def domes(random: Random) -> np.ndarray:
    """Round cells that meet in sharp lanes."""
    seeds = random.uniform(0, _SIZE, (round((_SIZE / _FEATURE / 2) ** 2), 2))
    points = np.indices((_SIZE, _SIZE)).reshape(2, -1).T
    distance = spatial.KDTree(seeds, boxsize=_SIZE).query(points)[0].reshape(_SIZE, _SIZE)
    return ndimage.gaussian_filter(-(distance**1.5), 0.8, mode="wrap")


def spikes(random: Random) -> np.ndarray:
    """A few tall peaks on a plain."""
    return np.exp(0.7 * hills(random))


def furrows(random: Random) -> np.ndarray:
    """Hills that are twice as long as they are wide, all in one direction."""
    return _filtered(lambda kx, ky: np.exp(-(kx**2 + 4 * ky**2) / (8 * np.pi)), random)


RELIEFS: dict[str, Relief] = {"hills": hills, "mountains": mountains, "crests": crests}
# Nothing may be changed on account of these. They are run once, on a finished checkpoint.
SET_ASIDE: dict[str, Relief] = {"domes": domes, "spikes": spikes, "furrows": furrows}


@dataclass(frozen=True)
class Terrain:
    """`size` is that of a feature in arcsec. A neighbour that filled a facet's whole sky would
    give it `glow` times its mean intensity. The intensity follows the height by `link`."""

    relief: Relief
    size: float
    glow: float
    link: float


class Hits(NamedTuple):
    """What the rays meet. Z is the vertical, and the observer stands towards +X.

    Attributes:
        normal: (..., 3).
        light: (..., 3, 3), the neighbours' J20/J00 in percent as a sum of dyads.
        bright: (...), uniform on (0, 1) over the surface.
    """

    normal: np.ndarray
    light: np.ndarray
    bright: np.ndarray


def scaled_to(a: float, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The heights and their slopes (2, X, Y), with the CTR's mean mu_n of (1 + a) / (2 + a)."""
    slopes = np.stack([(np.roll(heights, -1, n) - np.roll(heights, 1, n)) / 2 for n in (0, 1)])
    steepness = (slopes[:, ::2, ::2] ** 2).sum(0)
    factor = optimize.brentq(
        lambda x: np.mean((1 + x**2 * steepness) ** -0.5) - (1 + a) / (2 + a), 0, 1e5
    )
    return factor * heights, factor * slopes


def neighbours_light(heights: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """(X, Y, 3, 3): in each azimuth, the light from between a facet's own plane and its horizon.

    A beam with the share w of the mean intensity has J20/J00 = w / sqrt(2) about its direction.
    """
    heights, light = heights.astype("f4"), np.zeros((*heights.shape, 3, 3), "f4")
    for azimuth in 2 * np.pi * (np.arange(_AZIMUTHS) + 0.5) / _AZIMUTHS:
        x, y = math.cos(azimuth), math.sin(azimuth)
        horizon = own = (x * slopes[0] + y * slopes[1]).astype("f4")
        for i, j in {(round(x * d), round(y * d)) for d in _DISTANCES}:
            rise = np.roll(heights, (-i, -j), (0, 1)) - heights
            # The lattice point lies a little off the azimuth, where the facet's plane has risen.
            aside = (x * j - y * i) * (x * slopes[1] - y * slopes[0]) * (math.hypot(i, j) < 4)
            horizon = np.maximum(horizon, (rise - aside) / (x * i + y * j))
        low, high = (tangent / np.hypot(1, tangent) for tangent in (own, horizon))
        # Integrals of cos^2, sin cos and sin^2 of the elevation over its sine.
        upright = (high**3 - low**3) / 3
        mixed = ((1 - low**2) ** 1.5 - (1 - high**2) ** 1.5) / 3
        level, up = np.array([x, y, 0], "f4"), np.array([0, 0, 1], "f4")
        dyads = [
            np.outer(level, level),
            np.outer(level, up) + np.outer(up, level),
            np.outer(up, up),
        ]
        light += np.tensordot(
            np.stack([high - low - upright, mixed, upright], -1), np.stack(dyads), 1
        )
    return light * np.float32(100 / math.sqrt(2) / (2 * _AZIMUTHS))


def cast(
    terrain: Terrain, a: float, mu: np.ndarray, shape: tuple[int, int], step: float, random: Random
) -> Hits:
    """Rays `step` arcsec apart on the sky. Axis 0 has these mu, and is radial unless all agree."""
    heights, slopes = scaled_to(a, terrain.relief(random))
    spacing, radial = step * _FEATURE / terrain.size, np.ptp(mu) > 0
    # The slit runs across the tile at an angle, so that it never meets its own track.
    angle = random.uniform(0.2, 1.35) + random.integers(4) * np.pi / 2
    turn = np.array(
        [[math.cos(angle), -math.sin(angle), 0], [math.sin(angle), math.cos(angle), 0], [0, 0, 1]]
    )
    rays, lines = (mu, shape[1]) if radial else (np.full(shape[1], mu[0]), shape[0])
    places = first_hits(heights, rays, spacing * np.arange(lines), spacing, turn[:2, :2])
    at = tuple((places.mT if radial else places).round().astype(int) % _SIZE)
    normal = np.stack([-slopes[0][at], -slopes[1][at], np.ones(shape)], -1) @ turn
    light = (
        turn.T @ neighbours_light(heights, slopes)[at] @ turn
        if terrain.glow
        else np.zeros((*shape, 3, 3))
    )
    standard = (heights - heights.mean()) / heights.std()
    bright = terrain.link * standard + math.sqrt(1 - terrain.link**2) * hills(random)
    return Hits(
        normal / np.linalg.norm(normal, axis=-1, keepdims=True),
        terrain.glow * light,
        special.ndtr(bright[at]),
    )


def first_hits(
    heights: np.ndarray, mu: np.ndarray, y: np.ndarray, spacing: float, turn: np.ndarray
) -> np.ndarray:
    """(2, lines, rays): where on the tile each ray first meets the surface, on lines at these y.

    Seen from +X, a point at the distance d behind the first lies mu d + h sin(theta) further
    towards the limb. It is visible if that is more than for every point before it.
    """
    rising = mu[0] < mu[-1]
    mu = mu[::-1] if rising else mu
    ground = np.cumsum(spacing / mu)
    margin = np.ptp(heights) * np.sqrt(1 - mu[[0, -1]] ** 2) / mu[[0, -1]] + 2
    distance = np.arange(-margin[0], ground[-1] + margin[1], 0.7)
    local = np.interp(distance, ground, mu)
    flat = np.cumsum(0.7 * local)
    tile = np.tensordot(turn, np.stack(np.broadcast_arrays(-distance, y[:, None])), 1)
    surface = ndimage.map_coordinates(
        heights - heights.mean(), tile % _SIZE, order=1, mode="grid-wrap"
    )
    sky, rays = flat + np.sqrt(1 - local**2) * surface, np.interp(ground, distance, flat)
    found = np.empty((len(y), len(mu)))
    for seen, hit in zip(sky, found, strict=True):
        after = np.searchsorted(np.maximum.accumulate(seen), rays).clip(1, len(seen) - 1)
        hit[:] = distance[after] - 0.7 * (seen[after] - rays) / (seen[after] - seen[after - 1])
    found = found[:, ::-1] if rising else found
    return np.tensordot(turn, np.stack(np.broadcast_arrays(-found, y[:, None])), 1)
