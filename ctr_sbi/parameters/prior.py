"""Priors: a box, flat or weighted by torch distributions."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.distributions import Distribution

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
    support: Any = distribution.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    ends = []
    for side, default in (("lower_bound", low), ("upper_bound", high)):
        end = torch.as_tensor(getattr(support, side, math.inf), dtype=torch.float64)
        ends.append(torch.where(end.isfinite(), end, default).flatten())
    return torch.stack(ends, 1).tolist()


def _log_prob_anywhere(distribution: Distribution, values: Tensor) -> Tensor:
    """A distribution's log density, without its error for values outside the support."""
    event_axes = len(distribution.batch_shape) + len(distribution.event_shape)
    joint = event_axes > 0 and math.prod(distribution.batch_shape + distribution.event_shape) > 1
    flat = values.flatten(0, -2) if joint and values.ndim > 1 else values
    flat = (flat.view(-1, values.shape[-1]) if joint else flat.reshape(-1)).float()
    support = distribution.support
    assert support is not None
    inside = support.check(flat).view(len(flat), -1).all(1)
    result = flat.new_full((len(flat),), -math.inf)
    if inside.any():
        result[inside] = (
            distribution.log_prob(flat[inside]).float().view(int(inside.sum()), -1).sum(1)
        )
    return result.view(values.shape[:-1] if joint else values.shape)
