"""Named features, and the one layer that brings them to order one."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

# For each feature by name, the means and the scatters of its parts. The order is the network's.
Moments = Mapping[str, Sequence[Sequence[float]]]
# A feature that scatters less than this is a flag or a constant, and stays as it is.
_CONSTANT = 1e-4


class Features(NamedTuple):
    """Values by name, each shaped like `known` or a stack of such; and where they mean anything."""

    values: dict[str, Tensor]
    known: Tensor

    def parts(self, name: str) -> Tensor:
        return self.values[name].reshape(-1, *self.known.shape)


class Standardize(nn.Module):
    """Features -> (..., size): (value - mean) / scatter, and zero where nothing is known."""

    mean: Tensor
    scatter: Tensor

    def __init__(self, moments: Moments) -> None:
        super().__init__()
        self.names = list(moments)
        for column, name in enumerate(("mean", "scatter")):
            numbers = [x for each in moments.values() for x in each[column]]
            # The checkpoint holds them by name, in the network's settings.
            self.register_buffer(name, torch.tensor(numbers), persistent=False)

    def forward(self, features: Features) -> Tensor:
        values = torch.cat([features.parts(name) for name in self.names]).movedim(0, -1)
        return (values - self.mean).div_(self.scatter).mul_(features.known[..., None])


def measure(samples: Iterable[Mapping[str, Features]]) -> dict[str, Moments]:
    """The moments of each set of features, over all samples that have it."""
    found: dict[str, dict[str, list[Tensor]]] = {}
    for sample in samples:
        for kind, features in sample.items():
            for name in features.values:
                known = features.parts(name)[:, features.known > 0]
                found.setdefault(kind, {}).setdefault(name, []).append(known)
    return {
        kind: {name: _moments(torch.cat(parts, 1)) for name, parts in named.items()}
        for kind, named in found.items()
    }


def _moments(values: Tensor) -> list[list[float]]:
    scatter, mean = torch.std_mean(values.double(), 1, correction=0)
    varies = scatter > _CONSTANT
    # Rounded, so that every platform measures the same.
    return [
        [float(f"{x:.3g}") for x in each]
        for each in (mean.where(varies, 0), scatter.where(varies, 1))
    ]
