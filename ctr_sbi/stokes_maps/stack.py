"""Blurred maps in one array, and the straight slits that are cut from them."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ctr_sbi.simulators.draws import Draws
from ctr_sbi.stokes_maps.blurring import SeenMap

# A cut that leaves its quadrant comes back this share of a side further on, and so does not
# retrace itself.
_SHIFT = 0.382
# A slit passes from the map of one mu to that of the next within so many pixels.
_FADE = 5


class Cut(NamedTuple):
    """Where S slits of N pixels lie in a Sun that has a map at each of several mu.

    Attributes:
        place: (S, N, 2), as shares of a map's sides.
        node: (S, N), the number of the map that gives the structure. It is whole but for a fade.
        mean_node: (S, N), the pixel's own mu among those numbers, which gives the mean Q/I and U/I.
    """

    place: Tensor
    node: Tensor
    mean_node: Tensor


class MapStack(NamedTuple):
    """`values` (P, C) are the points of all maps. The rest have a row for each map."""

    values: Tensor
    starts: Tensor
    shapes: Tensor
    means: Tensor
    steps: Tensor
    periodic: Tensor
    samples: Tensor

    @staticmethod
    def of(seen: Iterable[SeenMap]) -> "MapStack":
        values, *others = zip(*seen, strict=True)
        shapes = torch.tensor([x.shape[:2] for x in values])
        return MapStack(
            torch.from_numpy(np.concatenate([x.reshape(-1, x.shape[2]) for x in values])),
            shapes.prod(1).cumsum(0) - shapes.prod(1),
            shapes,
            torch.from_numpy(np.stack([x.mean((0, 1), np.float32) for x in values])),
            *(torch.from_numpy(np.stack(x)) for x in others),
        )

    def quadrant(self, number: int, quadrant: int) -> Tensor:
        """(points, C)."""
        (rows, columns), start = self.shapes[number].tolist(), self.starts[number]
        whole = self.values[start : start + rows * columns].view(rows, columns, -1)
        half = whole.tensor_split([rows // 2])[quadrant // 2]
        return half.tensor_split([columns // 2], 1)[quadrant % 2].flatten(0, 1)

    def cut_within(
        self,
        quadrants: Sequence[int],
        number: Tensor,
        along: Tensor,
        generator: torch.Generator | None,
    ) -> Tensor:
        """(S, N, C): the maps' own points, which a likelihood from their histograms describes.

        Each slit keeps to one of these quadrants. Its pixels lie `along` (N,) it, in arcsec, and
        in the maps of this `number` (S, N).
        """
        draws = torch.rand(4, len(number), 1, generator=generator, dtype=torch.float64)
        halves, steps = self.shapes[number] // 2, _direction(draws[2]) * along[:, None]
        # Without a scale, a map's points are taken as independent.
        sides = self.steps.norm(dim=1).nan_to_num(1e-3)[number] * halves
        place = draws[:2].movedim(0, -1) + steps / sides
        place = (place + _SHIFT * place.floor().flip(-1)) % 1
        quadrant = torch.tensor(quadrants)[(draws[3] * len(quadrants)).long()]
        corner = torch.stack([quadrant // 2, quadrant % 2], -1) * halves
        return self._at(number, corner + (place * halves).long().minimum(halves - 1))

    def cut(
        self, numbers: Tensor, mean_node: Tensor, pixel_scale: Tensor, aside: Tensor, line: Draws
    ) -> Cut:
        """Slits through whole maps, from a random point in a random direction.

        `numbers` (S, nodes) are each slit's maps by mu. Slits with one leader in `line` are
        parallel, and lie `aside` (S,) arcsec from it.
        """
        node = (mean_node + line.uniform((0.01, 0.99))[:, None]).floor()
        turn, start = line.uniform()[:, None], torch.stack([line.uniform(), line.uniform()], 1)
        sides = self.steps[numbers].float() * self.shapes[numbers][..., None, :]
        to_shares = sides.inverse()
        ahead, across = ((to_shares @ _direction(turn + x)[..., None])[..., 0] for x in (0, 0.25))
        moves = ahead.gather(1, node.long()[..., None].expand(-1, -1, 2))
        start = start + aside[:, None] * across[:, 0]
        place = start[:, None] + (moves * pixel_scale[:, None, None]).cumsum(1)
        padded = functional.pad(node[:, None], (_FADE // 2,) * 2, mode="replicate")
        return Cut(place, functional.avg_pool1d(padded, _FADE, 1)[:, 0], mean_node)

    def along(self, cut: Cut, numbers: Tensor) -> Tensor:
        """(S, N, C) in the maps of these `numbers`: (S, 1 or N, nodes)."""
        below, above, share = _bracket(numbers, cut.node)
        lower, upper, nearness = _bracket(numbers, cut.mean_node)
        values = self._between(below, cut.place).lerp(self._between(above, cut.place), share)
        shift = self.means[lower].lerp(self.means[upper], nearness)
        values[..., :2] += (shift - self.means[below].lerp(self.means[above], share))[..., :2]
        return values

    def _between(self, number: Tensor, place: Tensor) -> Tensor:
        """A periodic map goes on beyond its edges, and any other is mirrored there."""
        shape, periodic = self.shapes[number], self.periodic[number][..., None]
        point = (place % 1 * shape).where(periodic, (1 - (place % 2 - 1).abs()) * (shape - 1))
        first, (down, right) = point.long(), point.frac()[..., None].unbind(-2)
        a, b, c, d = (
            self._at(number, (first + torch.tensor([y, x])) % shape).float()
            for y in (0, 1)
            for x in (0, 1)
        )
        return a.lerp(b, right).lerp(c.lerp(d, right), down)

    def _at(self, number: Tensor, point: Tensor) -> Tensor:
        row, column = point.unbind(-1)
        return self.values[self.starts[number] + row * self.shapes[number, 1] + column]


def _direction(turns: Tensor) -> Tensor:
    """y and x of a unit vector."""
    return torch.stack([(2 * math.pi * turns).sin(), (2 * math.pi * turns).cos()], -1)


def _bracket(numbers: Tensor, node: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The maps on either side of each node, and the weight (S, N, 1) of the second."""
    numbers, lower = numbers.expand(*node.shape, -1), node.long()[..., None]
    below, above = (
        numbers.gather(2, (lower + n).clamp_max(numbers.shape[2] - 1))[..., 0] for n in (0, 1)
    )
    return below, above, node[..., None] - lower
