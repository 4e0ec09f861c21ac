"""The directions and frequencies over which the radiation field is summed, and a ray's path."""

import math
from typing import NamedTuple

import numpy as np

from ctr_sbi.transfer.box import WIDTH, Box
from ctr_sbi.transfer.radiation_tensor import Direction

BAND = 32
"""So many frequencies travel together, side by side in the processor's vector registers."""
# The frequencies end so many Doppler widths from the centre. In the wings each lies e^this times
# as far out as the last, and so many on each side are there.
_FARTHEST, _GROWTH, _IN_A_WING = 300, 0.9, 6.5
# The largest step in the core, in the Doppler widths there, and in the narrowest ones of the box.
_CORE_STEP, _DEEP_STEP = 0.8, 1.4
# In km. A path begins and ends with a copy of its outermost plane.
_GHOST = 1e-9


def directions(inclinations: int, azimuths: int) -> list[tuple[Direction, float]]:
    """So many a hemisphere, with their weights. Each has its opposite; the costly come first."""
    nodes, weights = np.polynomial.legendre.leggauss(inclinations)
    return [
        (Direction(sign * (node + 1) / 2, 2 * math.pi * (turn + 0.5) / azimuths), w / 4 / azimuths)
        for node, w in zip(nodes.tolist(), weights.tolist(), strict=True)
        for turn in range(azimuths)
        for sign in (1, -1)
    ]


class Frequencies(NamedTuple):
    """(bands, BAND): Doppler shifts towards the blue in km/s, and the interval around each."""

    shifts: np.ndarray
    weights: np.ndarray


def frequencies(box: Box) -> Frequencies:
    """Evenly spaced as far as the gas shifts the core, and ever wider apart in the wings."""
    width = box.at_core(box.medium[..., WIDTH])
    speed = np.sqrt(np.square(box.at_core(box.velocity)).sum(-1).mean() / 3)
    reach = 3.2 * np.median(width) + 2.5 * speed
    narrowest = np.quantile(box.medium[..., WIDTH], 0.05)
    widest_step = min(_CORE_STEP * np.quantile(width, 0.1), _DEEP_STEP * narrowest)
    count = BAND * math.ceil(2 * (reach / widest_step + _IN_A_WING) / BAND)
    # Given populations need few sweeps, and the weak signal of Lyman-alpha needs more frequencies.
    count *= 1 + (box.destruction is None)
    step, place = reach / (count / 2 - _IN_A_WING), np.arange(count) - (count - 1) / 2
    wing = (_FARTHEST * np.median(width)) / np.sinh(_GROWTH * place[-1])
    shifts = step * place + wing * np.sinh(_GROWTH * place)
    weights = step + wing * _GROWTH * np.cosh(_GROWTH * place)
    return Frequencies(*(x.astype("f4").reshape(-1, BAND) for x in (shifts, weights)))


class Path(NamedTuple):
    """The horizontal planes that a ray meets, in its order. Between two it moves at most one cell
    sideways, so a grazing ray has further planes between those of the grid.

    Attributes:
        layer: With `fraction`: a plane lies that far from this one of the grid to the next.
        node: The plane's number in the grid, or -1 if it lies between.
        length: In km along the ray, from the plane before.
        cells: (2,), the cells along x and y that the ray crosses in a km.
    """

    layer: np.ndarray
    fraction: np.ndarray
    node: np.ndarray
    length: np.ndarray
    cells: np.ndarray


def path_of(box: Box, direction: Direction, least_steps: int = 1) -> Path:
    cells = direction.frame[2, :2] / box.spacing
    across = np.diff(box.height) / abs(direction.mu)
    steps = np.maximum(np.ceil(across * np.abs(cells).max() - 1e-6), least_steps).astype(int)
    layer = np.repeat(np.arange(len(steps)), steps)
    fraction = (np.arange(len(layer)) - (steps.cumsum() - steps)[layer]) / steps[layer]
    node = np.r_[-1, np.where(fraction, -1, layer), len(steps), -1]
    length = np.r_[_GHOST, (across / steps)[layer], _GHOST]
    layer, fraction = np.r_[0, layer, len(steps), len(steps)], np.r_[0, fraction, 0, 0]
    order = slice(None, None, 1 if direction.mu > 0 else -1)
    return Path(
        layer[order].copy(),
        fraction[order].astype("f4"),
        node[order].copy(),
        np.r_[0, length[order]].astype("f4"),
        cells.astype("f4"),
    )
