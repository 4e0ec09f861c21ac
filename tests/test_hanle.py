import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import appendix
from ctr_sbi.simulators import hanle_polarization
from helpers import DATA, INF

cosines, azimuths = st.floats(0, 1), st.floats(0, 2 * math.pi)
fields = st.floats(0, 1e4) | st.just(INF)


def kernel(*values):
    return [float(x) for x in hanle_polarization(*torch.tensor(values, dtype=torch.float64))]


def test_matches_a_density_matrix_code():
    columns = torch.tensor(np.loadtxt(DATA / "hanle_reference.csv", delimiter=",", skiprows=6)).T
    error = torch.stack(hanle_polarization(*columns[:7])) - columns[7:]
    assert error.abs().max() < 1e-3 * 0.01 / math.sqrt(8)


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
