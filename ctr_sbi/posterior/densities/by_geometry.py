"""A posterior as the sum of one for each geometry of the field."""

from collections.abc import Mapping
from typing import NamedTuple

from ctr_sbi.posterior.densities.density import Density
from ctr_sbi.posterior.parameters.box import Box

INCLINATION = Box({"inclination": (0.0, 90.0)})


class GivenGeometry(NamedTuple):
    """The probability of one geometry, and the posterior if it is the true one."""

    probability: float
    density: Density


class Geometries(NamedTuple):
    """`inclination` is over INCLINATION, in degrees from the vertical, if the field is ordered."""

    each: Mapping[str, GivenGeometry]
    inclination: Density
