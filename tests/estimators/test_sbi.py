import math

import pytest
import torch
from sbi.analysis import pairplot
from sbi.diagnostics import run_sbc, run_tarp
from sbi.diagnostics.sbc import check_uniformity_frequentist
from sbi.inference import ImportanceSamplingPosterior
from sbi.utils.metrics import c2st

import ctr_sbi
from ctr_sbi.diagnostics.divergence import divergence
from ctr_sbi.posterior.densities import mcmc
from helpers import seeded, share_tolerance, simulate, width

pytestmark = pytest.mark.filterwarnings("ignore:::sbi", "ignore::UserWarning")


@pytest.mark.parametrize("name", ["clasp", "clasp-nle"])
@pytest.mark.slow
def test_sbi_diagnostics_run_on_our_posterior(name):
    torch.manual_seed(0)
    estimator, like, count = ctr_sbi.load(name), simulate(pixels=20), 100
    posterior = ctr_sbi.sbi_posterior(estimator, like)
    theta = estimator.simulator.prior.sample((count,))
    x = torch.cat(estimator.simulator.simulate(theta, like.mu, 0.05), 1)
    ranks, _ = run_sbc(theta, x, posterior, 100, show_progress_bar=False)
    assert len(ranks) == count
    assert check_uniformity_frequentist(ranks, 100).min() > 1e-3
    coverage, level = run_tarp(
        theta, x, posterior, num_posterior_samples=100, show_progress_bar=False
    )
    assert (coverage - level).abs().max() < share_tolerance(0.5, count)
    torch.testing.assert_close(
        posterior.log_prob(theta), estimator.infer(like).log_prob(theta), atol=1e-3, rtol=1e-4
    )


def test_sbi_plots_and_samplers_take_our_objects(clasp, exact, paper_slit):
    torch.manual_seed(0)
    draws = ctr_sbi.sbi_posterior(clasp, paper_slit).sample((500,), show_progress_bars=False)
    assert pairplot(draws)[1].shape == (2, 2)
    potential = ctr_sbi.sbi_potential(exact.infer(paper_slit))
    sampler = ImportanceSamplingPosterior(potential, potential.prior)
    resampled = sampler.sample(
        (500,), x=potential.x_o, oversampling_factor=1000, show_progress_bars=False
    )
    assert c2st(draws, resampled) == pytest.approx(0.5, abs=share_tolerance(0.5, 1000))


@pytest.mark.slow
def test_mcmc_agrees_with_the_grid(exact, paper_slit):
    grid, sampled = exact.infer(paper_slit), exact.infer(paper_slit, mcmc=True)
    figures = sampled.details["mcmc"]
    assert figures["r_hat"] < 1.05 and not sampled.warnings
    for name in "ab":
        expected, found = grid.summary()[name], sampled.summary()[name]
        tolerance = 4 * 1.5 * width(expected) / math.sqrt(figures["effective_draws"])
        assert found["median"] == pytest.approx(expected["median"], abs=tolerance)
        assert width(found) == pytest.approx(width(expected), abs=tolerance)
    assert abs(divergence(grid, sampled).kl) < 0.03


def test_chains_that_disagree_are_noticed():
    chains = torch.randn(8, 200, 2, generator=seeded())
    assert mcmc.convergence(chains)[0] < 1.02
    chains[0] += 3
    assert mcmc.convergence(chains)[0] > 1.2


def test_short_chains_get_a_warning(clasp, paper_slit, monkeypatch):
    monkeypatch.setattr(mcmc, "STEPS", 8)
    monkeypatch.setattr(mcmc, "WARM_UP", 1)
    assert "has not converged" in clasp.infer(paper_slit, mcmc=True).warnings[0]
