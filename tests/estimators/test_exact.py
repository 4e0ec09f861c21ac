import json
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Beta, MultivariateNormal, Normal, Uniform

import ctr_sbi
from ctr_sbi import ExactLikelihood, InputError, Slit
from ctr_sbi.estimators.exact import cached_table, exact_likelihood
from ctr_sbi.simulators import CTR
from helpers import B_50, SLITS, approx, changed, seeded, simulate, width

EXPECTED = json.loads((SLITS / "expected.json").read_text())


def brute_force(slit, theta, generator, draws):
    """Each pixel's density from fresh simulations, and its standard error. No table."""
    mu = slit.mu[:, None].expand(-1, draws)
    q, u = CTR(line=slit.line).simulate(theta.double().expand(len(slit), -1), mu, 0.0, generator)
    squared = (q - slit.q[:, None]) ** 2 + (u - slit.u[:, None]) ** 2
    variance = slit.sigma[:, None] ** 2
    terms = (-squared / (2 * variance)).exp() / (2 * math.pi * variance)
    return terms.mean(1), terms.std(1) / math.sqrt(draws)


@pytest.mark.parametrize("method", ["exact", "factorized"])
@pytest.mark.parametrize("name", [name for name in EXPECTED if "exact" in EXPECTED[name]])
def test_quantiles_match_an_independent_code(name, method):
    posterior = ExactLikelihood(method == "factorized").infer(ctr_sbi.read_slit(SLITS / name))
    for parameter, expected in EXPECTED[name][method].items():
        row = posterior.summary()[parameter]
        found = sorted([*row["interval_68"], *row["interval_95"], row["median"]])
        assert found == approx(expected, abs=0.2 * (expected[3] - expected[1]) / 2)


@pytest.mark.parametrize("theta", [(-10, 0), (-10, 1), (20, 0), (20, 0.999), (0, 0.03), (3.3, 0.5)])
@pytest.mark.parametrize("mu", [0.0, 0.37, 0.998, 1.0])
def test_densities_match_fresh_simulations_at_the_edges(exact, theta, mu):
    sigma = torch.tensor([0.02, 0.05, 0.5])
    slit = simulate(theta, 3, sigma, mu=(mu, mu))
    expected, error = brute_force(slit, torch.tensor([theta]), seeded(1), 100_000)
    found = torch.stack([exact.likelihood(slit[n : n + 1]).log(theta) for n in range(3)]).exp()
    # Sampling noise, plus 1 % for the table.
    assert ((found - expected).abs() < 4.5 * error + 0.01 * expected).all()


# The finest table takes a minute for the whole disk. Here its signals are largest.
NEAR_THE_LIMB = (0, 0.2)


@pytest.mark.parametrize("mu", [NEAR_THE_LIMB, pytest.param((0, 1), marks=pytest.mark.slow)])
@pytest.mark.slow
def test_the_finest_table_matches_fresh_simulations(exact, mu):
    theta = (2.0, 0.1)
    slit = simulate(theta, 20, 0.01, mu=mu)
    expected, error = brute_force(slit, torch.tensor([theta]), seeded(1), 400_000)
    noise = float((error / expected).norm())
    assert exact.likelihood(slit).log(theta) == approx(expected.log().sum(), abs=4 * noise)


@pytest.mark.parametrize(("line", "sigma"), [("mg-ii-k", 0.12), ("ca-i-4227", 0.25)])
@pytest.mark.parametrize("theta", [(-6, 0.05), (8, 0.6)])
@pytest.mark.slow
def test_other_lines_match_fresh_simulations(exact, line, sigma, theta):
    slit = simulate(theta, 12, sigma, mu=(0, 1), simulator=CTR(line=line))
    expected, error = brute_force(slit, torch.tensor([theta]), seeded(1), 100_000)
    found = torch.stack([exact.likelihood(slit[n : n + 1]).log(theta) for n in range(12)]).exp()
    # Most of these lines' signals fall into a few bins around zero, where the table errs by 2 %.
    assert ((found - expected).abs() < 4.5 * error + 0.03 * expected).all()


@pytest.mark.slow
def test_four_precise_pixels_of_calcium_give_the_posterior_of_brute_force(exact):
    q, u = [-0.098, 0.542, 0.124, -0.206], [0.565, -0.101, -0.381, 0.241]
    row = exact.infer(Slit([0.42] * 4, q, u, 0.013, line="ca-i-4227")).summary()["b"]
    # From 262,144 facets at each of 20 x 25 values of theta, without a table.
    assert [row["median"], *row["interval_68"]] == approx([0.693, 0.495, 0.853], abs=0.015)


def test_finer_noise_than_the_table_resolves_is_raised_to_its_floor(exact):
    slit = simulate(sigma=0.003, mu=NEAR_THE_LIMB)
    posterior = exact.infer(slit)
    assert "raised to the floor of 0.0097 % in 200 pixels" in posterior.warnings[0]
    at_floor = exact.infer(changed(slit, sigma=0.00966))
    assert not at_floor.warnings
    assert posterior.summary()["b"]["median"] == approx(at_floor.summary()["b"]["median"], abs=1e-3)


@given(st.randoms(use_true_random=False))
def test_neither_order_nor_the_sign_of_u_matters(exact, random):
    slit, theta = (
        simulate(pixels=30, seed=random.randrange(1000)),
        torch.tensor([[5, 0.5], [-2, 0.1]]),
    )
    signs = torch.tensor([random.choice((-1, 1)) for _ in range(30)])
    other = changed(slit, u=signs * slit.u)[torch.tensor(random.sample(range(30), 30))]
    expected = exact.likelihood(slit).log(theta)
    torch.testing.assert_close(exact.likelihood(other).log(theta), expected, atol=1e-3, rtol=0)


@pytest.mark.slow
def test_the_grid_follows_a_narrow_posterior(exact):
    wide, narrow = (exact.infer(simulate(pixels=n)) for n in (200, 20_000))
    for name, truth in (("a", 5), ("b", B_50)):
        row = narrow.summary()[name]
        assert abs(row["median"] - truth) < 4 * width(row)
        assert width(wide.summary()[name]) / width(row) == approx(10, rel=0.5)
    assert len(narrow.sample(1000, seeded())[:, 1].unique()) > 900
    assert not narrow.warnings


def test_the_maximum_is_not_snapped_to_a_node(exact, paper_slit):
    likelihood = exact.likelihood(paper_slit)
    nearby = likelihood.maximum + 1e-4 * torch.randn(200, 2, generator=seeded())
    assert (likelihood.ratio(nearby) <= 1 + 1e-9).all()
    assert likelihood.ratio(likelihood.maximum) == 1
    both_ways = likelihood.ratio((5, 0.5), (3, 0.4)) * likelihood.ratio((3, 0.4), (5, 0.5))
    assert both_ways == approx(1)
    with pytest.raises(InputError, match="outside the prior"):
        likelihood.log((50, 0.5))


def test_the_evidence_is_the_mean_likelihood_over_the_prior(exact):
    likelihood = exact.likelihood(simulate(pixels=10))
    uniform = torch.rand(100_000, 2, generator=seeded())
    values = likelihood.log(uniform * torch.tensor([30, 1]) - torch.tensor([10, 0])).exp()
    error = float(values.std()) / math.sqrt(len(values))
    assert math.exp(likelihood.log_evidence) == approx(values.mean(), abs=4 * error)


@pytest.mark.parametrize(
    "prior",
    [
        {"a": (2, 8), "b": (0.3, 0.9)},
        {"a": Normal(4.0, 0.02), "b": Beta(4.0, 2.0)},
        Uniform(torch.tensor([0.0, 0.1]), torch.tensor([9.0, 0.7])),
        MultivariateNormal(torch.tensor([4.0, 0.5]), torch.tensor([[1, 0.05], [0.05, 0.01]])),
    ],
)
@pytest.mark.slow
def test_other_priors_follow_bayes_theorem(exact, paper_slit, prior):
    def log_prior(theta):
        if isinstance(prior, dict):
            parts = [p if hasattr(p, "log_prob") else Uniform(*p) for p in prior.values()]
            return sum(part.log_prob(column) for part, column in zip(parts, theta.T, strict=True))
        return prior.log_prob(theta).view(len(theta), -1).sum(1)

    method = ExactLikelihood(prior=prior)
    posterior = method.infer(paper_slit)
    theta = posterior.sample(50, seeded())
    expected = exact.likelihood(paper_slit).log(theta) + log_prior(theta)
    found = posterior.log_prob(theta) + method.likelihood(paper_slit).log_evidence
    torch.testing.assert_close(found.double(), expected, atol=5e-3, rtol=0)


@pytest.mark.slow
def test_a_wider_range_of_a_gets_a_table_of_its_own():
    theta, method = (80.0, 0.2), ExactLikelihood(prior={"a": (-30, 100)})
    slit = simulate(theta, 30)
    expected, error = brute_force(slit, torch.tensor([theta]), seeded(1), 100_000)
    tolerance = 4 * float((error / expected).norm()) + 0.05
    assert method.likelihood(slit).log(theta) == approx(expected.log().sum(), abs=tolerance)


@pytest.mark.parametrize(
    "prior", [{"a": (3, 1)}, {"b": (0, 2)}, {"a": (0, 500)}, {"c": (0, 1)}, Normal(0.0, 1.0), 3]
)
def test_bad_priors_are_refused(prior):
    with pytest.raises(InputError):
        ExactLikelihood(prior=prior)


def test_a_prior_that_is_cut_off_says_so(paper_slit):
    prior = MultivariateNormal(torch.tensor([5.0, 0.5]), torch.eye(2))
    assert "cut off" in ExactLikelihood(prior=prior).infer(paper_slit).warnings[0]


def test_edges_give_limits_not_numbers(exact, paper_slit):
    saturated, bare = exact.infer(simulate((5, 1))), exact.infer(simulate((5, 0)))
    field = saturated.summary()["field_gauss"]
    assert field["limit"] == "lower" and field["interval_95"][1] == math.inf
    field = bare.summary()["field_gauss"]
    assert field["limit"] == "upper" and field["interval_95"][0] == 0
    assert "saturated" in saturated.warnings[-1] and "upper limit" in bare.warnings[-1]
    assert "upper edge" in ExactLikelihood(prior={"a": (0, 3)}).infer(paper_slit).warnings[0]
    assert "limit" not in exact.infer(paper_slit).summary()["field_gauss"]


def test_a_slit_in_the_wrong_unit_is_refused(exact, paper_slit):
    with pytest.raises(InputError, match="unit"):
        exact.infer(changed(paper_slit, q=100 * paper_slit.q))


@pytest.mark.parametrize("factorized", [False, True])
def test_library_densities_agree_with_the_table(factorized):
    density = ctr_sbi.polarization_density(0.4, (5, 0.5), 0.05)
    assert density.joint.sum() * 0.005**2 == approx(1, abs=1e-6)
    i, j = len(density.axis) // 2 - 30, len(density.axis) // 2 + 20
    pixel = Slit([0.4], density.axis[i, None], density.axis[j, None], 0.05)
    expected = density.q[i] * density.u[j] if factorized else density.joint[i, j]
    found = ExactLikelihood(factorized).likelihood(pixel).log((5, 0.5)).exp()
    assert found == approx(expected, rel=0.01)


def test_a_large_table_is_built_only_at_the_angles_that_a_slit_needs(tmp_path, monkeypatch, exact):
    slit, theta = simulate(pixels=30, mu=(0.28, 0.32)), torch.tensor([[5, 0.5], [-3, 0.1]])
    expected = exact.infer(slit).log_prob(theta)
    monkeypatch.setenv("CTR_SBI_CACHE", str(tmp_path))
    monkeypatch.setattr(cached_table, "_LARGE", 0)
    monkeypatch.setattr(exact_likelihood, "table_for", cached_table.CachedTable)
    for _ in range(2):
        assert exact.infer(slit).log_prob(theta).tolist() == approx(expected, abs=1e-3)
        assert 4 <= len(list(tmp_path.glob("*.npz"))) <= 5
        monkeypatch.setattr(cached_table, "build_table", None)
