"""A user's distributions as factors of a prior: torch's, scipy's, and those stated in gauss."""

import contextlib
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    MixtureSameFamily,
    TransformedDistribution,
    constraints,
)

from ctr_sbi.posterior.parameters.box import checked_range
from ctr_sbi.simulators import Line
from ctr_sbi.support.errors import InputError


class _OnInterval(Distribution):
    """One number between two ends, which may be infinite."""

    def __init__(self, low: float, high: float) -> None:
        super().__init__(validate_args=False)
        self._ends = (float(low), float(high))

    @property
    def support(self) -> constraints.Constraint:
        return constraints.interval(*self._ends)


class _FromScipy(_OnInterval):
    def __init__(self, frozen: Any) -> None:
        try:
            super().__init__(*frozen.support())
        except TypeError:
            raise InputError(
                "A prior from scipy.stats must be one distribution with its numbers, such as "
                "scipy.stats.loguniform(1, 300)."
            ) from None
        self._frozen = frozen

    def __repr__(self) -> str:
        law = self._frozen
        numbers = [
            *map(str, getattr(law, "args", ())),
            *(f"{k}={x}" for k, x in getattr(law, "kwds", {}).items()),
        ]
        name = getattr(getattr(law, "dist", law), "name", type(law).__name__)
        return f"{name}({', '.join(numbers)})"

    def log_prob(self, value: Tensor) -> Tensor:
        with np.errstate(all="ignore"):
            return torch.as_tensor(self._frozen.logpdf(value.detach().double().numpy()))


class InGauss(_OnInterval):
    """The law of b = B / (B + B_H) that follows from one of the mean field B."""

    def __init__(self, stated: Any, line: Line) -> None:
        field = as_distribution(stated)
        if not isinstance(field, Distribution):
            low, high = checked_range("field_gauss", stated)
            if low < 0:
                raise InputError(f"The range of field_gauss cannot start below 0: not {stated!r}.")
            field = torch.distributions.Uniform(low, high)
        low, high = (max(float(end), 0) for end in _support(field))
        super().__init__(line.b(low), line.b(high))
        self._field, self._critical_field = field, line.critical_field

    def __repr__(self) -> str:
        if isinstance(self._field, torch.distributions.Uniform):
            return f"flat in B from {float(self._field.low):g} to {float(self._field.high):g} G"
        return f"{in_words(self._field)} in B (G)"

    def log_prob(self, value: Tensor) -> Tensor:
        b = value.double()
        slope = self._critical_field / (1 - b) ** 2
        return log_prob_anywhere(self._field, self._critical_field * b / (1 - b)) + slope.log()


class Tabulated(_OnInterval):
    """A law that a result kept: its quantiles at even levels from 0 to 1, and its name."""

    def __init__(self, law: str, quantiles: Sequence[float]) -> None:
        super().__init__(quantiles[0], quantiles[-1])
        self._law, self._quantiles = law, torch.tensor(quantiles, dtype=torch.float64)

    def __repr__(self) -> str:
        return self._law

    def log_prob(self, value: Tensor) -> Tensor:
        widths = self._quantiles.diff().clamp_min(1e-12)
        cell = torch.searchsorted(self._quantiles[1:-1], value.double().contiguous())
        return -(widths[cell] * len(widths)).log()


def as_distribution(stated: Any) -> Any:
    """scipy's as one of torch's; anything else as it is."""
    from_scipy = hasattr(stated, "logpdf") and hasattr(stated, "support")
    return _FromScipy(stated) if from_scipy else stated


def bounds_of(distribution: Distribution, default: Tensor, allowed: Tensor) -> list[list[float]]:
    """Its own where it has both. One that is open to a side is cut off at the default ends.

    `default` and `allowed` are (2, columns).
    """
    (least, most), (low, high) = _support(distribution), default
    closed = least.isfinite() & most.isfinite()
    # An open one keeps a finite end that the estimator covers.
    ends = [
        least.where(closed | (least >= allowed[0]), low),
        most.where(closed | (most <= allowed[1]), high),
    ]
    return torch.stack([end.flatten() for end in torch.broadcast_tensors(*ends)], 1).tolist()


def lies_within(distribution: Distribution, corners: Tensor) -> bool:
    least, most = _support(distribution)
    return bool(((least >= corners[0] - 1e-6) & (most <= corners[1] + 1e-6)).all())


def in_words(distribution: Distribution) -> str:
    return repr(distribution) if isinstance(distribution, _OnInterval) else _torch_law(distribution)


def _torch_law(law: Any) -> str:
    if type(law) is TransformedDistribution:
        names = ", ".join(type(each).__name__ for each in law.transforms)
        return f"{_torch_law(law.base_dist)} under {names}"
    if isinstance(law, Independent):
        return _torch_law(law.base_dist)
    numbers = []
    with contextlib.suppress(NotImplementedError, AttributeError):
        numbers = [getattr(law, name) for name in law.arg_constraints]
    shown = ", ".join(
        " ".join(f"{x:g}" for x in each.flatten().tolist()[:6])
        for each in numbers
        if torch.is_tensor(each)
    )
    return f"{type(law).__name__}({shown})"


def _support(distribution: Any) -> tuple[Tensor, Tensor]:
    """The least and the greatest value that it allows; infinite where it does not say."""
    if isinstance(distribution, Independent):
        return _support(distribution.base_dist)
    if isinstance(distribution, MixtureSameFamily):
        parts = distribution.component_distribution
        shape, axis = parts.batch_shape + parts.event_shape, len(parts.batch_shape) - 1
        low, high = (end.expand(shape) for end in _support(parts))
        return low.amin(axis), high.amax(axis)
    if type(distribution) is TransformedDistribution:
        # torch reports the range of the last transform, not that of the transformed values.
        shape = distribution.base_dist.batch_shape + distribution.base_dist.event_shape
        ends = torch.stack([end.expand(shape) for end in _support(distribution.base_dist)])
        for transform in distribution.transforms:
            ends = transform(ends).double()
        return ends.amin(0).nan_to_num(-math.inf, math.inf, -math.inf), ends.amax(0).nan_to_num(
            math.inf, math.inf, -math.inf
        )
    support: Any = None
    with contextlib.suppress(NotImplementedError):
        support = distribution.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    stated = vars(support) if support is not None else {}
    low, high = stated.get("lower_bound", -math.inf), stated.get("upper_bound", math.inf)
    return torch.as_tensor(low).double(), torch.as_tensor(high).double()


def log_prob_anywhere(distribution: Distribution, values: Tensor) -> Tensor:
    """A distribution's log density, without its error for values outside the support."""
    joint = math.prod(distribution.batch_shape + distribution.event_shape) > 1
    flat = values.reshape(-1, values.shape[-1] if joint else 1).float()
    low, high = (end.flatten() for end in _support(distribution))
    inside = ((flat >= low) & (flat <= high)).all(1)
    # Some distributions refuse the very ends of their support. Each end has a margin of its own
    # size, since a share of a range of many decades would swallow the lowest of them.
    span = (high - low).nan_to_num(posinf=1e-3)
    above, below = (1e-6 * span.minimum(end.abs().clamp_min(1e-3)) for end in (low, high))
    flat = flat.clamp((low + above).float(), (high - below).float())
    result = flat.new_full((len(flat),), -math.inf)
    if inside.any():
        scalar = not (distribution.batch_shape or distribution.event_shape)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*does not define `support`")
                found = distribution.log_prob(flat[inside, 0] if scalar else flat[inside])
        except (ValueError, NotImplementedError) as error:
            raise InputError(
                f"The prior cannot be evaluated over its range: {error!s:.200}"
            ) from None
        result[inside] = (
            found.float().view(int(inside.sum()), -1).sum(1).nan_to_num(-math.inf, neginf=-math.inf)
        )
    return result.view(values.shape[:-1] if joint else values.shape)
