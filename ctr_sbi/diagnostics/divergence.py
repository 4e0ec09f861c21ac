"""How far a posterior is from the exact one, by quadrature on the exact posterior's grid."""

from typing import NamedTuple

import torch

from ctr_sbi.posterior.posterior import Posterior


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
    with torch.no_grad():
        points, mass, log_exact = exact.density.quadrature()
        log_ratio = log_exact - estimate.log_prob(points)
    log_ratio = log_ratio.nan_to_num(100).clamp_max(100)
    return Divergence(
        float(mass @ log_ratio),
        0.5 + 0.5 * float(mass @ (-(-log_ratio).expm1()).clamp_min(0)),
        min(1.0, 1 / float(mass @ log_ratio.exp())),
    )
