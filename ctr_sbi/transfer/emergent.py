"""The Stokes spectra that leave the top of a solved box.

Each pixel has a long ray of its own, since short characteristics would blur the image. V is that of
the longitudinal Zeeman effect: I + V and I - V see the line shifted to either side.
"""

import math
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from ctr_sbi.simulators.physics.line import ZEEMAN_CONSTANT
from ctr_sbi.transfer.atom import SPEED_OF_LIGHT
from ctr_sbi.transfer.box import CONTINUUM, DAMPING, EMISSIVITY, OPACITY, WIDTH, Box
from ctr_sbi.transfer.compiled import F, between, inlined, kernel, larger, moments, scratch, voigt
from ctr_sbi.transfer.radiation_tensor import Direction
from ctr_sbi.transfer.rays import BAND, Path, path_of
from ctr_sbi.transfer.scattering import seen_along

# A ray takes at least so many steps in a layer, and ends where less than this comes through.
_STEPS_A_LAYER, _DARK = 2, F(1e-6)
# After the medium, a node has its velocity along the ray, and then four sources.
_VELOCITY, _SOURCE, _NUMBERS = 5, 6, 10
# Where a ray keeps, for each frequency: its opacity, its four sources, their sums, and the share
# of the light from here that reaches the observer.
_LAST_OPACITY, _LAST_SOURCE, _SUM, _VISIBLE, _END = (n * BAND for n in (0, 1, 5, 9, 10))
_ROWS_A_TASK = 4


class Emergent(NamedTuple):
    """`stokes` (4, y, x, frequency) is I, Q, U and V. `field` (y, x, frequency) is the field's
    strength in gauss, averaged along the ray by where that light comes from."""

    stokes: np.ndarray
    field: np.ndarray


def emergent(
    box: Box,
    source: np.ndarray,
    field: np.ndarray,
    view: Direction,
    shifts: np.ndarray,
    pool: Executor,
) -> Emergent:
    """At Doppler shifts towards the blue in km/s, for a field (z, y, x, 3) in gauss.

    The rays pass through the grid's columns at the mean height of the core.
    """
    gas = np.empty((*box.shape, _NUMBERS), np.float32)
    gas[..., :_VELOCITY], gas[..., _VELOCITY:-1] = box.medium, seen_along(box, source, view)
    gas[..., -1] = np.linalg.norm(field, axis=-1)
    down = Direction(-view.mu, view.azimuth + math.pi)
    path = path_of(box, down, _STEPS_A_LAYER)
    start = -path.cells * (box.height[-1] - box.height[box.core_layer].mean()) / view.mu
    bands = np.resize(shifts, (math.ceil(len(shifts) / BAND), BAND)).astype("f4")

    def spectra() -> np.ndarray:
        found = np.empty((len(bands), *box.shape[1:], 4, BAND), np.float32)

        def some(first: int) -> None:
            for band, own in zip(bands, found, strict=True):
                _trace(gas, box.thermal, path, start, band, first, own[first:][:_ROWS_A_TASK])

        list(pool.map(some, range(0, box.shape[1], _ROWS_A_TASK)))
        return np.concatenate(found, -1)[..., : len(shifts)].transpose(2, 0, 1, 3)

    per_gauss = SPEED_OF_LIGHT * ZEEMAN_CONSTANT * (box.atom.lande or 0) * box.atom.wavelength
    splitting = field @ (per_gauss * view.frame[2]).astype("f4")
    gas[..., _VELOCITY] -= splitting
    red = spectra()
    gas[..., _VELOCITY] += 2 * splitting
    blue = spectra() if splitting.any() else red
    i, q, u, weighted = (red + blue) / 2
    return Emergent(np.stack([i, q, u, (red[0] - blue[0]) / 2]), weighted / i)


@kernel
def _trace(
    gas: np.ndarray,
    thermal: np.ndarray,
    path: Path,
    start: np.ndarray,
    shifts: np.ndarray,
    first_row: int,
    found: np.ndarray,
) -> None:
    """Follow the rays of some rows from the top down. `start` is their offset there, in cells.

    `found` (rows, x, 4, BAND) gets I, Q, U, and I with each source weighted by the field.
    """
    ray, point = scratch(_END), scratch(_NUMBERS)
    for j in range(found.shape[0]):
        for i in range(found.shape[1]):
            ray[:_VISIBLE], ray[_VISIBLE:] = 0, 1
            x, y = i + np.float64(start[0]), first_row + j + np.float64(start[1])
            for n in range(1, len(path.layer) - 1):
                x, y = x + path.length[n] * path.cells[0], y + path.length[n] * path.cells[1]
                _sample(gas, path.layer[n], path.fraction[n], y, x, point)
                if not _descend(point, path.length[n], shifts, ray):
                    break
            bottom = thermal[0, round(y) % gas.shape[1], round(x) % gas.shape[2]]
            for f in range(BAND):
                ray[_SUM + f] += ray[_VISIBLE + f] * bottom
                ray[_SUM + 3 * BAND + f] += ray[_VISIBLE + f] * bottom * point[-1]
                for c in range(4):
                    found[j, i, c, f] = ray[_SUM + c * BAND + f]


@inlined
def _sample(gas: np.ndarray, layer: int, up: F, y: float, x: float, point: np.ndarray) -> None:
    """Trilinear interpolation in the periodic box."""
    _, rows, columns, _ = gas.shape
    j, i = math.floor(y), math.floor(x)
    along_y, along_x, j, i = F(y - j), F(x - i), j % rows, i % columns
    k, m = (j + 1 if j + 1 < rows else 0), (i + 1 if i + 1 < columns else 0)
    point[:] = 0
    for plane, share in ((layer, F(1) - up), (layer + (up > 0), up)):
        for c in range(_NUMBERS):
            near = between(gas[plane, j, i, c], gas[plane, j, m, c], along_x)
            far = between(gas[plane, k, i, c], gas[plane, k, m, c], along_x)
            point[c] += share * between(near, far, along_y)


@inlined
def _descend(point: np.ndarray, length: F, shifts: np.ndarray, ray: np.ndarray) -> bool:
    """Add the light of one step, with sources that are linear in optical depth. Returns whether
    anything below can still be seen."""
    per_width, velocity, damping = F(1) / point[WIDTH], point[_VELOCITY], point[DAMPING]
    peak, continuum = larger(point[OPACITY], F(0)) * per_width, larger(point[CONTINUUM], F(1e-9))
    emissivity, strength = point[EMISSIVITY], point[_SOURCE + 3]
    line_i, line_q, line_u = point[_SOURCE], point[_SOURCE + 1], point[_SOURCE + 2]
    visible = F(0)
    for f in range(BAND):
        line = peak * voigt(damping, (shifts[f] - velocity) * per_width)
        per_total = F(1) / (line + continuum)
        depth = F(0.5) * length * (line + continuum + ray[_LAST_OPACITY + f])
        through, first, _ = moments(depth)
        # The two ends share 1 - exp(-depth), written so that a thin layer keeps its digits.
        lower = first / depth
        upper = (first + depth * through if depth < F(1) else F(1) - through) - lower
        upper, lower = ray[_VISIBLE + f] * upper, ray[_VISIBLE + f] * lower
        source = (line * line_i + emissivity) * per_total
        _add(ray, f, upper, lower, source)
        _add(ray, BAND + f, upper, lower, line * per_total * line_q)
        _add(ray, 2 * BAND + f, upper, lower, line * per_total * line_u)
        _add(ray, 3 * BAND + f, upper, lower, source * strength)
        left = ray[_VISIBLE + f] * through
        ray[_LAST_OPACITY + f], ray[_VISIBLE + f] = line + continuum, left if left > _DARK else F(0)
        visible += ray[_VISIBLE + f]
    return bool(visible > 0)


@inlined
def _add(ray: np.ndarray, place: int, upper: F, lower: F, source: F) -> None:
    ray[_SUM + place] += upper * ray[_LAST_SOURCE + place] + lower * source
    ray[_LAST_SOURCE + place] = source
