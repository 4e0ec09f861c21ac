"""Random fields on a lattice whose value at every point is uniform on (0, 1).

Each texture maps correlation lengths (S,), in lattice steps, to (5, S, along, across): one field
for each of a facet's five random numbers. The length is the integral of the correlation function
along a line, which for equal patches is their width. Zero length gives independent points.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

FIELDS = 5
_SHORTEST = 1e-3

Texture = Callable[[Tensor, int, int, torch.Generator | None], Tensor]


def _uniform(like: Tensor, generator: torch.Generator | None, *shape: int) -> Tensor:
    return like.new_empty(shape).uniform_(generator=generator)


def _gaussian_field(
    length: Tensor, along: int, across: int, generator: torch.Generator | None, *, power: int
) -> Tensor:
    """A Gaussian field of correlation exp(-|x / width|^power) on each axis, through its CDF."""
    width = length.clamp_min(_SHORTEST) / (2 * math.gamma(1 + 1 / power))
    # The transform is periodic; the margin keeps the two ends of the slit apart.
    margin = min(float(length.max()) * 2, 8.0 * along)
    period = 32 * math.ceil((along + margin) / 32)
    steps = torch.arange(period).to(length)
    distance = torch.minimum(steps, period - steps) / width[:, None]
    spectrum = torch.fft.fft(_decay(distance**power)).real.clamp_min(0)
    gain = (spectrum / spectrum.mean(-1, keepdim=True)).sqrt()[:, None, : period // 2 + 1]
    white = length.new_empty(FIELDS, len(length), across, period).normal_(generator=generator)
    field = torch.fft.irfft(torch.fft.rfft(white) * gain, period)[..., :along]

    rows = torch.arange(across).to(length)
    gaps = (rows[:, None] - rows).abs() / width[:, None, None]
    values, vectors = torch.linalg.eigh(_decay(gaps**power))
    root = (vectors * values.clamp_min(0).sqrt()[:, None]) @ vectors.mT
    return torch.special.ndtr(field.mT @ root)


def _decay(exponent: Tensor) -> Tensor:
    # Subnormal numbers would slow everything after this.
    return (-exponent.clamp_max(30)).exp()


def _patch_starts(
    length: Tensor, size: int, regular: Tensor, generator: torch.Generator | None
) -> Tensor:
    """(S, size): for each point of a line, the first point of its patch."""
    length = length.clamp_min(_SHORTEST)[:, None]
    steps = torch.arange(size, device=length.device)
    tile = (steps / length + _uniform(length, generator, len(length), 1)).floor()
    even_edge = tile.diff(prepend=tile[:, :1]) > 0
    random_edge = _uniform(length, generator, len(length), size) >= (-2 / length).exp()
    return (steps * torch.where(regular, even_edge, random_edge)).cummax(-1).values


def _patches(length: Tensor, along: int, across: int, generator: torch.Generator | None) -> Tensor:
    """Rectangles of constant value: all of one size on half the slits, of random sizes else."""
    regular = _uniform(length, generator, len(length), 1) < 0.5
    first_along = _patch_starts(length, along, regular, generator)
    first_across = _patch_starts(length, across, regular, generator)
    owner = (first_along[:, :, None] * across + first_across[:, None]).flatten(1)
    values = _uniform(length, generator, FIELDS, len(length), along * across)
    return values.gather(2, owner.expand_as(values)).unflatten(2, (along, across))


def _voronoi(length: Tensor, along: int, across: int, generator: torch.Generator | None) -> Tensor:
    """Polygons of constant value, around points scattered at one for each squared length."""
    axes = (torch.arange(along).to(length), torch.arange(across).to(length))
    points = torch.cartesian_prod(*axes)
    fields = []
    for size in length.tolist():
        if size < 0.5:
            fields.append(_uniform(length, generator, FIELDS, len(points)))
            continue
        box = length.new_tensor([along, across]) + 4 * size
        count = math.ceil(float(box.prod()) / size**2)
        centres = _uniform(length, generator, count, 2) * box - 2 * size
        owner = torch.cat([torch.cdist(part, centres).argmin(1) for part in points.split(1024)])
        fields.append(_uniform(length, generator, FIELDS, count)[:, owner])
    return torch.stack(fields, 1).unflatten(2, (along, across))


TEXTURES: dict[str, Texture] = {
    "smooth": partial(_gaussian_field, power=2),
    "rough": partial(_gaussian_field, power=1),
    "patches": _patches,
    "voronoi": _voronoi,
}
