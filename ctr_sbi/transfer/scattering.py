"""The scattering problem in a box: a two-level atom with complete redistribution.

The unknowns of each node are the mean source function S⁰₀ and the five components of the alignment
S²_Q. With the destruction probability ε, the depolarizing rate δ and Γ = B / B_H, statistical
equilibrium is (Landi Degl'Innocenti & Landolfi 2004, section 14.2)

    S⁰₀ = (1 - ε) J⁰₀ + ε B(T),    [1 + (1 - ε) (δ + i Q Γ)] S²_Q = (1 - ε) W₂ J²_Q,

with Q about the field. Sweeps along all rays give the radiation field J from S. Each node then
solves these equations with its own share of J taken as unknown (Jacobi's iteration), and Anderson's
acceleration combines the last steps.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from ctr_sbi.support.errors import InputError
from ctr_sbi.transfer.box import Box
from ctr_sbi.transfer.radiation_tensor import SELF_COUPLING, Direction, hanle
from ctr_sbi.transfer.rays import directions, frequencies, path_of
from ctr_sbi.transfer.sweep import sweep

HISTORY = 10
"""The steps that the acceleration combines."""
# The alignment is this much smaller than 1, and counts that much more in the change.
_WEIGHTS = np.array([1, 3, 3, 3, 3, 3], np.float32)
# One step leaves at least this share of S⁰₀, which so stays positive.
_LEAST_SHARE = 0.2
# The change is that of the node at this quantile: the limiter of the slope may flicker in a few.
_NODES = 0.999


class Iterate(NamedTuple):
    """S⁰₀ and S² as (z, y, x, 6), and how far the last sweep moved them against S⁰₀."""

    source: np.ndarray
    change: float


class Scattering:
    """The problem of one box. `rays` are the numbers of inclinations and of azimuths, and `pool`
    does them side by side."""

    def __init__(self, box: Box, rays: tuple[int, int], pool: Executor) -> None:
        self.box, self._pool, self.frequencies = box, pool, frequencies(box)
        self.rays = [(x, weight, path_of(box, x)) for x, weight in directions(*rays)]

    @property
    def work(self) -> int:
        """The points that one sweep visits, on all planes, rays and frequencies."""
        planes = sum(len(path.layer) - 2 for *_, path in self.rays)
        return planes * math.prod(self.box.shape[1:]) * self.frequencies.shifts.size

    def first_guess(self) -> np.ndarray:
        """To start from. Hot, thin gas scatters the light of the cool layers below it, and its own
        Planck function would be a thousand times too high."""
        source = np.zeros((*self.box.shape, 6), np.float32)
        fixed, thermal = self.box.destruction is None, self.box.thermal
        source[..., 0] = thermal if fixed else np.minimum.accumulate(thermal)
        return source

    def radiation_field(self, source: np.ndarray, formal: Callable = sweep) -> np.ndarray:
        """(z, y, x, 7): J⁰₀ - S⁰₀; J² less what light equal to the source function would give; and
        the probability that a photon escapes its node."""
        box, total = self.box, np.zeros((*self.box.shape, 7), np.float32)

        def along(ray: tuple) -> np.ndarray:
            direction, weight, path = ray
            seen, sums = seen_along(box, source, direction), np.zeros_like(box.medium)
            incident = box.thermal[0] * np.float32(direction.mu > 0)
            for shifts, weights in zip(*self.frequencies, strict=True):
                formal(box.medium, seen, path, incident, shifts, weights, sums)
            shares = np.zeros((5, 7), np.float32)
            shares[:3, :6], shares[3, 6] = weight * direction.geometry, weight
            flat = sums.reshape(-1, 5)
            return ((flat / flat[:, 4:]) @ shares).reshape(total.shape)

        # In the rays' order, so that the number of threads changes nothing.
        for part in self._pool.map(along, self.rays):
            total += part
        return total

    def in_equilibrium(
        self, source: np.ndarray, radiation: np.ndarray, field: np.ndarray | None
    ) -> np.ndarray:
        """The source function that this light makes, in a field (z, y, x, 3) in gauss."""
        box, new, mean = self.box, source.copy(), source[..., 0]
        escape, scattered = radiation[..., 6], np.ones((), np.float32)
        if box.destruction is not None:
            scattered = 1 - box.destruction
            residual = scattered * radiation[..., 0] + box.destruction * (box.thermal - mean)
            step = residual / (box.destruction + scattered * escape)
            new[..., 0] = np.maximum(mean + step, _LEAST_SHARE * mean)
        gain = box.atom.polarizability * scattered
        loss = (1 + scattered * box.depolarization - SELF_COUPLING * gain * (1 - escape))[..., None]
        outside = radiation[..., 1:6] + SELF_COUPLING * escape[..., None] * source[..., 1:]
        new[..., 1:] = gain[..., None] * outside / loss
        if field is not None:
            precession = scattered[..., None] / (box.atom.critical_field * loss)
            new[..., 1:] = hanle(new[..., 1:], field * precession)
        return new

    def iterates(self, source: np.ndarray, field: np.ndarray | None = None) -> Iterator[Iterate]:
        """One for each sweep, without end."""
        accelerated = _Anderson()
        while True:
            new = self.in_equilibrium(source, self.radiation_field(source), field)
            if not np.isfinite(new).all():
                raise InputError(
                    "The transfer diverged. Check the snapshot's units, or try --subdivide 2."
                )
            step, weight = new - source, _WEIGHTS / new[..., :1]
            yield Iterate(new, float(np.quantile(np.abs(step * weight).max(-1), _NODES)))
            source = accelerated(new, step, weight)
            source[..., 0] = np.maximum(source[..., 0], _LEAST_SHARE * new[..., 0])


def seen_along(box: Box, source: np.ndarray, direction: Direction) -> np.ndarray:
    """(z, y, x, 4): the velocity along a ray, and the line's source functions of I, Q and U."""
    geometry = np.vstack([np.zeros(6), direction.geometry]).astype("f4")
    seen = source.reshape(-1, 6) @ geometry.T
    seen[:, 0] = box.velocity.reshape(-1, 3) @ direction.frame[2].astype("f4")
    return seen.reshape(*box.shape, 4)


class _Anderson:
    """The combination of the last iterates whose step would be least (Anderson 1965)."""

    def __init__(self) -> None:
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._moves = deque[np.ndarray](maxlen=HISTORY)
        self._turns = deque[np.ndarray](maxlen=HISTORY)

    def __call__(self, new: np.ndarray, step: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """`weight` makes all nodes count alike, however faint they are."""
        last, self._last, best = self._last, (new, step), new.copy()
        if last is None:
            return best
        self._moves.append(new - last[0])
        self._turns.append(step - last[1])
        weighted = (turn * weight * weight for turn in self._turns)
        table = np.array([[np.vdot(x, y) for y in (*self._turns, step)] for x in weighted], float)
        sizes = np.sqrt(table.diagonal()) + 1e-30
        products, towards = table[:, :-1] / np.outer(sizes, sizes), table[:, -1] / sizes
        shares = np.linalg.lstsq(products, towards, 1e-6)[0] / sizes
        for share, move in zip(shares.tolist(), self._moves, strict=True):
            best -= share * move
        return best
