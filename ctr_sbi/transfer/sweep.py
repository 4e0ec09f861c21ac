"""The formal solution along one direction through the whole box, by short characteristics.

Each node takes its light from the point where its ray meets the plane before. Along the ray the
source function is a parabola, whose slope at the node is limited so that it cannot overshoot
(Steffen 1990). Across a plane all is interpolated bilinearly. `plain_sweep` is the same in torch.

Deep in the box I - S is far smaller than the rounding of I, so that difference is what is summed.
"""

import numpy as np

from ctr_sbi.transfer.box import CONTINUUM, DAMPING, EMISSIVITY, OPACITY, WIDTH
from ctr_sbi.transfer.compiled import (
    F,
    between,
    inlined,
    kernel,
    larger,
    moments,
    scratch,
    smaller,
    voigt,
)
from ctr_sbi.transfer.rays import BAND, Path

# A plane holds the medium, and then what depends on the ray.
_VELOCITY, _SOURCE = 5, 6
# A node's light is a band of I, one of Q and one of U.
_STOKES = 3 * BAND
# The node's row and column, those of its neighbour, and the fraction of the way to that in y and x.
Point = tuple[int, int, int, int, F, F]
Sources = tuple[F, F, F, F, F]


@kernel
def sweep(
    medium: np.ndarray,
    seen: np.ndarray,
    path: Path,
    incident: np.ndarray,
    shifts: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add one band of frequencies to `sums`.

    Args:
        medium: As in `Box`.
        seen: (z, y, x, 4): the velocity along the ray, and the line's S_I, S_Q and S_U.
        path: The planes that the ray meets.
        incident: (y, x), the intensity that enters the box.
        shifts: (BAND,), with their `weights`.
        sums: (z, y, x, 5), weighted by the profile: I - S_I, Q - S_Q, U - S_U, the share of the
            node's own emission that escapes it, and 1.
    """
    rows, columns = incident.shape
    # Three planes are kept: the one before, the present one and the next.
    planes = np.empty((3, rows, columns, 9), np.float32)
    opacity = np.empty((3, rows, columns, BAND), np.float32)
    light = np.zeros((2, rows, columns, _STOKES), np.float32)
    for j in range(rows):
        for i in range(columns):
            for f in range(BAND):
                light[0, j, i, f] = incident[j, i]
    for n in range(len(path.layer)):
        _fill(medium, seen, path.layer[n], path.fraction[n], shifts, planes[n % 3], opacity[n % 3])
        if n >= 2:
            _advance(planes, opacity, light, path, n - 1, weights, sums)


@kernel
def _fill(
    medium: np.ndarray,
    seen: np.ndarray,
    layer: int,
    fraction: F,
    shifts: np.ndarray,
    plane: np.ndarray,
    opacity: np.ndarray,
) -> None:
    """A plane's gas, and its line opacity at each frequency."""
    above = layer + (fraction > 0)
    for j in range(plane.shape[0]):
        for i in range(plane.shape[1]):
            for c in range(5):
                plane[j, i, c] = between(medium[layer, j, i, c], medium[above, j, i, c], fraction)
            for c in range(4):
                own = between(seen[layer, j, i, c], seen[above, j, i, c], fraction)
                plane[j, i, _VELOCITY + c] = own
            per_width, velocity = F(1) / plane[j, i, WIDTH], plane[j, i, _VELOCITY]
            peak, damping = plane[j, i, OPACITY] * per_width, plane[j, i, DAMPING]
            for f in range(BAND):
                opacity[j, i, f] = peak * voigt(damping, (shifts[f] - velocity) * per_width)


@kernel
def _advance(
    planes: np.ndarray,
    opacity: np.ndarray,
    light: np.ndarray,
    path: Path,
    n: int,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Carry the light from plane n - 1 to plane n."""
    _, rows, columns, _ = planes.shape
    before, here, after, old, new = (n - 1) % 3, n % 3, (n + 1) % 3, (n - 1) % 2, n % 2
    behind, ahead, node = path.length[n], path.length[n + 1], path.node[n]
    cells_x, cells_y = abs(path.cells[0]), abs(path.cells[1])
    step_x, step_y = (1 if path.cells[0] > 0 else -1), (1 if path.cells[1] > 0 else -1)
    # A whole cell must not pass 1 by rounding: beside a dense node the opacity would be negative.
    up_x, up_y = smaller(behind * cells_x, F(1)), smaller(behind * cells_y, F(1))
    down_x, down_y = smaller(ahead * cells_x, F(1)), smaller(ahead * cells_y, F(1))
    # Beyond the last plane the source function is level.
    goes_on = F(n + 2 < len(path.layer))
    stokes = scratch(_STOKES)
    for j in range(rows):
        for i in range(columns):
            upwind = (j, i, _wrapped(j - step_y, rows), _wrapped(i - step_x, columns), up_y, up_x)
            downwind = (
                j,
                i,
                _wrapped(j + step_y, rows),
                _wrapped(i + step_x, columns),
                down_y,
                down_x,
            )
            gas_up, gas_down = _sources(planes, before, upwind), _sources(planes, after, downwind)
            gas = _sources(planes, here, (j, i, j, i, F(0), F(0)))
            per_opacity = F(1) / planes[here, j, i, OPACITY]
            sum_i, sum_q, sum_u, sum_escape, sum_weight = F(0), F(0), F(0), F(0), F(0)
            for f in range(BAND):
                line = opacity[here, j, i, f]
                total = line + gas[0]
                total_up = _at(opacity, before, upwind, f) + gas_up[0]
                total_down = _at(opacity, after, downwind, f) + gas_down[0]
                depth = F(0.5) * behind * (total + total_up)
                depth_down = F(0.5) * ahead * (total + total_down)
                through, first, second = moments(depth)
                per_depth = F(1) / depth
                near = depth / (depth + depth_down)
                layer = (through, first, second, per_depth, goes_on / depth_down, near)

                per_total = F(1) / total
                extra = _from_continuum(gas, per_total)
                extra_up = _from_continuum(gas_up, F(1) / total_up)
                extra_down = _from_continuum(gas_down, F(1) / total_down)
                i_up, q_up = _at(light, old, upwind, f), _at(light, old, upwind, BAND + f)
                u_up = _at(light, old, upwind, 2 * BAND + f)
                excess_i = extra[0] + _excess(
                    i_up,
                    gas_up[2] + extra_up[0],
                    gas[2] + extra[0],
                    gas_down[2] + extra_down[0],
                    layer,
                )
                excess_q = extra[1] + _excess(
                    q_up,
                    gas_up[3] + extra_up[1],
                    gas[3] + extra[1],
                    gas_down[3] + extra_down[1],
                    layer,
                )
                excess_u = extra[2] + _excess(
                    u_up,
                    gas_up[4] + extra_up[2],
                    gas[4] + extra[2],
                    gas_down[4] + extra_down[2],
                    layer,
                )
                stokes[f] = gas[2] + excess_i
                stokes[BAND + f] = gas[3] + excess_q
                stokes[2 * BAND + f] = gas[4] + excess_u

                weight = weights[f] * (line * per_opacity)
                sum_i += weight * excess_i
                sum_q += weight * excess_q
                sum_u += weight * excess_u
                sum_escape += weight * (gas[0] + line * (through + second * per_depth)) * per_total
                sum_weight += weight
            for c in range(_STOKES):
                light[new, j, i, c] = stokes[c]
            if node >= 0:
                for c, value in enumerate((sum_i, sum_q, sum_u, sum_escape, sum_weight)):
                    sums[node, j, i, c] += value


@inlined
def _wrapped(index: int, size: int) -> int:
    return size - 1 if index < 0 else 0 if index == size else index


@inlined
def _at(values: np.ndarray, plane: int, point: Point, c: int) -> F:
    j, i, k, m, along_y, along_x = point
    near = between(values[plane, j, i, c], values[plane, j, m, c], along_x)
    return between(near, between(values[plane, k, i, c], values[plane, k, m, c], along_x), along_y)


@inlined
def _sources(planes: np.ndarray, plane: int, point: Point) -> Sources:
    """The continuum's opacity and emissivity, and the line's S_I, S_Q and S_U."""
    return (
        larger(_at(planes, plane, point, CONTINUUM), F(1e-9)),
        _at(planes, plane, point, EMISSIVITY),
        _at(planes, plane, point, _SOURCE),
        _at(planes, plane, point, _SOURCE + 1),
        _at(planes, plane, point, _SOURCE + 2),
    )


@inlined
def _from_continuum(gas: Sources, per_opacity: F) -> tuple[F, F, F]:
    """The total source functions less those of the line."""
    share = gas[0] * per_opacity
    return gas[1] * per_opacity - share * gas[2], -share * gas[3], -share * gas[4]


@inlined
def _excess(incoming: F, upwind: F, own: F, downwind: F, layer: tuple[F, F, F, F, F, F]) -> F:
    """The light at the node less its source function, from that function at three points."""
    through, first, second, per_depth, per_depth_down, near = layer
    rise, rise_down = (own - upwind) * per_depth, (downwind - own) * per_depth_down
    slope = between(rise, rise_down, near)
    least = F(2) * smaller(larger(rise, rise_down), F(0))
    most = F(2) * larger(smaller(rise, rise_down), F(0))
    slope = larger(smaller(slope, most), least)
    return through * (incoming - own) - slope * (first - second) - rise * second
