import gzip
import itertools
import json
import math
import sys

import numpy as np
import pytest
from astropy.io import fits

import cubes
import writers
from ctr_sbi import InputError, read_slit, read_spectra
from cubes import MU, Q, U, cube_hdu, spectra
from helpers import run_python

CALCIUM = "ca-i-4227"
WAVELENGTH, STOKES = spectra()


def assert_right(slit, pixels=slice(None), mu=None):
    # The wings add 0.002 at the edge of the window, and the noise is 0.001.
    assert slit.q.tolist() == pytest.approx(Q[pixels], abs=0.008)
    assert slit.u.tolist() == pytest.approx(U[pixels], abs=0.008)
    assert mu is None or slit.mu.tolist() == pytest.approx(mu[pixels], abs=1e-4)


def saved(tmp_path, *units):
    fits.HDUList(list(units)).writeto(tmp_path / "cube.fits", overwrite=True)
    return tmp_path / "cube.fits"


def in_memory(wavelength=WAVELENGTH, stokes=STOKES, **more):
    return read_spectra({"wavelength": wavelength, "data": stokes, **more})


@pytest.mark.parametrize("order", list(itertools.permutations(range(4))))
def test_cubes_in_any_axis_order(tmp_path, order):
    slit = read_spectra(saved(tmp_path, cube_hdu(WAVELENGTH, STOKES, order))).to_slit(CALCIUM)
    assert_right(slit, mu=MU)
    assert slit.position.diff().abs().tolist() == pytest.approx([1.5] * 11, abs=1e-3)


@pytest.mark.parametrize(
    ("kind", "unit", "factor"),
    [("AWAV", "nm", 0.1), ("WAVE", "m", 1.0002815e-10), ("AWAV", "Angstroms", 1), ("AWAV", "", 1)],
)
@pytest.mark.parametrize("step", [1, -1])
def test_wavelengths_in_any_unit_medium_and_direction(tmp_path, kind, unit, factor, step):
    hdu = cube_hdu(WAVELENGTH[::step], STOKES[..., ::step], kind=kind, unit=unit, factor=factor)
    assert_right(read_spectra(saved(tmp_path, hdu)).to_slit(CALCIUM))


def test_the_header_orders_stokes_and_turns_the_slit(tmp_path):
    hdu = cube_hdu(WAVELENGTH, STOKES[::-1])
    hdu.header.update(CRVAL4=4, CDELT4=-1, PC2_2=0, PC2_3=-1, PC3_2=1, PC3_3=0)
    turned = np.sqrt(1 - (700**2 + (-300 + 1.5 * np.arange(12)) ** 2) / 960**2)
    assert_right(read_spectra(saved(tmp_path, hdu)).to_slit(CALCIUM), mu=turned)
    hdu.header["CRVAL4"] = 3
    with pytest.raises(InputError, match="Stokes axis holds the codes"):
        read_spectra(saved(tmp_path, hdu))


def test_scaled_integers_blanks_and_compression(tmp_path):
    hdu = cube_hdu(WAVELENGTH, STOKES.copy())
    hdu.scale("int32", bscale=20, bzero=1e6)
    hdu.header["BLANK"], hdu.data[1, 0, 0, 60] = -7, -7
    path = saved(tmp_path, hdu)
    (tmp_path / "cube.gz").write_bytes(gzip.compress(path.read_bytes()))
    for source in (path, tmp_path / "cube.gz"):
        slit = read_spectra(source).to_slit(CALCIUM)
        # The blank costs its sample, and not its pixel.
        assert_right(slit)
        assert not slit.dropped


@pytest.mark.slow
def test_regions_beside_a_wavelength_hdu_go_from_spectra_to_a_posterior(cli, tmp_path):
    cubes.write_regions(tmp_path / "ca.fits", WAVELENGTH, STOKES)
    command = ("extract", "ca.fits", "--line", CALCIUM, "--mu", 0.42, "--out", "ca.csv")
    assert "own scatter" in cli(*command).out and (tmp_path / "ca.png").stat().st_size > 20_000
    assert_right(read_slit("ca.csv"))
    result = json.loads(cli("infer", "ca.csv", "--sigma", 0.25, "--json").out)
    assert (result["line"], result["method"]) == (CALCIUM, "neural")
    assert any("(the default)" in note for note in result["notes"])
    assert "exists" in cli(*command).err
    assert "is an input" in cli(*command[:-1], "ca.fits", "--overwrite").err


def test_an_idl_file_without_wavelengths_needs_samples(tmp_path):
    planes = cubes.ratios(STOKES, 1)
    planes[0] *= 1e5
    writers.idl_save(dict(zip(("si", "sq", "su", "sv"), planes, strict=True)), tmp_path / "z.dat")
    opened = read_spectra(tmp_path / "z.dat")
    with pytest.raises(InputError, match="--samples"):
        opened.to_slit(CALCIUM, mu=0.5)
    slit = opened.to_slit(CALCIUM, mu=0.5, samples=(58, 62), unit="fraction")
    assert_right(slit)
    assert "last axis" in slit.warnings[0]


def test_npz_with_named_planes_and_places(tmp_path):
    planes = dict(zip(("I", "Q", "U"), STOKES.transpose(0, 2, 1), strict=False))
    writers.npz({"lambda_nm": WAVELENGTH / 10, "mu": MU, **planes}, tmp_path / "s.npz")
    assert_right(read_spectra(tmp_path / "s.npz").to_slit(CALCIUM), mu=MU)


def test_one_slit_of_a_raster_needs_a_choice(tmp_path):
    hdu = cube_hdu(WAVELENGTH, STOKES)
    hdu.data = np.stack([0 * STOKES, STOKES], 1)
    hdu.header["CRPIX3"] = 2
    with pytest.raises(InputError, match=r"raster.*--select"):
        read_spectra(saved(tmp_path, hdu)).to_slit(CALCIUM)
    for select in ({"y": 1}, {1: 1}, ["HPLT=1"]):
        assert_right(read_spectra(saved(tmp_path, hdu), select=select).to_slit(CALCIUM), mu=MU)


def test_ambiguous_layouts_and_units_name_their_option():
    four = {"wavelength": WAVELENGTH, "data": STOKES[:, :4]}
    with pytest.raises(InputError, match="--axes"):
        read_spectra(four)
    assert_right(read_spectra(four, axes="stokes,slit,wavelength").to_slit(CALCIUM, mu=1), slice(4))
    with pytest.raises(InputError, match="--unit"):
        in_memory(stokes=spectra(counts=1e8)[1] / 1e8).to_slit(CALCIUM, mu=1)
    with pytest.raises(InputError, match="--mu"):
        in_memory().to_slit(CALCIUM)
    with pytest.raises(InputError, match="Check --line"):
        in_memory(**{"wavelength": WAVELENGTH}).to_slit("mg-ii-k", mu=1)


@pytest.mark.parametrize("line", cubes.LINES)
@pytest.mark.parametrize("shift", [-4.0, 0.0, 2.7])
def test_the_centre_is_found_for_every_kind_of_profile(line, shift):
    wavelength, stokes = spectra(line, 1e6, shift)
    window = in_memory(wavelength, stokes).extract(line, mu=0.5, unit="stokes").window
    centre, half_width, _ = cubes.LINES[line]
    found = wavelength[window.samples].mean()
    assert found == pytest.approx(centre + shift * half_width, abs=0.35 * half_width)


def test_a_missing_or_mislabelled_line_is_not_passed_over(tmp_path):
    flat = STOKES / STOKES[0] * 1e4 + np.random.default_rng(0).normal(size=STOKES.shape)
    assert "No line" in in_memory(stokes=flat).to_slit(CALCIUM, mu=1, unit="stokes").warnings[0]
    wide = np.pad(STOKES, ((0, 0), (0, 0), (0, 200)), "edge")
    hdu = cube_hdu(WAVELENGTH, wide, kind="WAVE")
    with pytest.raises(InputError, match="air and vacuum"):
        read_spectra(saved(tmp_path, hdu)).to_slit(CALCIUM)
    assert_right(read_spectra(saved(tmp_path, hdu)).to_slit(CALCIUM, centre=4226.728))


def test_averages_and_bins_are_ratios_of_sums():
    stokes = np.zeros((3, 5, 2))
    stokes[0], stokes[1] = [[1, 9], [3, 7], [1, 1], [1, 1], [1, 1]], [0.01, 0]
    opened = in_memory(np.array([1.0, 2.0]), stokes, position=np.arange(5) * 0.5)
    slit = opened.to_slit(CALCIUM, mu=0.5, samples=(0, 1), bin=2, sigma=0.05, unit="stokes")
    assert slit.q.tolist() == pytest.approx([2 / 20, 2 / 4])
    assert slit.position.tolist() == [0.25, 1.25] and slit.dropped == {"not filling a bin": 1}


@pytest.mark.parametrize("line", cubes.LINES)
@pytest.mark.parametrize(("counts", "size"), [(1e5, 1), (1e8, 1), (1e6, 3)])
def test_sigma_is_the_scatter_of_photon_counts_whatever_the_wings(line, counts, size):
    zero = np.zeros(1500)
    wavelength, stokes = spectra(line, counts, q=zero, u=zero)
    slit = in_memory(wavelength, stokes).to_slit(line, mu=0.5, unit="stokes", bin=size)
    errors = np.concatenate([(x - x.mean()) / slit.sigma for x in (slit.q, slit.u)])
    assert errors.std() == pytest.approx(1, abs=min(0.02 + 3 / math.sqrt(2 * len(errors)), 0.1))


@pytest.mark.parametrize(("name", "power"), [("ERR", 1), ("VARIANCE", 2)])
def test_the_files_errors_come_first(tmp_path, name, power):
    errors = fits.ImageHDU((3 * np.sqrt(STOKES[:1, None].repeat(4, 0))) ** power, name=name)
    plain = in_memory().to_slit(CALCIUM, mu=1, samples=(58, 62))
    path = saved(tmp_path, cube_hdu(WAVELENGTH, STOKES), errors)
    slit = read_spectra(path).to_slit(CALCIUM, samples=(58, 62))
    assert slit.sigma.tolist() == pytest.approx(300 / np.sqrt(STOKES[0, :, 58:63].sum(1)))
    assert name in slit.notes[-1] and "own scatter" in plain.notes[-1]
    assert "times as much as the file's errors" in slit.warnings[0]


def test_damaged_files_are_refused(cli, tmp_path):
    cubes.write_regions(tmp_path / "regions.fits", WAVELENGTH, STOKES)
    cube = saved(tmp_path, cube_hdu(WAVELENGTH, STOKES)).read_bytes()
    regions = (tmp_path / "regions.fits").read_bytes()
    huge = cube.replace(b"NAXIS1  =                  121", b"NAXIS1  =         121000000000")
    for content in (cube[:-4000], cube[:1000], regions[:-4000], huge, b"PK\3\4x", b"mu,q\n", b""):
        (tmp_path / "bad").write_bytes(content)
        outcome = cli("extract", "bad", "--line", CALCIUM, "--mu", 1, "--out", "s.csv")
        assert outcome.status == 2 and outcome.err.count("\n") == 1, content[:20]


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's peak memory")
@pytest.mark.parametrize("raster_axis", [0, 3])
@pytest.mark.slow
def test_a_large_raster_is_not_loaded(tmp_path, raster_axis):
    shape = [4, 300, 400]
    shape.insert(raster_axis, 200)
    header = fits.PrimaryHDU(np.zeros([1] * 4, "f4")).header
    header.update({f"NAXIS{n}": size for n, size in enumerate(shape[::-1], 1)})
    with (tmp_path / "big.fits").open("wb") as file:
        file.write(header.tostring().encode())
        file.truncate(2880 + 2880 * math.ceil(4 * math.prod(shape) / 2880))
    program = (
        "import re, ctr_sbi, astropy.io.fits; ctr_sbi.read_spectra\n"
        "peak = lambda: int(re.search(r'HWM:\\s+(\\d+)', open('/proc/self/status').read())[1])\n"
        f"before, opened = peak(), ctr_sbi.read_spectra('big.fits', select={{{raster_axis}: 7}})\n"
        "opened.planes['i'].read(slice(None), slice(None))\n"
        "opened.planes['q'].read(slice(None), slice(None))\n"
        "print((peak() - before) / 1000)"
    )
    # The file has 384 MB, and each plane is spread over a quarter of it.
    assert float(run_python("-c", program, cwd=tmp_path).stdout) < 60
