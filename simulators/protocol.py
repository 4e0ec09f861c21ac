"""What training and the diagnostics need of a simulator."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor
from torch.distributions import Distribution


@runtime_checkable
class Simulator(Protocol):
    """A model of noisy slits. Any class with these three members is one."""

    @property
    def parameter_names(self) -> Sequence[str]:
        """The D columns of theta."""

    @property
    def prior(self) -> Distribution:
        """A uniform distribution over a box of D parameters."""

    def simulate(
        self, theta: Tensor, mu: Tensor, sigma: Tensor, generator: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        """Noisy q and u in percent, each (S, N), for theta (S, D) and mu and sigma (S, N)."""
