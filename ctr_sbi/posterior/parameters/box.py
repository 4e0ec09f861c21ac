"""Named parameter ranges, and the grids that cover them."""

import functools
import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ctr_sbi.simulators import Simulator
from ctr_sbi.support.errors import InputError

MOST_GRID_PARAMETERS = 3
# By the number of parameters: enough for a slit of some hundred pixels without closing in.
_CELLS = {1: (512,), 2: (112, 96), 3: (40, 36, 36)}


class Box:
    """A range for each parameter, and a map of it onto the unit cube.

    The map is linear except for the corrugation `a`, where it follows sign(a) log(1 + |a|):
    the model changes as much from 0 to 1 as from 10 to 20.
    """

    def __init__(self, ranges: Mapping[str, Sequence[float]]) -> None:
        self.ranges = {name: checked_range(name, bounds) for name, bounds in ranges.items()}
        self.names = tuple(self.ranges)
        self.corners = torch.tensor(list(self.ranges.values()), dtype=torch.float64).T.contiguous()
        self.low, self.high = self.corners
        self._warped = torch.tensor([name == "a" for name in self.names])
        self._start = self._warp(self.low)
        self._span = self._warp(self.high) - self._start

    def __len__(self) -> int:
        return len(self.names)

    @property
    def log_volume(self) -> float:
        return float((self.high - self.low).log().sum())

    def contains(self, theta: Tensor) -> Tensor:
        return ((theta >= self.low.to(theta)) & (theta <= self.high.to(theta))).all(-1)

    def clamp(self, theta: Tensor) -> Tensor:
        return theta.clamp(self.low.to(theta), self.high.to(theta))

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        device = "cpu" if generator is None else generator.device
        uniform = torch.rand(count, len(self), generator=generator, device=device)
        return self.low.to(uniform) + uniform * (self.high - self.low).to(uniform)

    def to_unit(self, theta: Tensor) -> Tensor:
        return (self._warp(theta) - self._start.to(theta)) / self._span.to(theta)

    def from_unit(self, unit: Tensor) -> Tensor:
        x = self._start.to(unit) + unit * self._span.to(unit)
        return self.clamp(torch.where(self._warped.to(x.device), x.sign() * x.abs().expm1(), x))

    def log_jacobian(self, theta: Tensor) -> Tensor:
        """log |d unit / d theta|."""
        stretch = (theta.abs().log1p() * self._warped.to(theta)).sum(-1)
        return -stretch - float(self._span.log().sum())

    @functools.cached_property
    def grid(self) -> "Grid":
        return Grid(self, [(0.0, 1.0)] * len(self), _CELLS[len(self)])

    def _warp(self, theta: Tensor) -> Tensor:
        # A slope of exactly 1 at a = 0, also for automatic differentiation.
        warped = torch.where(theta < 0, -(-theta).clamp_min(0).log1p(), theta.clamp_min(0).log1p())
        return torch.where(self._warped.to(theta.device), warped, theta)


class Grid:
    """Cells that are even in a box's unit cube, over a window of it."""

    def __init__(
        self, box: Box, window: Sequence[tuple[float, float]], shape: Sequence[int]
    ) -> None:
        self.box, self.window, self.shape = box, list(window), tuple(shape)

    @functools.cached_property
    def edges(self) -> list[Tensor]:
        edges = []
        for axis, ((start, stop), cells) in enumerate(zip(self.window, self.shape, strict=True)):
            unit = torch.linspace(start, stop, cells + 1, dtype=torch.float64)
            edges.append(
                self.box.from_unit(unit[:, None].expand(-1, len(self.box)))[:, axis].clone()
            )
        return edges

    @functools.cached_property
    def axes(self) -> list[Tensor]:
        return [(edges[1:] + edges[:-1]) / 2 for edges in self.edges]

    @functools.cached_property
    def points(self) -> Tensor:
        return _product(self.axes)

    @functools.cached_property
    def sizes(self) -> Tensor:
        return _product([edges.diff() for edges in self.edges]).float()

    @functools.cached_property
    def log_volume(self) -> Tensor:
        return self.sizes.log().sum(-1).view(self.shape)

    def part(self, cells: Sequence[slice]) -> "Grid":
        """Some of its cells on each axis, as a grid of their own."""
        window = [self.part_window(axis, some) for axis, some in enumerate(cells)]
        part = Grid(self.box, window, [some.stop - some.start for some in cells])
        part.edges = [
            edges[some.start : some.stop + 1] for edges, some in zip(self.edges, cells, strict=True)
        ]
        return part

    def part_window(self, axis: int, cells: slice) -> tuple[float, float]:
        start, stop = self.window[axis]
        step = (stop - start) / self.shape[axis]
        return start + cells.start * step, start + cells.stop * step


def prior_box(simulator: Simulator) -> Box:
    """The ranges of a simulator's flat prior."""
    prior = simulator.prior
    while isinstance(prior, torch.distributions.Independent):
        prior = prior.base_dist
    names = tuple(simulator.parameter_names)
    if not all(isinstance(name, str) and name.strip() and name.isprintable() for name in names):
        raise InputError(f"Each of parameter_names must be one line of text, not as in {names!r}.")
    if not isinstance(prior, torch.distributions.Uniform) or prior.low.numel() != len(set(names)):
        raise InputError(
            f"The simulator's prior must be one Uniform (or BoxUniform) over {names}. "
            "For another shape of prior, choose parameters in which it is flat."
        )
    ends = torch.stack([prior.low.flatten(), prior.high.flatten()], 1).tolist()
    # Undo single precision, so that 0.7 is stored and shown as 0.7.
    rounded = ([float(f"{end:.7g}") for end in pair] for pair in ends)
    return Box(dict(zip(names, rounded, strict=True)))


def _product(axes: Sequence[Tensor]) -> Tensor:
    return torch.cartesian_prod(*axes).view(-1, len(axes))


def checked_range(name: str, bounds: Sequence[float]) -> tuple[float, float]:
    try:
        low, high = (float(end) for end in bounds)
    except (TypeError, ValueError):
        raise InputError(f"The range of {name} must be two numbers, not {bounds!r}.") from None
    if not -math.inf < low < high < math.inf:
        raise InputError(f"The range of {name} must be finite, with low < high: not {bounds!r}.")
    return low, high
