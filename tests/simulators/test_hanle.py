import csv
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import appendix
from ctr_sbi.simulators import hanle_polarization
from ctr_sbi.simulators.physics.hanle import scatter, scatter_tensor
from helpers import DATA, INF

cosines, azimuths = st.floats(0, 1), st.floats(0, 2 * math.pi)
fields = st.floats(0, 1e4) | st.just(INF)


def kernel(*values):
    return [float(x) for x in hanle_polarization(*torch.tensor(values, dtype=torch.float64))]


def test_matches_a_density_matrix_code():
    columns = torch.tensor(np.loadtxt(DATA / "hanle_reference.csv", delimiter=",", skiprows=6)).T
    error = torch.stack(hanle_polarization(*columns[:7])) - columns[7:]
    assert error.abs().max() < 1.2e-4 * 0.01 / math.sqrt(8)


def test_matches_the_literal_steps_of_the_appendix():
    random = np.random.default_rng(0)
    for _ in range(200):
        geometry = random.uniform([0, 0, 0, -1, 0], [1, 1, 2 * math.pi, 1, 2 * math.pi])
        values = (*geometry, 10 ** random.uniform(-1, 3.5), random.normal())
        assert kernel(*values) == pytest.approx(appendix.polarization(*values), abs=1e-12)


@given(cosines, cosines, azimuths, st.floats(-1, 1), azimuths, fields)
def test_the_mirror_image_has_opposite_u(mu, mu_n, chi_n, mu_b, chi_b, field):
    q, u = kernel(mu, mu_n, chi_n, mu_b, chi_b, field, 1)
    # The field is an axial vector, so a mirror also reverses it.
    mirrored = kernel(mu, mu_n, -chi_n, -mu_b, math.pi - chi_b, field, 1)
    assert mirrored == pytest.approx([q, -u], abs=1e-9)


@given(cosines, azimuths, st.floats(-1, 1), azimuths, fields)
def test_at_disk_centre_an_eighth_turn_makes_q_into_u(mu_n, chi_n, mu_b, chi_b, field):
    q, u = kernel(1, mu_n, chi_n, mu_b, chi_b, field, 1)
    turned = kernel(1, mu_n, chi_n + math.pi / 4, mu_b, chi_b + math.pi / 4, field, 1)
    assert turned == pytest.approx([-u, q], abs=1e-9)


@given(cosines, cosines, azimuths, fields)
def test_a_field_along_the_normal_has_no_effect(mu, mu_n, chi_n, field):
    without = kernel(mu, mu_n, chi_n, 0.3, 1.0, 0, 1)
    assert kernel(mu, mu_n, chi_n, mu_n, chi_n, field, 1) == pytest.approx(without, abs=1e-9)


def test_arguments_broadcast():
    q, u = hanle_polarization(torch.rand(3, 1, 1), 0.9, 1, torch.rand(4), 2, torch.rand(2, 1), -1)
    assert q.shape == u.shape == (3, 2, 4)


def test_the_local_formula_follows_full_transfer_in_size_and_in_the_sign_of_u():
    lines = (DATA / "hanle-full-transfer.csv").read_text().splitlines()
    rows = list(csv.DictReader(line for line in lines if not line.startswith("#")))
    # The anisotropy follows from the signal without a field, which vanishes at mu = 1.
    names = ("B_over_BH", "inclination", "azimuth", "mu", "q0", "q", "u")
    table = torch.tensor([[float(row[n]) for n in names] for row in rows if row["mu"] != "1.0"])
    strength, inclination, azimuth, mu, bare, *full = table.T
    field = (inclination.deg2rad().cos(), azimuth.deg2rad(), strength)
    local = torch.stack(hanle_polarization(mu, 1, 0, *field, math.sqrt(8) * bare / (1 - mu**2), 1))
    error = (local - torch.stack(full)).abs()
    assert 0.03 < error.max() < 0.035 and error[:, strength == 3].max() < 0.011
    clear = full[1].abs() > 0.01
    assert clear.sum() > 20 and (local[1].sign() == full[1].sign())[clear].all()


def test_the_fused_kernel_is_the_plain_formula_for_a_sum_of_dyads():
    generator = torch.Generator().manual_seed(0)
    vectors = torch.randn(3, 500, 3, generator=generator, dtype=torch.float64)
    *axes, direction = vectors / vectors.norm(dim=-1, keepdim=True)
    strength, sizes = torch.logspace(-2, 2, 500, dtype=torch.float64), (1.3, -0.6)
    light = sum(size * n[:, :, None] * n[:, None] for size, n in zip(sizes, axes, strict=True))
    fused = sum(
        torch.complex(*scatter(n.unbind(1), direction.unbind(1), strength, torch.tensor(size)))
        for size, n in zip(sizes, axes, strict=True)
    )
    plain = scatter_tensor(light + 5 * torch.eye(3), direction, strength)
    torch.testing.assert_close(plain, fused, atol=1e-6, rtol=0)
