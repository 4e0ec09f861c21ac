"""A cell's field, allowing that the cell may have little in common with the rest of its map.

The head for regions has seen mostly Suns whose field varies little, and draws a cell far towards
the mean. So half of the probability goes to the posterior of the cell's own pixels alone.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ctr_sbi.estimators.interface import Estimator
from ctr_sbi.observing.slit import Slit
from ctr_sbi.posterior.densities.density import Density
from ctr_sbi.support.environment import single_precision

_FEWEST_PIXELS = 4


class _Binned(Density):
    """Of b alone, and even within each of its bins."""

    def __init__(self, edges: np.ndarray, mass: np.ndarray, shared: Density) -> None:
        self._edges, self._mass, self._shared = edges, mass, shared

    def profile(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """It decides whether b reaches an edge, which a few pixels alone can seldom exclude."""
        return self._shared.profile(axis)

    def marginal(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        return self._edges, self._mass

    def log_prob(self, theta: Tensor) -> Tensor:
        cell = np.searchsorted(self._edges[1:-1], theta[..., 0].numpy())
        return torch.as_tensor((self._mass / np.diff(self._edges))[cell]).log()

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        levels = torch.rand(count, 1, generator=generator).numpy()
        return torch.as_tensor(np.interp(levels, [0, *self._mass.cumsum()], self._edges))


@single_precision
@torch.no_grad()
def with_cells_alone(
    estimator: Estimator, shared: Sequence[Density], cells: Sequence[Slit]
) -> list[Density]:
    """`shared` are the cells' densities within their map. Released checkpoints keep those."""
    found, flat = list(shared), estimator.with_prior(None) or estimator
    fewest = max(_FEWEST_PIXELS, estimator.domain.pixels[0])
    chosen = [n for n, cell in enumerate(cells) if len(cell) >= fewest]
    if not chosen or getattr(estimator, "metadata", {}).get("format_version", 3) < 3:
        return found
    column = estimator.parameter_names.index("b")
    for number, alone in zip(chosen, flat.densities([cells[n] for n in chosen]), strict=True):
        (edges, mass), (own_edges, own) = shared[number].marginal(0), alone.marginal(column)
        own = np.diff(np.interp(edges, own_edges, [0, *own.cumsum()]))
        found[number] = _Binned(edges, (mass + own) / 2, shared[number])
    return found
