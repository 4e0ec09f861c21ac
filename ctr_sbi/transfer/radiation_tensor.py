"""The radiation field tensor J²_Q, the alignment S²_Q that it makes, and the Hanle effect.

Each is a traceless symmetric 3 × 3 tensor about the vertical, kept as five real components. They
are J²_0 and, with c = (xz + i yz) / √2 and d = (xx-yy + i xy) / √2, J²_1 = -c and J²_2 = d
(Landi Degl'Innocenti & Landolfi 2004, section 5.11). A ray's source functions are

    S_I = S⁰₀ + T_I · S²,    S_Q = T_Q · S²,    S_U = T_U · S²,

and the same geometrical tensors T weigh its I, Q and U in J².
"""

import math
from typing import NamedTuple

import numpy as np

# The mean over all directions of T_I T_I + T_Q T_Q + T_U T_U, which is this times the unit matrix.
SELF_COUPLING = 0.7
_X, _Y, _Z = np.eye(3)


def _dyad(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.outer(first, second) + np.outer(second, first)


_BASIS = np.stack(
    [
        np.diag([-1, -1, 2]) / math.sqrt(3),
        _dyad(_X, _Z),
        _dyad(_Y, _Z),
        np.diag([1, -1, 0]),
        _dyad(_X, _Y),
    ]
) / math.sqrt(2)
# (3, 5, 5): the rate at which the components change as the tensor turns about x, y and z.
_TURNS = np.stack([np.cross(axis, np.eye(3)).T for axis in np.eye(3)])
_GENERATORS = 2 * np.einsum("cij,kil,dlj->kcd", _BASIS, _TURNS, _BASIS)


class Direction(NamedTuple):
    """Of a ray: mu from the vertical, and the azimuth in radians from +x towards +y."""

    mu: float
    azimuth: float

    @property
    def frame(self) -> np.ndarray:
        """Rows: the direction of positive Q, along the limb; that towards the limb; the ray."""
        sine, (x, y) = math.sqrt(1 - self.mu**2), (math.cos(self.azimuth), math.sin(self.azimuth))
        frame = np.array(
            [[-y, x, 0], [-self.mu * x, -self.mu * y, sine], [sine * x, sine * y, self.mu]]
        )
        # Rounding would leave terms of 1e-17, whose products are subnormal and slow.
        return frame.round(12)

    @property
    def geometry(self) -> np.ndarray:
        """(3, 6): from S⁰₀ and S² to the source functions of I, Q and U."""
        along, across, _ = self.frame
        pairs = ((along, along), (across, across), (along, across))
        first, second, mixed = (np.einsum("i,cij,j->c", a, _BASIS, b) for a, b in pairs)
        tensors = -math.sqrt(3) / 2 * np.stack([first + second, first - second, 2 * mixed])
        return np.column_stack([[1, 0, 0], tensors]).round(12)


def hanle(alignment: np.ndarray, field: np.ndarray) -> np.ndarray:
    """The alignment (..., 5) that is left when it precesses about the field (..., 3), in B_H.

    About the field, the part of order Q is divided by 1 + i Q B / B_H. The generator of that turn
    has only the eigenvalues i Q, so a polynomial in it does the same without a change of frame.
    """
    generators = _GENERATORS.astype(alignment.dtype)

    def turned(tensor: np.ndarray) -> np.ndarray:
        return sum(field[..., k, None] * (tensor @ generators[k].T) for k in range(3))  # type: ignore[return-value]

    squared = np.square(field).sum(-1, keepdims=True)
    first, second = 1 / (1 + squared), 1 / (1 + 4 * squared)
    odd = turned((4 * first - second) / 3 * alignment + first * second * turned(turned(alignment)))
    return alignment + odd + turned(odd)
