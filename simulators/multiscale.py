"""Gaussian random fields with structure on any scale, sampled on a lattice below the pixel.

A field is the sum of smooth structure (plane waves), of sharp cells, and of fine cells that stand
for all the smooth structure that is far too small to be resolved. Its value at every point is a
standard normal number, whatever the mixture, so every facet keeps the CTR law.

A size L is that of a cell, or of smooth structure with the correlation exp(-pi r^2 / L^2). An
instrument whose resolution element has the area R loses the share R / (R + L^2) of its variance.
"""

import functools
import math
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from .draws import normal, uniform

STEPS_A_PIXEL, ROWS = 4, 8
FIELDS = 3
STYLE_NUMBERS = 5
_WAVES = 24
# The shares of smooth and of cellular Suns; the others have many scales at once.
_SMOOTH, _CELLULAR = 0.25, 0.25
# Half the width of their band, in ln L: from a factor of 4 in all to a factor of 1,000.
_BAND = (0.7, 3.5)
# Below this share of a resolution element, too few waves would pass the blur to look random.
_FINE_AREA = 0.05
# Polarization varies faster than the field behind it, so smooth structure acts as smaller cells.
_FINE_CELL_SIZE = 0.6
_CELL_VALUES = 1 << 16
_EVEN_SETS = 2048
Size = TypeVar("Size", float, Tensor)


@dataclass(frozen=True)
class Points:
    """Where S slits are sampled, in arcsec on the Sun.

    Attributes:
        along: (S, T), STEPS_A_PIXEL places for each pixel.
        across: (S, ROWS).
        resolution: (S,), the area of a resolution element.
        spacing: (S,), the area that one point stands for.
    """

    along: Tensor
    across: Tensor
    resolution: Tensor
    spacing: Tensor


def unresolved_share(length: Size, resolution: Size) -> Size:
    """The share of the variance that the blur removes from structure of this size."""
    return resolution / (resolution + length**2)


def gaussian_fields(
    points: Points,
    length: Tensor,
    style: Tensor,
    cell_layout: Tensor,
    even: Tensor,
    generator: torch.Generator,
) -> Tensor:
    """(S, T, ROWS, FIELDS) independent fields with the same kind of structure.

    Args:
        points: The lattice.
        length: (S,). Structure on many scales loses as much to the blur as this one size.
        style: (S, STYLE_NUMBERS) uniform numbers that choose the kind of structure.
        cell_layout: (S, 3) uniform numbers that place the cells.
        even: Shaped like the result, from `evenly_spread`.
        generator: The source of all other random numbers.
    """
    sizes, weights = _scales(length, points.resolution, style)
    fine = sizes[:, :-1] ** 2 < _FINE_AREA * points.resolution[:, None]
    wave_weights, fine_weights = weights[:, :-1] * ~fine, weights[:, :-1] * fine
    fine_weight = fine_weights.sum(1)
    fine_area = (fine_weights * sizes[:, :-1] ** 2).sum(1) / fine_weight.clamp_min(1e-12)
    total, beyond_lattice = torch.zeros_like(even), torch.zeros_like(length)
    if len(smooth := wave_weights.any(1).nonzero()[:, 0]):
        waves = _waves(points, smooth, sizes[smooth, :-1], wave_weights[smooth], generator)
        total.index_add_(0, smooth, waves)
    layers = ((sizes[:, -1] ** 2, weights[:, -1]), (_FINE_CELL_SIZE**2 * fine_area, fine_weight))
    for area, weight in layers:
        # Cells smaller than the lattice average out better than independent points would.
        sampled = weight * (area / points.spacing).clamp_max(1)
        beyond_lattice += weight - sampled
        if len(some := sampled.nonzero()[:, 0]):
            size = area.maximum(0.1 * points.spacing)[some].sqrt()
            cells = _cells(points, some, size, cell_layout[some], generator)
            total.index_add_(0, some, cells.mul_(sampled[some, None, None, None].sqrt()))
    return total.addcmul_(even, beyond_lattice[:, None, None, None].sqrt())


def evenly_spread(slits: int, pixels: int, generator: torch.Generator) -> Tensor:
    """(2, S, T, ROWS, FIELDS) normal numbers that fill their law evenly within each pixel.

    A pixel's mean over them is close to the mean over very many facets, which is how structure
    far below the lattice looks.
    """
    chosen = uniform(generator, slits * pixels, within=(0, _EVEN_SETS - 0.001)).long()
    sets = _even_sets().to(chosen.device).index_select(1, chosen)
    return sets.view(2, slits, pixels * STEPS_A_PIXEL, ROWS, FIELDS)


@functools.cache
def _even_sets() -> Tensor:
    engine = torch.quasirandom.SobolEngine(2 * FIELDS, scramble=True, seed=0)
    numbers = engine.draw(_EVEN_SETS * STEPS_A_PIXEL * ROWS, dtype=torch.float64)
    gaussian = torch.special.ndtri(numbers.clamp(1e-7, 1 - 1e-7)).float()
    return gaussian.view(_EVEN_SETS, -1, 2, FIELDS).movedim(2, 0).contiguous()


def _scales(length: Tensor, resolution: Tensor, style: Tensor) -> tuple[Tensor, Tensor]:
    """Sizes and shares of the variance, each (S, waves + 1). The last is that of the cells."""
    kind, width, skew, cell_share, cell_place = style.T[:, :, None]
    many = kind >= _SMOOTH + _CELLULAR
    band = torch.where(many, _BAND[0] + (_BAND[1] - _BAND[0]) * width, _BAND[0] * width**2)
    cells = torch.where(many, (1.5 * cell_share - 0.6).clamp_min(0), (kind >= _SMOOTH).float())
    places = ((torch.arange(_WAVES).to(style) + 0.5) / _WAVES) ** (2 * skew - 1).exp()
    sizes = length[:, None] * (band * (2 * torch.cat([places, cell_place], 1) - 1)).exp()
    weights = torch.cat([((1 - cells) / _WAVES).expand(-1, _WAVES), cells], 1)
    # Bisect for the factor on all sizes at which the blur removes the wanted share.
    wanted, step = unresolved_share(length, resolution), _BAND[1] / 2
    for _ in range(9):
        lost = (weights * unresolved_share(sizes, resolution[:, None])).sum(1)
        sizes = sizes * (step * (lost - wanted).sign()).exp()[:, None]
        step /= 2
    return sizes, weights


def _waves(
    points: Points, slits: Tensor, sizes: Tensor, weights: Tensor, generator: torch.Generator
) -> Tensor:
    # The angles of a facet need not vary equally fast, so each field gets a factor of its own.
    own = (0.25 * normal(generator, len(slits), FIELDS, 1)).exp()
    typical = math.sqrt(2 * math.pi) * own * ((weights > 0) / sizes)[:, None]
    k_along, k_across = (typical * normal(generator, 2, *typical.shape))[..., None]
    phase = uniform(generator, *typical.shape, 1, within=(0, 2 * math.pi))
    along = k_along * points.along[slits, None, None]
    across = k_across * points.across[slits, None, None] + phase
    amplitude = (2 * weights).sqrt()[:, None, :, None]
    # cos(x + y) in two matrix products, far cheaper than a cosine at every point.
    field = along.cos().mT @ (amplitude * across.cos())
    return field.sub_(along.sin_().mT @ (amplitude * across.sin())).movedim(1, -1)


def _cells(
    points: Points, slits: Tensor, size: Tensor, layout: Tensor, generator: torch.Generator
) -> Tensor:
    """Bricks of uneven height, in courses at a random angle to the slit."""
    x = (points.along[slits] / size[:, None])[:, :, None]
    y = (points.across[slits] / size[:, None])[:, None]
    turn, first_course, first_brick = layout.T[:, :, None, None]
    cosine, sine = (math.pi / 2 * turn).cos(), (math.pi / 2 * turn).sin()
    course = ((cosine * x + 50 * (1 + first_course)) + sine * y).floor_()
    # Irrational steps give each course its own height of brick.
    density = (0.754878 * course).frac_().mul_(0.9).add_(0.55)
    brick = ((sine * x + 50 * (1 + first_brick)) - cosine * y).mul_(density)
    start = uniform(generator, len(slits), 1, 1, within=(0, _CELL_VALUES)).int()
    cell = (course.int().mul_(7919).add_(brick.int()).add_(start)).bitwise_and_(_CELL_VALUES - 1)
    values = normal(generator, _CELL_VALUES, FIELDS)
    return values.index_select(0, cell.flatten()).view(*cell.shape, FIELDS)
