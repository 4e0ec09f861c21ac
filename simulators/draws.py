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
