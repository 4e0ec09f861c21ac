"""Gaussian random fields with structure on any scale, sampled on a lattice below the pixel.

A field is the sum of smooth structure (plane waves), of sharp cells, and of fine cells that stand
for all the smooth structure that is far too small to be resolved. Its value at every point is a
standard normal number, whatever the mixture, so every facet keeps the CTR law.

A size L is that of a cell, or of smooth structure with the correlation exp(-pi r^2 / L^2). An
instrument whose resolution element has the area R loses the share R / (R + L^2) of its variance.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ctr_sbi.simulators.draws import Draws, normal, uniform
from ctr_sbi.simulators.physics.hanle import unit_vector
from ctr_sbi.simulators.physics.optics import Size

STEPS_A_PIXEL, ROWS = 4, 8
FIELDS = 3
_WAVES = 32
# The angles of a facet need not vary equally fast, so each field tilts the spectrum by itself.
_TILT_SCATTER = 0.3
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


class Style(NamedTuple):
    """The kind of structure of S Suns.

    Attributes:
        length: (S,) in arcsec. Structure on many scales loses as much to the blur as this size.
        band: (S,), half the range of its sizes in ln L.
        skew: (S,). Above 1, small sizes hold more of the variance than large ones.
        cell_share: (S,), of the variance; and `cell_place` their size within the band, 0 to 1.
        cell_layout: (S, 3) uniform numbers: the cells' direction, and their shift in x and y.
    """

    length: Tensor
    band: Tensor
    skew: Tensor
    cell_share: Tensor
    cell_place: Tensor
    cell_layout: Tensor

    @staticmethod
    def draw(log_length: Tensor, draws: Draws) -> "Style":
        kind = draws.uniform()
        many, among_waves = kind >= _SMOOTH + _CELLULAR, draws.uniform((-0.6, 0.9)).clamp_min(0)
        return Style(
            length=10**log_length,
            band=draws.uniform(_BAND).where(many, _BAND[0] * draws.uniform() ** 2),
            skew=draws.uniform((-1, 1)).exp(),
            cell_share=among_waves.where(many, (kind >= _SMOOTH).float()),
            cell_place=draws.uniform(),
            cell_layout=uniform(draws.generator, len(kind), 3),
        )

    def where(self, chosen: Tensor, other: "Style") -> "Style":
        pairs = zip(self, other, strict=True)
        return Style(*(x.where(chosen.view(-1, *[1] * (x.ndim - 1)), y) for x, y in pairs))


class Structure(NamedTuple):
    """All that is random about the FIELDS fields of S slits. Slits with equal rows see one Sun.

    Attributes:
        wave_vectors: (S, 2, waves), along and across the slit.
        wave_amplitudes: (S, FIELDS, 2, waves), of the cosines and the sines.
        cell_sizes: (S, 2), of the sharp cells and of the fine ones.
        cell_amplitudes: (S, 2).
        cell_layout: (S, 3) uniform numbers that place the cells.
        even_amplitude: (S,), of the structure that is finer than the lattice.
        cell_starts: (S, 2) uniform numbers that choose the cells' values; `even_start` likewise.
    """

    wave_vectors: Tensor
    wave_amplitudes: Tensor
    cell_sizes: Tensor
    cell_amplitudes: Tensor
    cell_layout: Tensor
    even_amplitude: Tensor
    cell_starts: Tensor
    even_start: Tensor

    def rows(self, index: Tensor | slice) -> "Structure":
        return Structure(*(each[index] for each in self))


def unresolved_share(length: Size, resolution: Size) -> Size:
    """The share of the variance that the blur removes from structure of this size."""
    return resolution / (resolution + length**2)


def draw_structure(
    style: Style, resolution: Tensor, spacing: Tensor, generator: torch.Generator
) -> Structure:
    """Independent fields of one style, for the areas (S,) of a `Lattice`."""
    sizes, weights = _scales(style, resolution)
    fine = sizes[:, :-1] ** 2 < _FINE_AREA * resolution[:, None]
    wave_weights, fine_weights = weights[:, :-1] * ~fine, weights[:, :-1] * fine
    fine_weight = fine_weights.sum(1)
    fine_area = (fine_weights * sizes[:, :-1] ** 2).sum(1) / fine_weight.clamp_min(1e-12)
    area = torch.stack([sizes[:, -1] ** 2, _FINE_CELL_SIZE**2 * fine_area], 1)
    weight = torch.stack([weights[:, -1], fine_weight], 1)
    # Cells smaller than the lattice average out better than independent points would.
    sampled = weight * (area / spacing[:, None]).clamp_max(1)
    directions = normal(generator, len(spacing), 2, _WAVES)
    vectors = math.sqrt(2 * math.pi) * directions * (~fine / sizes[:, :-1])[:, None]
    return Structure(
        vectors,
        _wave_amplitudes(wave_weights, directions.norm(dim=1), generator),
        area.maximum(0.1 * spacing[:, None]).sqrt(),
        sampled.sqrt(),
        style.cell_layout,
        (weight - sampled).sum(1).clamp_min(0).sqrt(),
        uniform(generator, len(spacing), 2),
        uniform(generator, len(spacing)),
    )


def gaussian_fields(structure: Structure, along: Tensor, across: Tensor, number: int) -> Tensor:
    """(S, FIELDS, ROWS, T) at the places (S, T) and (S, ROWS), in arcsec on the Sun.

    A facet needs up to three structures, and `number` says which of them this is.
    """
    total = along.new_zeros(len(along), FIELDS, ROWS, along.shape[1])
    if len(some := structure.wave_amplitudes.flatten(1).any(1).nonzero()[:, 0]):
        total.index_copy_(0, some, _waves(structure.rows(some), along[some], across[some]))
    for layer, amplitude in enumerate(structure.cell_amplitudes.T):
        if len(some := amplitude.nonzero()[:, 0]):
            cells = _cells(structure.rows(some), layer, along[some], across[some])
            for row, values, size in zip(
                some.tolist(), cells, amplitude[some].tolist(), strict=True
            ):
                total[row].add_(values, alpha=size)
    steps = along.shape[1]
    strip = _even_strip(_repeats(steps), along.device)[number]
    starts = _starts(structure.even_start)
    for field, size, start in zip(total, structure.even_amplitude.tolist(), starts, strict=True):
        if size:
            field.add_(strip[..., start : start + steps], alpha=size)
    return total


def tangles(even_start: Tensor, steps: int) -> Tensor:
    """(S, 4, ROWS, T): unit vectors that fill the sphere evenly within each pixel, and a further
    number that so fills (0, 1)."""
    strip = _tangle_strip(_repeats(steps), even_start.device)
    return torch.stack([strip[..., start : start + steps] for start in _starts(even_start)])


def _repeats(steps: int) -> int:
    return math.ceil(steps / STEPS_A_PIXEL / _EVEN_SETS) + 1


def _starts(even_start: Tensor) -> list[int]:
    return (STEPS_A_PIXEL * (even_start * _EVEN_SETS).long()).tolist()


@functools.lru_cache(2)
def _tangle_strip(repeats: int, device: torch.device) -> Tensor:
    height, turn, share = torch.special.ndtr(_even_strip(repeats, device, structures=4)[3])
    return torch.stack([*unit_vector(2 * height - 1, 2 * math.pi * turn), share])


@functools.lru_cache(4)
def _even_strip(repeats: int, device: torch.device, structures: int = 3) -> Tensor:
    """(structures, FIELDS, ROWS, T) normal numbers that fill their law evenly within each pixel.

    A pixel's mean over them is close to the mean over very many facets, which is how structure
    far below the lattice looks.
    """
    engine = torch.quasirandom.SobolEngine(structures * FIELDS, scramble=True, seed=0)
    numbers = engine.draw(_EVEN_SETS * STEPS_A_PIXEL * ROWS, dtype=torch.float64)
    gaussian = torch.special.ndtri(numbers.clamp(1e-7, 1 - 1e-7)).float()
    order = torch.randperm(_EVEN_SETS, generator=torch.Generator().manual_seed(0))
    sets = gaussian.view(_EVEN_SETS, -1)[order].view(-1, ROWS, structures, FIELDS)
    return sets.permute(2, 3, 1, 0).repeat(1, 1, 1, repeats).to(device)


@functools.lru_cache(2)
def _cell_values(device: torch.device) -> Tensor:
    """(FIELDS, _CELL_VALUES). Each slit starts at a random place in them."""
    values = normal(torch.Generator().manual_seed(0), FIELDS, _CELL_VALUES)
    return ((values - values.mean(1, keepdim=True)) / values.std(1, keepdim=True)).to(device)


def _scales(style: Style, resolution: Tensor) -> tuple[Tensor, Tensor]:
    """Sizes and shares of the variance, each (S, waves + 1). The last is that of the cells."""
    places = ((torch.arange(_WAVES).to(resolution) + 0.5) / _WAVES) ** style.skew[:, None]
    places, cells = torch.cat([places, style.cell_place[:, None]], 1), style.cell_share[:, None]
    sizes = style.length[:, None] * (style.band[:, None] * (2 * places - 1)).exp()
    weights = torch.cat([((1 - cells) / _WAVES).expand(-1, _WAVES), cells], 1)
    # Bisect for the factor on all sizes at which the blur removes the wanted share.
    wanted, step = unresolved_share(style.length, resolution), _BAND[1] / 2
    for _ in range(9):
        lost = (weights * unresolved_share(sizes, resolution[:, None])).sum(1)
        sizes = sizes * (step * (lost - wanted).sign()).exp()[:, None]
        step /= 2
    return sizes, weights


def _wave_amplitudes(weights: Tensor, speed: Tensor, generator: torch.Generator) -> Tensor:
    """The fields share their waves, which saves most cosines, and are made orthogonal on them."""
    tilt = _TILT_SCATTER * normal(generator, len(weights), FIELDS, 1)
    size = weights.sqrt()[:, None] * speed.clamp_min(0.1)[:, None] ** tilt
    phase = uniform(generator, *size.shape, within=(0, 2 * math.pi))
    fields: list[Tensor] = []
    for field in torch.cat([size * phase.cos(), size * phase.sin()], 2).unbind(1):
        for before in fields:
            field = field - before * (field * before).sum(1, keepdim=True)
        fields.append(field / field.norm(dim=1, keepdim=True).clamp_min(1e-6))
    amplitudes = torch.stack(fields, 1) * (2 * weights.sum(1)).sqrt()[:, None, None]
    return amplitudes.unflatten(2, (2, -1))


def _waves(structure: Structure, along: Tensor, across: Tensor) -> Tensor:
    k_along, k_across = structure.wave_vectors.unbind(1)
    x, y = k_along[..., None] * along[:, None], (across[..., None] * k_across[:, None])[:, None]
    even, odd = structure.wave_amplitudes[:, :, :, None].unbind(2)
    cosine, sine = y.cos(), y.sin()
    # cos(x + y) and sin(x + y) in two matrix products, far cheaper than at every point.
    field = (even * cosine + odd * sine).flatten(1, 2) @ x.cos()
    field.baddbmm_((odd * cosine - even * sine).flatten(1, 2), x.sin_())
    return field.unflatten(1, (FIELDS, ROWS))


def _cells(structure: Structure, layer: int, along: Tensor, across: Tensor) -> Tensor:
    """Bricks of uneven height, in courses at a random angle to the slit."""
    size = structure.cell_sizes[:, layer, None]
    x, y = (along / size)[:, None], (across / size)[..., None]
    turn, first_course, first_brick = structure.cell_layout.T[:, :, None, None]
    cosine, sine = (math.pi / 2 * turn).cos(), (math.pi / 2 * turn).sin()
    course = ((cosine * x + 50 * (1 + first_course)) + sine * y).floor_()
    # Irrational steps give each course its own height of brick.
    density = (0.754878 * course).frac_().abs_().mul_(0.9).add_(0.55)
    brick = ((sine * x + 50 * (1 + first_brick)) - cosine * y).mul_(density)
    start = (structure.cell_starts[:, layer, None, None] * _CELL_VALUES).int()
    cell = brick.int().add_(course.int(), alpha=7919).add_(start).bitwise_and_(_CELL_VALUES - 1)
    found = x.new_empty(FIELDS, cell.numel())
    for values, row in zip(_cell_values(x.device), found, strict=True):
        torch.index_select(values, 0, cell.view(-1), out=row)
    return found.view(FIELDS, *cell.shape).movedim(0, 1)
