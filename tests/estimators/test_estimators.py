"""One set of behaviours, held by every estimator."""

import functools
import itertools
import json
import math
import pickle

import pytest
import torch

import ctr_sbi
from ctr_sbi import ExactLikelihood, InputError, Posterior
from ctr_sbi.diagnostics.divergence import divergence
from helpers import DATA, SLITS, approx, changed, seeded, share_tolerance, simulate, width

NETWORKS = ["clasp", "clasp-nle", "flow"]


@functools.cache
def estimator_called(name):
    if name in ("exact", "factorized"):
        return ExactLikelihood(name == "factorized")
    return ctr_sbi.load(DATA / "format-1" / "flow.safetensors" if name == "flow" else name)


@pytest.fixture(params=["exact", "factorized", *NETWORKS])
def estimator(request):
    return estimator_called(request.param)


@pytest.fixture
def posterior(estimator, paper_slit):
    return estimator.infer(paper_slit)


def test_the_density_is_normalized_and_the_draws_and_summary_follow_it(posterior):
    a, b = (torch.arange(300) + 0.5) / 10 - 10, (torch.arange(200) + 0.5) / 200
    mass = posterior.log_prob(torch.cartesian_prod(a, b)).exp().view(300, 200) * 0.1 * 0.005
    assert isinstance(posterior, Posterior) and mass.sum() == approx(1, abs=2e-3)
    draws = posterior.sample(20_000, seeded())
    for column, (name, edge, share) in enumerate([("a", 4, mass[:140]), ("b", 0.5, mass[:, :100])]):
        below = (draws[:, column] < edge).float().mean()
        assert below == approx(share.sum(), abs=share_tolerance(0.3, 20_000))
        row = posterior.summary()[name]
        below = (draws[:, column] < row["interval_68"][0]).float().mean()
        assert below == approx(0.16, abs=1.5 * share_tolerance(0.16, 20_000))
        assert row["interval_68"][0] < row["mode"] < row["interval_68"][1]


def test_shapes_bounds_and_seeds(posterior):
    assert posterior.sample((3, 2)).shape == (3, 2, 2)
    assert posterior.log_prob(posterior.sample((3, 2))).isfinite().all()
    assert posterior.log_prob((5, 0.5)).shape == ()
    assert posterior.log_prob([[21, 0.5], [5, -0.1], [math.inf, 0.5]]).tolist() == [-math.inf] * 3
    assert torch.equal(posterior.sample(5, seeded()), posterior.sample(5, seeded()))
    with pytest.raises(InputError, match="shape"):
        posterior.log_prob(torch.zeros(3))


def test_order_and_the_sign_of_u_do_not_matter(estimator, posterior, paper_slit):
    other = changed(paper_slit, u=-paper_slit.u)[torch.randperm(200, generator=seeded())]
    theta = posterior.sample(20, seeded())
    found = estimator.infer(other).log_prob(theta)
    torch.testing.assert_close(found, posterior.log_prob(theta), atol=5e-3, rtol=0)


def test_an_impossible_pixel_is_flagged_and_decides_nothing(estimator, paper_slit):
    q = paper_slit.q.clone()
    q[0] = 50
    spiked, without = estimator.infer(changed(paper_slit, q=q)), estimator.infer(paper_slit[1:])
    assert spiked.summary() == without.summary()
    assert "row 1 " in spiked.warnings[0] and spiked.fit.p_value < 0.01


def test_many_slits_of_any_length_are_read_lazily(estimator):
    endless = (simulate(pixels=1 + 7 * n, seed=n) for n in itertools.count())
    for n, posterior in enumerate(itertools.islice(estimator.infer_many(endless), 3)):
        alone = estimator.infer(simulate(pixels=1 + 7 * n, seed=n))
        for name in "ab":
            expected = alone.summary()[name]["interval_68"]
            assert posterior.summary()[name]["interval_68"] == approx(expected, abs=1e-3)


def test_a_used_estimator_can_be_sent_to_another_process(estimator, posterior, paper_slit):
    received = pickle.loads(pickle.dumps(estimator))
    assert received.infer(paper_slit).summary() == posterior.summary()


def test_the_global_random_stream_is_left_alone(paper_slit):
    state = torch.get_rng_state()
    posterior = ctr_sbi.load("clasp").infer(paper_slit)
    assert posterior.summary() and posterior.fit.p_value > 0.01
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("name", NETWORKS)
def test_networks_match_an_independent_code(name):
    expected = json.loads((SLITS / "expected.json").read_text())
    for file in (file for file in expected if "exact" in expected[file]):
        summary = estimator_called(name).infer(ctr_sbi.read_slit(SLITS / file)).summary()
        for parameter, (_, low, median, high, _) in expected[file]["exact"].items():
            assert summary[parameter]["median"] == approx(median, abs=0.5 * (high - low) / 2)


@pytest.mark.parametrize(("name", "most"), [("clasp", 0.015), ("clasp-nle", 0.1), ("flow", 0.1)])
@pytest.mark.slow
def test_networks_are_close_to_exact(exact, name, most):
    truths = exact.simulator.prior.base_dist.icdf(torch.rand(60, 2, generator=seeded()))
    slits = [simulate(theta, seed=n) for n, theta in enumerate(truths.tolist())]
    kl = torch.tensor(
        [divergence(exact.infer(s), estimator_called(name).infer(s)).kl for s in slits]
    )
    # An exponential law of that mean gives this much once in a thousand such samples.
    assert kl.mean() < most * (1 + 3.5 / math.sqrt(len(kl)))


def test_the_neural_likelihood_is_a_normalized_density():
    axis = torch.linspace(-1.5, 1.5, 151)
    q, u = torch.cartesian_prod(axis, axis).T[:, None]
    network = estimator_called("clasp-nle")._network
    mu, sigma = torch.full_like(q, 0.3), torch.full_like(q, 0.05)
    density = network.log_prob(torch.tensor([[-3, 0.2]]), mu, q, u, sigma)
    assert density.exp().sum() * 0.02**2 == approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "phrase"),
    [({"pixels": 2500}, "pixel count reaches 2500"), ({"sigma": 0.3}, "sigma reaches 0.3")],
)
def test_a_slit_outside_the_validated_range_is_flagged(clasp, options, phrase):
    warning = clasp.infer(simulate(**options)).warnings[0]
    assert phrase in warning and "--method exact" in warning


@pytest.mark.parametrize(
    ("pixels", "mu", "phrase"),
    [
        (20, (1, 1), "20 pixels lie near the disk centre"),
        (400, (0.96, 0.98), "400 pixels lie near the disk centre"),
        (600, (0, 0.05), "600 pixels lie within 0.1"),
        (200, (0.95, 1), None),
        (2000, (0, 1), None),
    ],
)
def test_pixels_that_crowd_at_one_mu_are_flagged(clasp, exact, pixels, mu, phrase):
    slit = simulate(pixels=pixels, mu=mu)
    flagged = [text for text in clasp.infer(slit).warnings if "add up" in text]
    assert [text.startswith(phrase) for text in flagged] == ([True] if phrase else [])
    assert not any("add up" in text for text in exact.infer(slit).warnings)


def test_a_network_takes_a_narrower_prior_but_no_wider_one(paper_slit):
    prior = {"a": (4, 9), "b": torch.distributions.Beta(2.0, 6.0)}
    found = ctr_sbi.load("clasp", prior=prior).infer(paper_slit)
    assert divergence(ExactLikelihood(prior=prior).infer(paper_slit), found).kl < 0.05
    with pytest.raises(InputError, match="goes beyond"):
        ctr_sbi.load("clasp", prior={"a": (0, 40)})


def test_refining_gives_the_exact_posterior_and_evidence(exact, paper_slit):
    refined = ctr_sbi.refine(estimator_called("factorized").infer(paper_slit))
    figures = refined.details["refine"]
    expected = exact.likelihood(paper_slit).log_evidence
    assert figures["log_evidence"] == approx(expected, abs=4 * figures["log_evidence_error"] + 1e-3)
    row = exact.infer(paper_slit).summary()["b"]
    assert refined.summary()["b"]["median"] == approx(row["median"], abs=0.06 * width(row))
    assert 0.9 < figures["efficiency"] < 1 and not refined.warnings


def test_the_warning_about_an_ignored_blur_outlives_refining(clasp, paper_slit):
    posterior = clasp.infer(changed(paper_slit, psf_fwhm=3))
    for each in (posterior, ctr_sbi.refine(posterior)):
        assert "ignores the PSF width" in each.warnings[0]


def test_a_low_efficiency_is_reported(clasp, paper_slit):
    too_wide = clasp.infer(paper_slit[::20])
    too_wide.slit, too_wide.slits = paper_slit, [paper_slit]
    assert "efficiency is only" in ctr_sbi.refine(too_wide).warnings[0]


def test_rounding_leaves_the_posterior_of_a_long_slit_smooth(clasp):
    posterior = clasp.infer(simulate(pixels=2000))
    line = posterior.sample(1, seeded()) + torch.linspace(0, 1e-3, 100)[:, None]
    assert posterior.log_prob(line).diff(n=2).abs().max() < 0.02
    assert not posterior.warnings
