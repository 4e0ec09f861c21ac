"""Priors: a box, flat or weighted by distributions."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from ctr_sbi.posterior.parameters.box import MOST_GRID_PARAMETERS, Box, Grid
from ctr_sbi.posterior.parameters.distributions import (
    InGauss,
    as_distribution,
    bounds_of,
    lies_within,
    log_prob_anywhere,
)
from ctr_sbi.posterior.parameters.quadrature import Integral, integrate
from ctr_sbi.simulators import Line
from ctr_sbi.simulators.physics.line import as_line
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.findings import CAUTION, Finding

PriorChoice: TypeAlias = "Distribution | Mapping[str, Any] | Prior | None"
Factor = tuple[int | slice, Distribution]
IN_GAUSS = "field_gauss"
# These stand for a joint distribution of more parameters than a grid holds.
_POINTS = 1 << 17


class Prior:
    """A normalized density on a box: the product of its factors, each over some columns.

    Attributes:
        in_gauss: For a prior that was stated in gauss, the arguments of `choose_prior`. Its law
            of b holds for one line only.
    """

    name = "prior"
    in_gauss: tuple[PriorChoice, Box, Box] | None = None

    def __init__(self, box: Box, factors: Sequence[Factor] = ()) -> None:
        self.box = box
        self.factors = tuple(factors)
        self.warnings: list[str] = []
        self._columns = {n: self._integrated(n, f) for n, f in factors if isinstance(n, int)}
        self._joint = len(self._columns) < len(self.factors)
        kept = sum(each.log_total for each in self._columns.values())
        flat = [n for n in range(len(box)) if n not in self._columns]
        self._log_mass = kept + float((box.high - box.low)[flat].log().sum())
        if self._joint:
            self._log_mass = kept = self._log_joint_mass()
        # A distribution within the box loses nothing, whatever error its integral has.
        if kept < math.log(0.99) and not all(lies_within(x, box.corners[:, n]) for n, x in factors):
            self.warnings.append(
                Finding(
                    "prior-cut-off",
                    CAUTION,
                    f"{1 - math.exp(kept):.0%} of the prior distribution lies outside "
                    f"{self.box.ranges} and was cut off. Give it a bounded support to choose the "
                    "range.",
                )
            )

    def log_prob(self, theta: Tensor) -> Tensor:
        """(..., D) -> (...), minus infinity outside the box."""
        inside = self._log_weight(self.box.clamp(theta)) - self._log_mass
        return inside.masked_fill(~self.box.contains(theta), -math.inf)

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        if self._joint and len(self.box) > MOST_GRID_PARAMETERS:
            points, log_weights = self._weighted_points
            return points[
                torch.multinomial(log_weights.softmax(0), count, True, generator=generator)
            ]
        if self._joint:
            return integrate(self.log_cell_mass, self.box).sample(count, generator)
        theta = self.box.sample(count, generator)
        for column, integral in self._columns.items():
            theta[:, column] = integral.sample(count, generator)[:, 0]
        return theta

    def mass_below(self, column: int, value: float) -> float:
        if self._joint:
            points, log_weights = self._weighted_points
            return float(log_weights.softmax(0)[points[:, column] < value].sum())
        if integral := self._columns.get(column):
            below = [0, *integral.marginals[0].cumsum()]
            return float(np.interp(value, integral.grid.edges[0].numpy(), below))
        return float(np.interp(value, self.box.ranges[self.box.names[column]], (0, 1)))

    def quantiles(self, column: int, levels: np.ndarray) -> np.ndarray:
        """Of a parameter that has a factor of its own."""
        integral = self._columns[column]
        return np.interp(
            levels, [0, *integral.marginals[0].cumsum()], integral.grid.edges[0].numpy()
        )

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
            total = total + log_prob_anywhere(distribution, theta[..., columns])
        return total

    def _integrated(self, column: int, distribution: Distribution) -> Integral:
        name = self.box.names[column]
        return integrate(
            lambda grid: log_prob_anywhere(distribution, grid.points[:, 0]) + grid.log_volume,
            Box({name: self.box.ranges[name]}),
        )

    def _log_joint_mass(self) -> float:
        if len(self.box) > MOST_GRID_PARAMETERS:
            return (
                float(self._weighted_points[1].logsumexp(0))
                + self.box.log_volume
                - math.log(_POINTS)
            )
        return integrate(
            lambda grid: self._log_weight(grid.points).view(grid.shape) + grid.log_volume, self.box
        ).log_total

    @functools.cached_property
    def _weighted_points(self) -> tuple[Tensor, Tensor]:
        unit = torch.quasirandom.SobolEngine(len(self.box), True, 0).draw(_POINTS)
        points = (self.box.low + unit * (self.box.high - self.box.low)).float()
        return points, self._log_weight(points)


def choose_prior(
    choice: PriorChoice, default: Box, allowed: Box, line: Line | None = None
) -> Prior:
    """The prior that a user asked for. `line` turns one in gauss into one of b.

    A distribution brings its own bounds where it has them and takes the default ones elsewhere.
    """
    if isinstance(choice, Prior):
        if choice.box.names != default.names:
            raise InputError(
                f"The prior is over {choice.box.names}; the parameters are {default.names}."
            )
        if choice.in_gauss and line is not None:
            return choose_prior(choice.in_gauss[0], default, allowed, line)
        _check_covered(choice.box, allowed)
        return choice
    ranges: dict[str, Sequence[float]] = dict(default.ranges)
    factors: list[Factor] = []
    if isinstance(choice, Distribution):
        if (*choice.batch_shape, *choice.event_shape) != (len(default),):
            raise InputError(f"The prior must be a distribution over {default.names}.")
        factors.append((slice(None), choice))
        ranges = dict(zip(ranges, bounds_of(choice, default.corners, allowed.corners), strict=True))
    elif isinstance(choice, Mapping):
        for name, part in _by_parameter(choice, default, as_line(line)).items():
            if isinstance(part, Distribution):
                column = default.names.index(name)
                factors.append((column, part))
                (part,) = bounds_of(part, *(x.corners[:, column, None] for x in (default, allowed)))
            ranges[name] = part
    elif choice is not None:
        raise InputError('The prior must be a torch distribution or a mapping like {"a": (0, 9)}.')
    box = Box(ranges)
    _check_covered(box, allowed)
    prior = Prior(box, factors)
    if isinstance(choice, Mapping) and IN_GAUSS in choice.keys() - default.names:
        prior.in_gauss = (dict(choice), default, allowed)
    return prior


def _by_parameter(choice: Mapping[str, Any], default: Box, line: Line) -> dict[str, Any]:
    parts = {name: as_distribution(part) for name, part in choice.items()}
    if IN_GAUSS in parts.keys() - default.names and "b" in default.names:
        if "b" in parts:
            raise InputError(f"The prior names both b and {IN_GAUSS}, which are one. Keep one.")
        parts["b"] = InGauss(parts.pop(IN_GAUSS), line)
    if odd := [name for name in parts if name not in default.names]:
        raise InputError(f"The prior names {odd[0]!r}; the parameters are {default.names}.")
    return parts


def _check_covered(box: Box, allowed: Box) -> None:
    for name, (low, high) in box.ranges.items():
        least, most = allowed.ranges[name]
        if low < least - 1e-6 or high > most + 1e-6:
            raise InputError(
                f"The prior of {name}, {low:g} to {high:g}, goes beyond what this estimator "
                f"covers. Keep it within {least:g} to {most:g}."
            )
