"""A posterior as the sum of one for each geometry of the field."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ctr_sbi.posterior.densities.density import Density
from ctr_sbi.posterior.parameters.box import Box

INCLINATION = Box({"inclination": (0.0, 90.0)})
# Above this probability an ordered field counts as the explanation of a net signal.
_PLAUSIBLE = 0.2


class GivenGeometry(NamedTuple):
    """The probability of one geometry, and the posterior if it is the true one."""

    probability: float
    density: Density


class Geometries(NamedTuple):
    """`inclination` is over INCLINATION, in degrees from the vertical, if the field is ordered.

    The probabilities are those that the data give, even where a geometry is `stated`.
    """

    each: Mapping[str, GivenGeometry]
    inclination: Density
    stated: str | None

    def sample(self, count: int, generator: torch.Generator) -> tuple[Tensor, list[str]]:
        """Draws of the parameters, and the geometry of each."""
        names = [self.stated] if self.stated else list(self.each)
        weights = torch.tensor([self.each[name].probability + 1e-12 for name in names])
        chosen = [names[n] for n in torch.multinomial(weights, count, True, generator=generator)]
        draws = {name: self.each[name].density.sample(count, generator) for name in names}
        return torch.stack([draws[name][n] for n, name in enumerate(chosen)]), chosen


def may_be_ordered(density: Density) -> bool:
    found = density.geometries()
    return bool(
        found and "ordered" in found.each and found.each["ordered"].probability >= _PLAUSIBLE
    )
