"""The labels that teach clasp, and their loss."""

import pytest
import torch

from ctr_sbi.estimators.neural.networks import grid_npe
from ctr_sbi.estimators.neural.networks.grid_npe import score_loss
from ctr_sbi.estimators.neural.networks.network import Step
from ctr_sbi.observing.domain import Domain
from ctr_sbi.posterior.parameters.box import prior_box
from ctr_sbi.simulators import CTR
from ctr_sbi.training.batches.soft_labels import labelled_pixels
from ctr_sbi.training.batches.stream import Batches
from helpers import approx, seeded

PIXELS = 240_000


def moments(q, u):
    return torch.stack([q, q**2, u**2], -1)


@pytest.mark.parametrize("theta", [(5.0, 0.4), (-1.5, 0.3)])
def test_labels_give_the_slope_of_any_mean_of_the_pixels(theta):
    """d E[f] / d theta = E[f score] for every f, and only for the true score."""
    domain = Domain(pixels=(1, 2000), sigma=(0.05, 0.06), mu=(0.3, 0.4))
    step = Step(CTR(), domain, seeded(), PIXELS, 0.9, False, 0, seeded)
    theta = torch.tensor([theta])
    (mu, q, u, sigma), labels, scale = labelled_pixels(step, theta, PIXELS)
    centred = moments(q[0], u[0]) - moments(q[0], u[0]).mean(0)
    for label, nudge in zip(labels[0].T, 0.1 * scale[0].diag(), strict=True):
        above, below = (
            moments(*CTR().simulate(theta + sign * nudge, mu, sigma, seeded(1)))[0]
            for sign in (1, -1)
        )
        slopes, products = (above - below) / 0.2, centred * label[:, None]
        error = ((slopes.var(0) + products.var(0)) / PIXELS).sqrt()
        assert ((slopes - products).mean(0).abs() < 4 * error).all()
        assert (slopes.mean(0).abs() > 8 * error).any()
        # A facet's own score has a variance of about 1.
        assert label.var() < 0.5


def test_the_loss_is_least_at_the_labels_and_weighs_errors_by_the_information():
    labels = torch.randn(1, 4000, 2, generator=seeded()) * torch.tensor([1.0, 3.0])
    assert score_loss(labels, labels) == 0
    weak, strong = (score_loss(labels, labels + shift) for shift in torch.eye(2))
    assert (weak, strong) == approx([0.5, 0.5 / 9], rel=4 * (2 / 4000) ** 0.5 + 0.02)


def test_the_uneven_draws_of_theta_in_training_are_not_learned_as_a_likelihood(monkeypatch):
    """A likelihood that says nothing must already be the best one for slits that say nothing."""

    class Silent:
        parameter_names, prior = CTR().parameter_names, CTR().prior

        def simulate(self, theta, mu, sigma, generator):
            return torch.zeros_like(mu), torch.zeros_like(mu)

    monkeypatch.setattr(grid_npe, "_PART_WEIGHT", 0)
    box = prior_box(Silent())
    network = grid_npe.GridNPE(box, mirror=True, width=4, depth=1, rank=1, theta_width=4)
    tilt = torch.zeros((), requires_grad=True)
    monkeypatch.setattr(network, "psi", lambda theta: tilt * theta[:, :1].abs().float())
    network.project.weight.detach().zero_()
    network.project.bias.detach().fill_(1 / 8)
    domain = Domain(pixels=(1, 8), sigma=(0.05, 0.06), mu=(0, 1))
    network.loss(
        Step(Silent(), domain, seeded(), 8 * 6400, 0.0, False, 0, seeded, Batches())
    ).backward()
    # The slope is the mean |a| of the prior less that of 6,400 draws, each scattering by 6.
    assert tilt.grad.abs() < 4 * 6 / 6400**0.5
