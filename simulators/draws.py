"""Random numbers from a generator, on that generator's device."""

import math

import torch
from torch import Tensor

Range = tuple[float, float]


def uniform(generator: torch.Generator, *shape: int, within: Range = (0, 1)) -> Tensor:
    numbers = torch.empty(shape, dtype=torch.float32, device=generator.device)
    return numbers.uniform_(*within, generator=generator)


def log_uniform(generator: torch.Generator, *shape: int, within: Range) -> Tensor:
    logs = uniform(generator, *shape, within=(math.log(within[0]), math.log(within[1])))
    return logs.exp().clamp(*within)


def normal(generator: torch.Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float32, device=generator.device)


def shared(values: Tensor, first: Tensor, chance: float, generator: torch.Generator) -> Tensor:
    """With this chance, all slits of a group take the values of its first slit.

    Args:
        values: (S, ...), drawn apart for each slit.
        first: (S,), the number of the first slit of each slit's group.
        chance: From 0 to 1, decided once for each group.
        generator: The source of that decision.
    """
    together = uniform(generator, len(first))[first] < chance
    return values[torch.where(together, first, torch.arange(len(first), device=first.device))]
