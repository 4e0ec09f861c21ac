"""What training, loading and the report ask of a network."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ctr_sbi.injection.setups import Setups, draw_setups
from ctr_sbi.observing.domain import Domain
from ctr_sbi.observing.slit import Slit
from ctr_sbi.posterior.densities.density import Density
from ctr_sbi.posterior.densities.surface import Surface
from ctr_sbi.posterior.parameters.box import Box
from ctr_sbi.posterior.parameters.prior import Prior
from ctr_sbi.simulators import Line, Simulator
from ctr_sbi.support.errors import InputError


@dataclass(frozen=True)
class Step:
    """What a loss needs to simulate its batch of `pixels` pixels. `progress` runs from 0 to 1.

    It stays at 1 in the polish: the last steps, at a low learning rate.
    `side_generator(n)` starts the n-th of further random streams, which are the same at every
    step: with them a loss can use one costly simulation in several steps. `line` is the one to
    simulate, for a simulator of several. `draw` makes the batch of one of our own networks.
    """

    simulator: Simulator
    domain: Domain
    generator: torch.Generator
    pixels: int
    progress: float
    bfloat16: bool
    number: int
    side_generator: Callable[[int], torch.Generator]
    draw: Callable[["Network", "Step"], Any] | None = None
    line: Line | None = None

    @property
    def polishing(self) -> bool:
        return self.progress >= 1

    def observe(self, theta: Tensor, pixels: int) -> tuple[Setups, list[Tensor]]:
        """Set-ups, and the mu, q, u and sigma of one slit for each theta."""
        setups = draw_setups(self.domain, len(theta), pixels, self.generator).in_line(self.line)
        with torch.no_grad():
            q, u = setups.simulate(self.simulator, theta, self.generator)
        return setups, [setups.mu, q.float(), u.float(), setups.sigma]

    def fast_precision(self) -> torch.autocast:
        return fast_precision(self.generator.device, self.bfloat16)


def fast_precision(device: torch.device, enabled: bool) -> Any:
    return torch.autocast(device.type, torch.bfloat16) if enabled else contextlib.nullcontext()


class Network(nn.Module):
    """A new kind of network subclasses this, and gives `loss` and either `surface` or `density`.

    It is made as `Class(box, mirror=..., **settings)`, from the settings of its config.

    Args:
        box: The parameters' names and ranges. `box.sample(count, generator)` draws from the
            prior, and `box.to_unit(theta)` maps them onto the unit cube.
        mirror: The simulator is symmetric in u.

    Attributes:
        has_likelihood: It gives a `surface`, and so takes other priors and MCMC.
        correlated: It is for slits of correlated pixels.
        batched: It gives `densities`, which `infer_many` then uses.
        most_slits: Above 1, it gives a `joint_density` of up to so many slits.
        channels: Those of a slit that it uses beside q and u.
        takes_lines: It tells lines apart. Else a simulator of several gets one network for each.
        cheap: A posterior takes milliseconds, so its report can afford many slits.
        betas: How slowly the optimizer's mean gradient and mean square follow each step.
        precondition_every: Steps between updates of the optimizer's preconditioner.
        polish_rate: The share of the learning rate at which the polish starts.
    """

    has_likelihood, correlated, cheap = True, False, True
    batched, most_slits, takes_lines = False, 1, False
    gives_regions = knows_geometries = False
    channels: Sequence[str] = ()
    betas, precondition_every, polish_rate = (0.95, 0.99), 20, 1 / 32

    def __init__(self, box: Box, *, mirror: bool) -> None:
        super().__init__()
        self.box, self.mirror = box, mirror

    @property
    def device(self) -> torch.device:
        """Where its weights are. It takes its inputs there, and gives its results on the CPU."""
        return next(self.parameters()).device

    @classmethod
    def settings_for(cls, simulator: Simulator, domain: Domain) -> dict[str, Any]:
        """Further arguments that follow from the model. The checkpoint keeps them."""
        return {}

    def stating(self, geometry: str) -> "Network":
        """With the same weights, for a field of this geometry, if it `knows_geometries`."""
        return self

    def region_fields(
        self, slits: Sequence[Slit], masks: Sequence[np.ndarray], sets: np.ndarray
    ) -> tuple[list[Density], Callable[[Tensor], Tensor]]:
        """The members of `Estimator.region_fields`, if it `gives_regions`."""
        raise NotImplementedError

    def loss(self, step: Step) -> Tensor:
        """The loss on a fresh batch, such as `step.observe(theta, pixels)` simulates."""
        if step.draw is None:
            raise NotImplementedError
        return self.objective(step.draw(self, step))

    def objective(self, batch: Any) -> Tensor:
        """The loss on a ready batch. Our own networks give this, and training draws for them."""
        raise NotImplementedError

    def surface(self, slit: Slit) -> Surface:
        """The slit's log likelihood against the parameters."""
        raise InputError("This network has no likelihood for MCMC to sample.")

    def density(self, slit: Slit) -> Density:
        """The posterior under the training prior, for a network without a likelihood."""
        raise NotImplementedError

    def densities(self, slits: Sequence[Slit], prior: Prior) -> Sequence[Density]:
        """The posterior of each slit of a batch, for a network that is `batched`."""
        raise NotImplementedError

    def joint_density(self, slits: Sequence[Slit]) -> Density:
        """The same for several correlated slits."""
        raise NotImplementedError
