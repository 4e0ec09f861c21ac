"""The paper's quantitative statements, in the order of the table in docs/paper.md."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from ctr_sbi import ExactLikelihood, mean_curve, polarization_density
from ctr_sbi.diagnostics.divergence import divergence
from ctr_sbi.simulators import CRITICAL_FIELD, CTR, Curve
from ctr_sbi.simulators.physics.facets import field_strength
from helpers import B_50, INF, seeded, simulate, width

MU = torch.linspace(0, 1, 101)


def last_sign_change(curve):
    return float(MU[(curve[:-2] * curve[1:-1] < 0).nonzero().max()]) + 0.005


def spread(theta, mu):
    density = polarization_density(mu, theta)
    return float((density.u @ density.axis**2 / density.u.sum()).sqrt())


def test_signals_are_below_one_percent():
    assert 0.5 < Curve.falc().largest_polarization < 1


def test_the_critical_field_is_near_50_gauss():
    bohr_magneton_over_hbar = 8.7941e6
    assert 6.265e8 / (bohr_magneton_over_hbar * 4 / 3) == pytest.approx(CRITICAL_FIELD, abs=0.02)
    assert round(B_50, 1) == 0.5


def test_the_plane_parallel_curve_crosses_zero_near_mu_0_1():
    assert last_sign_change(mean_curve(MU, (INF, 0))) == pytest.approx(0.1, abs=0.03)


@pytest.mark.parametrize("a", [INF, 5])
def test_saturation_leaves_a_fifth(a):
    mu = [0.3, 0.5, 0.7]
    assert mean_curve(mu, (a, 1)) / mean_curve(mu, (a, 0)) == pytest.approx([0.2] * 3, abs=0.005)


def test_fields_and_corrugation_both_depolarize():
    by_field = [float(mean_curve(0.4, (5, b))) for b in (0, 0.2, 0.5, 0.8, 1)]
    by_corrugation = [float(mean_curve(0.4, (a, 0))) for a in (INF, 20, 10, 5, 2, 0)]
    assert by_field == sorted(by_field) and by_corrugation == sorted(by_corrugation)


def test_corrugation_fills_in_the_zero_near_the_limb():
    assert mean_curve(0.08, (10, 0)) < -0.1 < -0.01 < mean_curve(0.08, (INF, 0))


def test_the_curve_nearly_vanishes_at_a_0():
    assert 0.02 < mean_curve(MU, (0, 0)).abs().max() < 0.05


def test_negative_a_reverses_sign_near_mu_0_8_and_ends_at_zero():
    curve = mean_curve(MU, (-INF, 0))
    assert last_sign_change(curve) == pytest.approx(0.74, abs=0.02)
    assert (curve[10:70] > 0).all() and abs(curve[-1]) < 1e-3
    assert curve[95] < mean_curve(0.95, (-10, 0)) and curve[95] < mean_curve(0.95, (INF, 0))


@settings(max_examples=4)
@given(st.floats(-10, 20), st.floats(0, 1))
def test_q_is_like_u_at_disk_centre_only(a, b):
    def distance(mu):
        density = polarization_density(mu, (a, b), 0.05)
        return float((density.q - density.u).abs().sum() * 0.005)

    assert distance(1.0) < 0.01 < distance(0.5)
    _, u = CTR().simulate(torch.tensor([[a, b]]), torch.full((40_000,), 0.5), 0, seeded())
    for odd in (u, u**3, u.sign()):
        assert odd.mean().abs() < 4 * odd.std() / 200


def test_at_a_0_the_spread_is_large_at_every_mu_until_the_field_saturates():
    bare, saturated = ([spread((0, b), mu) for mu in (0.1, 0.5, 1.0)] for b in (0, 1))
    assert min(bare) > 0.2 and max(bare) < 1.15 * min(bare)
    assert max(saturated) < 0.6 * min(bare)


def test_a_saturated_flat_atmosphere_gives_both_signs_but_mostly_negative_q():
    density = polarization_density(0.4, (INF, 1))
    assert 0.6 < density.q[density.axis < 0].sum() * 0.005 < 0.95


def test_the_printed_field_law_lacks_a_power_of_the_mean():
    levels = (torch.arange(100_000).double() + 0.5) / 100_000
    fields = CRITICAL_FIELD * field_strength(levels, torch.tensor(B_50))
    density = float(((fields - 40).abs() < 1).double().mean()) / 2
    printed = math.pi * 40 / (2 * 50) * math.exp(-math.pi * 40**2 / (4 * 50**2))
    assert (float(fields.mean()), density) == pytest.approx((50, printed / 50), rel=2e-3)


@pytest.mark.slow
def test_the_estimate_closes_in_as_pixels_are_added():
    method, count = ExactLikelihood(factorized=True), 30

    def error(pixels):
        found = [
            method.likelihood(simulate(pixels=pixels, seed=s)).maximum[1] for s in range(count)
        ]
        return float((torch.stack(found) - B_50).square().mean().sqrt())

    errors = [error(pixels) for pixels in (10, 50, 200)]
    assert errors == sorted(errors, reverse=True)
    expected = width(method.infer(simulate()).summary()["b"])
    assert errors[2] == pytest.approx(expected, rel=4 / math.sqrt(2 * count))


def test_factorizing_changes_the_posterior_a_little(exact):
    factorized, slits = ExactLikelihood(True), [simulate(seed=seed) for seed in range(40)]
    kl = torch.tensor([divergence(exact.infer(s), factorized.infer(s)).kl for s in slits])
    error = kl.std() / math.sqrt(len(kl))
    assert kl.mean() - 3 * error > 0 and kl.mean() + 3 * error < 0.3


@pytest.mark.slow
def test_one_command_makes_the_four_figures(cli, tmp_path, monkeypatch):
    for points in ("_DENSITY_POINTS", "_MEAN_POINTS"):
        monkeypatch.setattr(f"ctr_sbi.estimators.exact.pixel_density.{points}", 1024)
    assert cli("paper", "--out", "figures").status == 0
    assert [path.read_bytes()[:4] for path in (tmp_path / "figures").iterdir()] == [b"\x89PNG"] * 4
    assert cli("paper", "--out", "figures").status == 2
