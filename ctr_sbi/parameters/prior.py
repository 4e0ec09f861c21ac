"""Priors: a box, flat or weighted by torch distributions."""

import contextlib
import functools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    MixtureSameFamily,
    TransformedDistribution,
)

from ctr_sbi.errors import InputError
from ctr_sbi.parameters.box import MOST_GRID_PARAMETERS, Box, Grid
from ctr_sbi.parameters.quadrature import integrate

PriorChoice: TypeAlias = (
    "Distribution | Mapping[str, Sequence[float] | Distribution] | Prior | None"
)
Factor = tuple[int | slice, Distribution]


class Prior:
    """A normalized density on a box: the product of its factors, each over some columns."""

    name = "prior"

    def __init__(self, box: Box, factors: Sequence[Factor] = ()) -> None:
        self.box = box
        self.factors = tuple(factors)
        self.warnings: list[str] = []
        self._log_mass = box.log_volume
        if factors and len(box) > MOST_GRID_PARAMETERS:
            raise InputError(f"Beyond {MOST_GRID_PARAMETERS} parameters a prior takes ranges only.")
        if factors:
            self._log_mass = integrate(
                lambda grid: self._log_weight(grid.points).view(grid.shape) + grid.log_volume, box
            ).log_total
            if len(factors) == len(box) or isinstance(factors[0][0], slice):
                self._note_truncation()

    def log_prob(self, theta: Tensor) -> Tensor:
        """(..., D) -> (...), minus infinity outside the box."""
        inside = self._log_weight(self.box.clamp(theta)) - self._log_mass
        return inside.masked_fill(~self.box.contains(theta), -math.inf)

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        if not self.factors:
            return self.box.sample(count, generator)
        return integrate(self.log_cell_mass, self.box).sample(count, generator)

    def log_cell_mass(self, grid: Grid) -> Tensor:
        return self._on_whole_box if grid is self.box.grid else self._on(grid)

    @functools.cached_property
    def _on_whole_box(self) -> Tensor:
        return self._on(self.box.grid)

    def _on(self, grid: Grid) -> Tensor:
        return self.log_prob(grid.points).view(grid.shape).float() + grid.log_volume

    def _log_weight(self, theta: Tensor) -> Tensor:
        total = theta.new_zeros(theta.shape[:-1])
        for columns, distribution in self.factors:
            total = total + _log_prob_anywhere(distribution, theta[..., columns])
        return total

    def _note_truncation(self) -> None:
        if self._log_mass < math.log(0.99):
            self.warnings.append(
                f"{1 - math.exp(self._log_mass):.0%} of the prior distribution lies outside "
                f"{self.box.ranges} and was cut off. Give it a bounded support to choose the range."
            )


def choose_prior(choice: PriorChoice, default: Box, allowed: Box) -> Prior:
    """The prior that a user asked for.

    A distribution brings its own bounds where it has them and takes the default ones elsewhere.
    """
    if isinstance(choice, Prior):
        return choice
    ranges: dict[str, Sequence[float]] = dict(default.ranges)
    factors: list[Factor] = []
    if isinstance(choice, Distribution):
        if (*choice.batch_shape, *choice.event_shape) != (len(default),):
            raise InputError(f"The prior must be a distribution over {default.names}.")
        factors.append((slice(None), choice))
        ranges = dict(zip(default.names, _bounds(choice, default.low, default.high), strict=True))
    elif isinstance(choice, Mapping):
        for name, part in choice.items():
            if name not in ranges:
                raise InputError(f"The prior names {name!r}; the parameters are {default.names}.")
            if isinstance(part, Distribution):
                column = default.names.index(name)
                factors.append((column, part))
                (part,) = _bounds(part, default.low[column, None], default.high[column, None])
            ranges[name] = part
    elif choice is not None:
        raise InputError('The prior must be a torch distribution or a mapping like {"a": (0, 9)}.')
    box = Box(ranges)
    for name, (low, high) in box.ranges.items():
        least, most = allowed.ranges[name]
        if low < least - 1e-6 or high > most + 1e-6:
            raise InputError(
                f"The prior of {name}, {low:g} to {high:g}, goes beyond what this estimator "
                f"covers. Keep it within {least:g} to {most:g}."
            )
    return Prior(box, factors)


def _bounds(distribution: Distribution, low: Tensor, high: Tensor) -> list[list[float]]:
    ends = zip(_support(distribution), (low, high), strict=True)
    chosen = [torch.where(end.isfinite(), end, default).flatten() for end, default in ends]
    return torch.stack(chosen, 1).tolist()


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


def _log_prob_anywhere(distribution: Distribution, values: Tensor) -> Tensor:
    """A distribution's log density, without its error for values outside the support."""
    joint = math.prod(distribution.batch_shape + distribution.event_shape) > 1
    flat = values.reshape(-1, values.shape[-1] if joint else 1).float()
    low, high = (end.flatten() for end in _support(distribution))
    inside = ((flat >= low) & (flat <= high)).all(1)
    # Some distributions refuse the very ends of their support.
    margin = (1e-6 * (high - low)).nan_to_num(posinf=1e-9)
    flat = flat.clamp((low + margin).float(), (high - margin).float())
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
