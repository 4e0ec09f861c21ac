"""How far a posterior is from the exact one, by quadrature on the exact posterior's grid."""

from typing import NamedTuple

import torch

from ctr_sbi.inference.density import GridDensity
from ctr_sbi.inference.posterior import Posterior

_NEGLIGIBLE_MASS = 1e-8


class Divergence(NamedTuple):
    """For the exact density p and the estimate q.

    Attributes:
        kl: KL(p, q) in nat.
        c2st: The accuracy of the best possible classifier between their draws, which no trained
            one can exceed: 1/2 plus half the total variation.
        efficiency: Effective draws for each draw when q is reweighted to p, 1 / E_p[p / q].
    """

    kl: float
    c2st: float
    efficiency: float


def divergence(exact: Posterior, estimate: Posterior) -> Divergence:
    density = exact._density
    assert isinstance(density, GridDensity)
    used = density.mass.view(-1) > _NEGLIGIBLE_MASS
    mass = density.mass.view(-1)[used].double()
    log_exact = mass.log() - density.grid.log_volume.view(-1)[used]
    with torch.no_grad():
        log_ratio = log_exact - estimate.log_prob(density.grid.points[used])
    log_ratio = log_ratio.nan_to_num(100).clamp_max(100)
    return Divergence(
        float(mass @ log_ratio),
        0.5 + 0.5 * float(mass @ (-(-log_ratio).expm1()).clamp_min(0)),
        min(1.0, 1 / float(mass @ log_ratio.exp())),
    )
