"""What must not matter to a slit: how its spectra are laid out, split, ordered and selected."""

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

import ctr_sbi
from ctr_sbi import InputError
from ctr_sbi.readers.spectra import blocks
from ctr_sbi.readers.spectra.zeeman import ZEEMAN_CONSTANT
from helpers import approx
from layouts import MG, STEP, header, mean, saved, stokes

WAVELENGTH = MG + STEP * np.arange(-60, 61)
AXES = ("raster", "time", "stokes", "slit", "wavelength")
few = settings(max_examples=8)


def line_at(shifts, seed=0):
    """Mg II k with a polarized core and a field of 100 G, moved by so many Å in each pixel."""
    x = (WAVELENGTH - MG - np.asarray(shifts)[:, None]) / 0.05
    i = 1e7 * (0.06 + np.exp(-((x / 5) ** 2)) - 0.65 * np.exp(-((x / 2) ** 2)))
    v = -ZEEMAN_CONSTANT * 7 / 6 * MG**2 * 100 * np.gradient(i, STEP, axis=1)
    clean = np.stack([i, 0.005 * i * np.exp(-((x / 1.5) ** 2)), 0 * i, v])
    return np.random.default_rng(seed).normal(clean, np.sqrt(i))


def slits_of(data, axes=AXES, wavelength=WAVELENGTH, name="wavelength", select=None):
    spectra = ctr_sbi.read_spectra({name: wavelength, "stokes": data}, axes=axes, select=select)
    return spectra.to_slits("mg-ii-k", mu=0.3, pixel_scale=0.5)


def values(slits):
    return np.array([[x.q.numpy(), x.b_los.numpy() / 200] for x in slits])


TILT = np.linspace(-0.08, 0.08, 40)
DATA = np.array([[line_at(TILT + 0.05 * n, 3 * n + t) for t in range(3)] for n in range(2)])
EXPECTED = values(slits_of(DATA))


def test_each_step_follows_its_own_line():
    assert EXPECTED.mean(2).ravel().tolist() == approx([0.435, 0.5] * 2, rel=0.04)
    assert values(slits_of(DATA[1:]))[0] == pytest.approx(EXPECTED[1])


@few
@given(st.permutations(range(5)))
def test_the_order_of_the_axes(order):
    assert values(slits_of(DATA.transpose(order), [AXES[n] for n in order])) == pytest.approx(
        EXPECTED
    )


@few
@given(
    st.sampled_from([("nm", 0.1), ("m", 1e-10), ("um", 1e-4), ("Angstrom", 1)]),
    st.sampled_from([1, -1]),
)
def test_the_unit_and_the_direction_of_the_wavelengths(unit, direction):
    found = slits_of(
        DATA[..., ::direction], AXES, unit[1] * WAVELENGTH[::direction], f"wavelength [{unit[0]}]"
    )
    # Half a sample may round either way, and move the window of a few pixels.
    assert np.abs(values(found) - EXPECTED).mean() < 0.004


@few
@given(st.integers(300, 4000))
def test_the_size_of_a_pass(size):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "_VALUES_A_PASS", size)
        found = values(slits_of(DATA))
    assert found[:, 0] == pytest.approx(EXPECTED[:, 0])
    assert found[:, 1] == pytest.approx(EXPECTED[:, 1], abs=0.005)


@few
@given(st.integers(1, 2), st.permutations(range(4)))
def test_the_order_and_the_grouping_of_the_files(split, order):
    def unit(step, times):
        cards = header(40, CRPIX1=61.0, CRVAL4=3.0 * step, CTYPE5="UTC")
        return fits.HDUList([fits.PrimaryHDU(DATA[step, times][:, None], cards)])

    files = [unit(step, times) for step in (0, 1) for times in (slice(split), slice(split, 3))]
    found = ctr_sbi.read_spectra([files[n] for n in order]).to_slits("mg-ii-k")
    assert values(found) == pytest.approx(EXPECTED, abs=1e-6)


@pytest.mark.parametrize(
    ("select", "index"),
    [
        ("slit=5:30", np.s_[:, :, :, 5:31]),
        ("3=5:30", np.s_[:, :, :, 5:31]),
        ("time=1:2", np.s_[:, 1:]),
        ("time=1", np.s_[:, 1:2]),
        ("raster=1", np.s_[1:]),
        ("step=0", np.s_[:1]),
        ("slit=:20,time=0,step=1", np.s_[1:, :1, :, :21]),
    ],
)
def test_each_axis_is_selected_as_if_the_array_were_cut(select, index):
    assert values(slits_of(DATA, select=select)) == pytest.approx(values(slits_of(DATA[index])))


@pytest.mark.parametrize("name", ["slit", "HPLT", "y", "2"])
def test_a_range_along_the_slit_of_a_header_is_one_slit(tmp_path, name):
    data = np.stack([stokes(seed=n) for n in range(3)])
    spectra = ctr_sbi.read_spectra(
        saved(tmp_path, fits.PrimaryHDU(data, header())), select=f"{name}=0:59"
    )
    slits = spectra.to_slits("mg-ii-k")
    assert list(map(len, slits)) == [60] * 3 and mean(slits[0].solar_y) == approx(
        800 - 30 * 0.55, abs=0.01
    )


@pytest.mark.parametrize("select", ["stokes=0:2", "wavelength=3:9", "slit=0:40", "slit=0:9,3=0:9"])
def test_what_cannot_be_selected_is_refused(select):
    with pytest.raises(InputError, match="--select"):
        slits_of(DATA, select=select)
