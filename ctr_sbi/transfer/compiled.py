"""What the compiled loops share: the line's profile, and the attenuation of light.

All is in single precision and without calls to a library, so that the compiler can do a whole band
of frequencies at once. numba would widen a plain 0.5 to double precision: hence the many `F`.
"""

import math
from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

F = np.float32
# NaN and infinity keep their meaning, so that a solution that diverges is seen to.
_OPTIONS = {"fastmath": {"contract", "reassoc", "nsz", "arcp"}, "error_model": "numpy"}
kernel = numba.njit(nogil=True, cache=True, **_OPTIONS)
inlined = numba.njit(forceinline=True, **_OPTIONS)

OPAQUE = F(30)
"""Beyond this optical depth nothing comes through, and products would be subnormal and slow."""


@intrinsic(prefer_literal=True)
def _on_stack(_: Any, size: Any) -> Any:
    def allocate(context: Any, builder: Any, *_: Any) -> Any:
        return cgutils.alloca_once(
            builder, context.get_data_type(numba.float32), size.literal_value
        )

    return numba.types.CPointer(numba.float32)(size), allocate


@numba.njit(inline="always")
def scratch(size: int) -> np.ndarray:
    """An array of a constant size on the stack. The compiler knows that it overlaps no other, and
    only then does it use vectors for a loop that writes one array and reads many."""
    return numba.carray(_on_stack(size), size)


@inlined
def smaller(first: F, second: F) -> F:
    return first if first < second else second


@inlined
def larger(first: F, second: F) -> F:
    return first if first > second else second


@inlined
def between(first: F, second: F, fraction: F) -> F:
    return first + fraction * (second - first)


@inlined
def transmission(depth: F) -> F:
    """exp(-depth), as a power of two times a short series. depth is at most OPAQUE."""
    halvings = np.int32(depth * F(1 / math.log(2)) + F(0.5))
    x = F(halvings) * F(math.log(2)) - depth
    series = F(1 / 6) + x * (F(1 / 24) + x * (F(1 / 120) + x * F(1 / 720)))
    series = F(1) + x * (F(1) + x * (F(0.5) + x * series))
    return series * np.int32((127 - halvings) << 23).view(np.float32)


@inlined
def voigt(damping: F, x: F) -> F:
    """H(a, x) / √π for a small a: a Gaussian core, and a wing that is good to 5 % beyond x = 2."""
    y = x * x
    wing = y * y / (F(12) + y * (y * (y - F(1.5)) - F(3)))
    return F(1 / math.sqrt(math.pi)) * transmission(smaller(y, OPAQUE)) + damping * wing * F(
        1 / math.pi
    )


@inlined
def moments(depth: F) -> tuple[F, F, F]:
    """Of a layer: exp(-depth), and the integrals of t exp(-t) and of t² exp(-t) / depth."""
    t = smaller(depth, OPAQUE)
    through = transmission(t)
    # In a thin layer the closed form loses all of its digits.
    series = F(1 / 10) - t * (F(1 / 36) - t * (F(1 / 168) - t * (F(1 / 960) - t * F(1 / 6480))))
    series = t * t * (F(1 / 3) - t * (F(1 / 4) - t * series))
    closed = (F(2) - through * (F(2) + t * (F(2) + t))) / depth
    second = series if t < F(0.6) else closed
    return through, F(0.5) * (depth * second + t * t * through), second
