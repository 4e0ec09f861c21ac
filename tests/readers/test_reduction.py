"""Noise, screening and the longitudinal field, on photon counts of known truth."""

import math

import numpy as np
import pytest
import torch
from scipy import ndimage

import ctr_sbi
from ctr_sbi.simulators import RealisticCTR
from helpers import seeded
from layouts import CA, MG, OFFSETS, STEP, cube, header, mean, mentions, reduced, stokes

PER_GAUSS = -4.6686e-13 * 7 / 6 * MG**2


def in_memory(data, line="mg-ii-k", centre=MG, **options):
    spectra = ctr_sbi.read_spectra({"wavelength": centre + OFFSETS, "stokes": data})
    return spectra.to_slit(line, **{"mu": 0.5, "unit": "stokes", "pixel_scale": 0.55} | options)


def noisy(clean, seed=0):
    return np.random.default_rng(seed).normal(clean, np.sqrt(clean[0]))


def sun(seed, pixels=300):
    """The clean spectra of a realistic Sun, with its q and B_LOS."""
    model, generator = RealisticCTR(line="mg-ii-k"), seeded(seed)
    theta = ctr_sbi.Estimator(model).prior.sample(1, generator) * torch.tensor([1, 0.9, 1, 1])
    options = {"psf_fwhm": 1.2, "pixel_scale": 0.55, "b_los_sigma": 0.0}
    found = model.simulate(theta, torch.full((pixels,), 0.5), 0.0, generator, **options)
    q, u, light, field = (
        found[x][0, :, None].double().numpy() for x in ("q", "u", "intensity", "b_los")
    )
    i, core = light * stokes(pixels, noisy=False)[0], np.exp(-((OFFSETS / 0.1) ** 8)) / 100
    slope = -2 * OFFSETS / 0.15**2 * (i - 0.03 * 4e6 * light)
    return (
        np.stack([i, i * q * core, i * u * core, PER_GAUSS * field * slope]),
        q[:, 0],
        field[:, 0],
    )


@pytest.mark.slow
def test_the_suns_own_structure_is_never_screened_out():
    slits = [in_memory(noisy(sun(seed)[0], seed)) for seed in range(40)]
    assert sum(300 - len(slit) for slit in slits) <= 0.002 * 40 * 300
    assert sum(mentions(slit.notes, "particle|follows|share their") for slit in slits) <= 1


def test_hairlines_are_left_out_with_their_edges_and_counted(tmp_path):
    clean, places = stokes(200, noisy=False), np.arange(200)
    shade = 0.7 * sum(np.exp(-0.5 * (places - centre) ** 2) for centre in (30, 170))[:, None]
    clean *= (1 - shade) * np.exp(0.2 * np.sin(places / 5))[:, None]
    clean[1] += 0.02 * np.gradient(shade, axis=0) * clean[0]
    found = ctr_sbi.read_spectra(cube(tmp_path, noisy(clean), header(200))).extract("mg-ii-k")
    assert 10 <= found.slit.dropped["a hairline"] <= 18 and (found.slit.q - 0.3).abs().max() < 0.1
    assert "for a hairline" in " ".join(
        x.get_text() for y in ctr_sbi.plot(found).subfigs[0].legends for x in y.texts
    )


def test_hits_in_any_stokes_parameter_cost_a_sample_and_no_pixel():
    clean, q, field = sun(3)
    data = noisy(clean)
    for plane, pixel, samples in ((0, 20, [40]), (1, 60, [38, 39]), (2, 99, [43]), (3, 150, [48])):
        data[plane, pixel, samples] += 0.5 * clean[0, pixel, 40]
    slit = in_memory(data)
    assert len(slit) == 300 and mentions(slit.notes, "5 samples with a particle hit")
    assert np.abs((slit.q.numpy() - q) / slit.sigma.numpy()).max() < 4.5
    assert np.abs((slit.b_los.numpy() - field) / slit.b_los_sigma.numpy()).max() < 4.5


def test_a_bright_slit_far_beyond_the_headers_limb_is_warned_of(tmp_path):
    assert mentions(reduced(cube(tmp_path, stokes(), header(y=950.0))).warnings, "pointing")


@pytest.mark.parametrize("kernel", [[0.5, 0.5], [0.25, 0.5, 0.25], [0.06, 0.24, 0.4, 0.24, 0.06]])
def test_noise_that_neighbouring_samples_share(kernel):
    clean, q, field = sun(1, 600)
    slit = in_memory(clean + ndimage.convolve1d(noisy(clean) - clean, kernel, axis=2))
    q, field = (torch.from_numpy(truth[slit.rows - 1]) for truth in (q, field))
    for pulls in ((slit.q - q) / slit.sigma, (slit.b_los - field) / slit.b_los_sigma):
        assert float(pulls.std()) == pytest.approx(1, abs=0.08 + 4 / math.sqrt(1200))


def test_each_pixel_has_its_own_noise():
    """As where the flat field has raised a vignetted half of the slit."""
    clean = stokes(400, noisy=False)
    slit = in_memory(clean + (noisy(clean) - clean) * np.repeat([1, 3], 200)[:, None])
    assert mean(slit.sigma[200:]) / mean(slit.sigma[:200]) == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize("counts", [300, 1e6])
def test_b_los_is_unbiased_under_crosstalk_and_a_noisy_slope(counts):
    shape = np.exp(-((OFFSETS / 0.2) ** 2))
    i = counts * (1 - 0.8 * shape) * np.ones((4000, 1))
    field = 3e6 / counts**0.5 / 10
    v = -4.6686e-13 * CA**2 * field * counts * 1.6 * OFFSETS / 0.2**2 * shape + 0.02 * i
    slit = in_memory(noisy(np.stack([i, 0.01 * i, 0 * i, v])), "ca-i-4227", CA)
    weights = slit.b_los_sigma**-2
    assert float(slit.b_los.median()) == pytest.approx(
        field, abs=0.02 * field + 5 * float(weights.sum()) ** -0.5
    )
    if counts > 1e3:
        assert float(((slit.b_los - field) / slit.b_los_sigma).std()) == pytest.approx(1, abs=0.1)


def test_v_in_another_unit_is_left_out_until_the_user_names_it():
    clean, _, field = sun(2)
    data = noisy(clean)
    data[1:] *= np.array([100, 100, 1])[:, None, None] / data[0]
    doubted, told = (in_memory(data, unit="percent", v_unit=x) for x in (None, "fraction"))
    assert doubted.b_los is None and mentions(doubted.warnings, "--v-unit")
    assert float(
        ((told.b_los - torch.from_numpy(field)) / told.b_los_sigma).std()
    ) == pytest.approx(1, abs=0.2)
    assert torch.equal(doubted.q, told.q)


def test_bins_average_the_field_and_a_line_without_a_lande_factor_says_so():
    clean = stokes(noisy=False)
    clean[3] = PER_GAUSS * 50 * np.gradient(clean[0], STEP, axis=1)
    single, binned = (in_memory(noisy(clean), bin=size) for size in (1, 4))
    assert mean(binned.b_los) == pytest.approx(mean(single.b_los), rel=1e-3)
    assert mean(binned.b_los_sigma) == pytest.approx(mean(single.b_los_sigma) / 2, rel=0.02)
    assert mentions(in_memory(stokes(), "ly-alpha", 1215.67).notes, "V was not used")


def test_crosstalk_under_a_lopsided_profile_is_no_field():
    """Under a symmetric one it would cancel even if it were not fitted."""
    i = 1e8 * (1 - 0.8 * np.exp(-((OFFSETS / 0.2) ** 2)) + 0.5 * np.tanh(OFFSETS / 0.3) ** 3 + 0.3)
    i = i * np.ones((200, 1))
    data = noisy(np.stack([i, 0.01 * i, 0 * i, 0.02 * i]))
    spectra = ctr_sbi.read_spectra({"wavelength": CA + OFFSETS, "stokes": data})
    slit = spectra.to_slit("ca-i-4227", mu=0.5, unit="stokes", centre=CA + 0.02)
    assert abs(float((slit.b_los / slit.b_los_sigma).mean())) < 4 / math.sqrt(200)
