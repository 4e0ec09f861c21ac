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


class Draws:
    """One random choice for each of S slits, (S,). Slits with the same leader get the same."""

    def __init__(self, generator: torch.Generator, leader: Tensor) -> None:
        self.generator, self.leader = generator, leader

    def uniform(self, within: Range = (0, 1)) -> Tensor:
        return uniform(self.generator, len(self.leader), within=within)[self.leader]

    def log_uniform(self, within: Range) -> Tensor:
        return log_uniform(self.generator, len(self.leader), within=within)[self.leader]

    def normal(self, scatter: float = 1) -> Tensor:
        return scatter * normal(self.generator, len(self.leader))[self.leader]

    def chance(self, share: float) -> Tensor:
        return self.uniform() < share

    def together(self, share: float) -> "Draws":
        """Draws in which only this share of the groups follow their leader."""
        own = torch.arange(len(self.leader), device=self.leader.device)
        return Draws(self.generator, self.leader.where(self.chance(share), own))


def shared(values: Tensor, first: Tensor, chance: float, generator: torch.Generator) -> Tensor:
    """With this chance, all slits of a group take the values (S, ...) of its `first` slit."""
    return values[Draws(generator, first).together(chance).leader]
