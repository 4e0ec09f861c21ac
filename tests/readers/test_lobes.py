"""B_LOS from the inner and from the outer lobes of V."""

import numpy as np
import pytest

import ctr_sbi
from ctr_sbi.readers.spectra.zeeman import ZEEMAN_CONSTANT
from helpers import approx

X, PIXELS = 0.0125 * np.arange(-56, 57), 40
LINES = {"mg-ii-k": (2795.53, 7 / 6), "ca-i-4227": (4226.728, 1.0)}


def reversed_line(peaks, depth=0.8):
    """Its maxima lie close to `peaks` (pixels, 1) Å from the centre."""
    return 0.05 + np.exp(-((X / 0.3) ** 6)) * (
        1 - depth * np.exp(-((np.abs(X) / peaks) ** 3) * 4)
    ) * np.exp(-np.abs(X))


def reduced(i, gauss, line="mg-ii-k", counts=1e7, seed=0, **options):
    centre, lande = LINES[line]
    i = counts * i * np.ones((PIXELS, 1))
    v = -ZEEMAN_CONSTANT * lande * centre**2 * gauss * np.gradient(i, X, axis=1)
    stokes = np.random.default_rng(seed).normal(np.stack([i, 0 * i, 0 * i, v]), np.sqrt(i))
    spectra = ctr_sbi.read_spectra({"wavelength": centre + X, "stokes": stokes})
    return spectra.to_slit(line, mu=0.5, pixel_scale=1, unit="stokes", **options)


def two_heights(i):
    return np.where(np.abs(X) <= np.abs(X[i.argmax(1)])[:, None], 100, -300)


def test_the_lobes_meet_at_each_pixels_own_peaks():
    i = reversed_line(np.linspace(0.08, 0.2, PIXELS)[:, None])
    slit = reduced(i, two_heights(i), counts=1e10)
    assert slit.b_los.tolist() == approx([100] * PIXELS, rel=0.05) and not slit.warnings
    assert slit.b_los_outer.tolist() == approx([-300] * PIXELS, rel=0.04)
    assert slit.reduction.v_peaks and slit.reduction.v_outer_half_width == approx(0.4, abs=0.013)


def test_the_noise_of_each_is_the_scatter_of_its_pixels():
    i = reversed_line(np.full((PIXELS, 1), 0.15))
    slits = [reduced(i, two_heights(i), counts=1e5, seed=n) for n in range(8)]
    for name, truth in (("b_los", 100), ("b_los_outer", -300)):
        pulls = np.concatenate(
            [(getattr(x, name) - truth) / getattr(x, f"{name}_sigma") for x in slits]
        )
        assert pulls.std() == approx(1, abs=4 / (2 * len(pulls)) ** 0.5)
        assert pulls.mean() == approx(0, abs=4 / len(pulls) ** 0.5 + 0.1)


def test_without_a_reversal_there_is_one_window_and_a_finding_whose_cure_works():
    single = 0.05 + np.exp(-((X / 0.2) ** 2))
    gauss = np.where(np.abs(X) <= 0.151, 100, 250)
    slit = reduced(single, gauss, counts=1e9)
    assert [x.code for x in slit.warnings] == ["no-reversal"] and slit.b_los_outer is None
    assert slit.b_los.mean() == approx(100, rel=0.02)
    slit = reduced(single, gauss, counts=1e9, lobes=(0.151, 0.35))
    assert not slit.warnings and slit.b_los_outer.mean() == approx(250, rel=0.03)


def test_calcium_has_two_fixed_windows_and_the_outer_can_be_left_out():
    i, gauss = 1 - 0.9 * np.exp(-((X / 0.12) ** 2)), np.where(np.abs(X) <= 0.101, 50, 120)
    slit = reduced(i, gauss, "ca-i-4227", 1e9, bin=2)
    assert [slit.b_los.mean(), slit.b_los_outer.mean()] == approx([50, 120], rel=0.03)
    assert reduced(i, gauss, "ca-i-4227", lobes=(0.1, 0)).b_los_outer is None


@pytest.mark.parametrize(
    ("lobes", "cause"),
    [((0.2, 0.1), "INNER < OUTER"), (0.1, "two half-widths"), ((0.001, 0), "Widen")],
)
def test_windows_that_cannot_be_are_refused(lobes, cause):
    with pytest.raises(ctr_sbi.InputError, match=cause):
        reduced(reversed_line(0.1), 0, lobes=lobes)


@pytest.mark.usefixtures("no_layout")
@pytest.mark.slow
def test_simulated_spectra_carry_both_and_the_sensitivities_vary_the_windows(cli):
    sun = ("--line", "mg-ii-k", "--field", 300, "--pixels", 60, "--seed", 1)
    cli("simulate", "--spectra", *sun, "--sigma", 0.013, "--out", "cube.fits")
    cli("simulate", *sun, "--b-los-sigma", 1e-3, "--out", "slit.csv")
    found, truth = ctr_sbi.analyse("cube.fits", out="."), ctr_sbi.read_slit("slit.csv")
    for name in ("b_los", "b_los_outer"):
        assert getattr(found.posterior.slit, name).std() == approx(
            getattr(truth, name).std(), rel=0.1
        )
    rows = {x["code"]: x["field_gauss"] for x in found.record["sensitivities"]}
    assert (
        len(
            {
                rows[x]["median"]
                for x in ("reported", "narrow-lobes", "wide-lobes", "without-outer-lobes")
            }
        )
        == 4
    )
