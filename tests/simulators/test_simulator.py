import math

import pytest
import torch
from scipy import stats

from ctr_sbi.simulators import CTR, Curve, StructuredCTR, b_to_field, field_to_b
from ctr_sbi.simulators.physics.facets import draw_visible_normals, normal_cosine
from ctr_sbi.simulators.structured.textures import TEXTURES
from helpers import INF, seeded

MU = torch.linspace(0, 1, 21)
# With some dozens of seeded comparisons, a right simulator fails one in 1 of 300 choices of seeds.
SIGNIFICANCE = 1e-4


def structured(a=2.0, b=0.4, log_length=-INF, amplitude=1.0, offsets=(0.0, 0.0), count=1):
    return torch.tensor([[a, b, log_length, amplitude, *offsets]]).expand(count, -1)


@pytest.mark.parametrize("simulator", [CTR(), StructuredCTR()])
def test_a_generator_fixes_the_slit_and_spares_the_global_stream(simulator):
    theta, state = simulator.prior.mean.expand(3, -1), torch.get_rng_state()
    first, again, other = (simulator.simulate(theta, MU, 0.05, seeded(s))[0] for s in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert not torch.equal(first[0], first[1])
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_every_limit_works_in_every_dtype(dtype):
    theta = torch.cartesian_prod(torch.tensor([-INF, 0, INF]), torch.tensor([0, 0.5, 1])).to(dtype)
    q, u = CTR().simulate(theta, MU.expand(9, -1), torch.zeros(9, 21), seeded())
    assert q.dtype == dtype and q.shape == u.shape == (9, 21)
    assert (q.float().hypot(u.float()) <= 1.01 * Curve.falc().largest_polarization).all()


def test_a_flat_unmagnetized_atmosphere_gives_the_curve_plus_noise():
    curve, count = Curve.falc(), 2000
    theta = torch.tensor([[INF, 0.0]], dtype=torch.float64).expand(count, -1)
    q, u = CTR().simulate(theta, torch.tensor(curve.mu[10:]), 0.05, seeded())
    for noise in (q - torch.tensor(curve.q[10:]), u):
        assert stats.kstest(noise.flatten() / 0.05, "norm").pvalue > SIGNIFICANCE


@pytest.mark.parametrize("a", [-4.0, 0.0, 5.0])
def test_normals_follow_the_law_of_the_paper(a):
    mu_n = normal_cosine(torch.rand(20_000, generator=seeded()), torch.tensor(a))
    law = stats.beta(1 + a, 1) if a >= 0 else stats.beta(1, 1 - a)
    assert stats.kstest(mu_n, law.cdf).pvalue > SIGNIFICANCE


def test_hidden_normals_are_drawn_again_not_mirrored():
    count, mu = 100_000, 0.5
    normals = draw_visible_normals(torch.zeros(count), torch.full((count,), mu), seeded())
    # Over the lune that is both upward and visible; mirroring would give 1/2.
    expected = math.pi / 4 * (1 + mu) / (math.pi - math.acos(mu))
    assert normals[2].min() >= 0
    assert normals[2].mean() == pytest.approx(expected, abs=4 * 0.3 / math.sqrt(count))


def test_b_and_gauss_convert_both_ways():
    field = torch.tensor([0, 53.42, INF], dtype=torch.float64)
    assert field_to_b(field).tolist() == [0, 0.5, 1]
    assert torch.equal(b_to_field(field_to_b(field)), field)


@pytest.mark.parametrize(
    ("theta", "mu", "sigma", "message"),
    [
        ([5.0, 0.5], MU, 0.05, "shape"),
        ([[5.0, 50.0]], MU, 0.05, "b = B"),
        ([[math.nan, 0.5]], MU, 0.05, "NaN"),
        ([[5.0, 0.5]], MU + 1, 0.05, "mu must lie"),
        ([[5.0, 0.5]], MU, -1, "sigma"),
        ([[5.0, 0.5]], MU, torch.ones(3), "shaped like mu"),
    ],
)
def test_bad_arguments_are_named(theta, mu, sigma, message):
    with pytest.raises(ValueError, match=message):
        CTR().simulate(torch.tensor(theta), mu, sigma)


@pytest.mark.parametrize(
    ("a", "b", "mu"), [(5, 0.5, 0.15), (-6, 0.1, 0.6), (0, 0.9, 0.0), (0, 0, 1.0)]
)
def test_no_correlation_and_no_blur_is_the_model_of_the_paper(a, b, mu):
    mu = torch.full((500,), mu)
    new = StructuredCTR().simulate(structured(a, b, count=100), mu, 0.01, seeded(), psf_fwhm=0)
    old = CTR().simulate(structured(a, b, count=100)[:, :2], mu, 0.01, seeded(1))
    for ours, theirs in zip((*new, new[0] * new[1]), (*old, old[0] * old[1]), strict=True):
        assert stats.ks_2samp(ours.flatten(), theirs.flatten()).pvalue > SIGNIFICANCE
    neighbours = torch.stack([new[1][:, 1:].flatten(), new[1][:, :-1].flatten()])
    assert abs(neighbours.corrcoef()[0, 1]) < 4 / math.sqrt(neighbours.shape[1])


@pytest.mark.parametrize("texture", TEXTURES)
def test_a_texture_keeps_the_distribution_at_each_point(texture):
    theta, mu = structured(log_length=1, count=4000), torch.full((3,), 0.3)
    new = StructuredCTR(textures=[texture]).simulate(theta, mu, 0.01, seeded(), psf_fwhm=0)
    old = CTR().simulate(theta[:, :2], mu, 0.01, seeded(1))
    for ours, theirs in zip(new, old, strict=True):
        assert stats.ks_2samp(ours[:, 1], theirs.flatten()).pvalue > SIGNIFICANCE


@pytest.mark.parametrize("texture", TEXTURES)
def test_the_length_is_the_integral_of_the_correlation(texture):
    field = TEXTURES[texture](torch.full((150,), 8.0), 300, 1, seeded())[..., 0] - 0.5
    lags = [12 * (field[..., lag:] * field[..., : 300 - lag]).mean() for lag in range(1, 20)]
    # Some 28,000 patches leave a noise of 2 %; the textures' shapes differ by more.
    assert 1 + 2 * sum(lags) == pytest.approx(8, rel=0.12)


def test_the_blur_averages_along_and_across_the_slit():
    theta, mu = structured(count=200), torch.full((300,), 0.5)
    sharp, blurred = (
        StructuredCTR().simulate(theta, mu, 0, seeded(), psf_fwhm=fwhm, pixel_scale=1.0)[1]
        for fwhm in (0, 4)
    )
    points_in_the_psf = 4 * math.pi * (4 / 2.3548) ** 2
    independent = blurred.numel() / math.sqrt(points_in_the_psf)
    tolerance = 4 * math.sqrt(2 / independent) + 0.02
    assert sharp.var() / blurred.var() == pytest.approx(points_in_the_psf, rel=tolerance)


def test_amplitude_and_offsets_act_on_the_signal():
    plain = StructuredCTR().simulate(structured(), MU, 0, seeded())
    theta = structured(amplitude=1.3, offsets=(0.02, -0.01))
    q, u = StructuredCTR().simulate(theta, MU, 0, seeded())
    torch.testing.assert_close((q, u), (1.3 * plain[0] + 0.02, 1.3 * plain[1] - 0.01))
