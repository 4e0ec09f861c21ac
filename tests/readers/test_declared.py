"""What files and instruments say of their frames, places, samples and wavelengths."""

import h5py
import numpy as np
import pytest
from astropy.io import fits

import ctr_sbi
from ctr_sbi import InputError
from ctr_sbi.readers.spectra import screening
from ctr_sbi.readers.spectra.zeeman import ZEEMAN_CONSTANT
from ctr_sbi.readers.tables import text
from helpers import approx
from layouts import CA, MG, OFFSETS, STEP, cube, header, mean, mentions, reduced, saved, stokes


def with_field(gauss=200, **options):
    data = stokes(noisy=False, **options)
    data[3] = -ZEEMAN_CONSTANT * 7 / 6 * MG**2 * gauss * np.gradient(data[0], STEP, axis=1)
    return np.random.default_rng(0).normal(data, np.sqrt(data[0]))


def visp(tmp_path, x, y, q, hour=18):
    """The four level-1 frames of one raster step. Like real ones they have no POLCCONV."""
    cards = {"INSTRUME": "VISP", "DATE-BEG": f"2023-05-01T{hour}:00:00", "DINDEX3": 1}
    cards |= {"CTYPE1": "HPLT-TAN", "CUNIT1": "arcsec", "CRVAL1": y, "CDELT1": 0.0298}
    cards |= {"CTYPE2": "AWAV", "CUNIT2": "nm", "CRVAL2": CA / 10, "CDELT2": STEP / 10}
    cards |= {"CTYPE3": "HPLN-TAN", "CUNIT3": "arcsec", "CRVAL3": x, "CDELT3": 0.0534}
    cards |= {
        "CRPIX1": 60.5,
        "CRPIX2": 41.0,
        "CRPIX3": 1.0,
        "DTYPE3": "SPATIAL",
        "DTYPE4": "STOKES",
    }
    return [
        saved(
            tmp_path,
            fits.PrimaryHDU(plane.T[None], fits.Header(cards | {"DINDEX4": n})),
            name=f"{hour}_{n}.fits",
        )
        for n, plane in enumerate(stokes(q=q, u=0, seed=hour), 1)
    ]


def test_visp_has_positive_q_east_west(tmp_path):
    slit = reduced(visp(tmp_path, 850.0, 0.0, q=-0.3), "ca-i-4227")
    assert mean(slit.q) == approx(0.3, abs=0.01) and slit.q_stated


def test_one_step_number_is_one_place_only_where_the_pointing_agrees(tmp_path):
    first, jittered, far = (
        visp(tmp_path, 0.0, *x) for x in [(900, 0.6), (900.1, 0.4, 19), (500, 0.1, 20)]
    )
    slits = ctr_sbi.read_spectra(far + first + jittered).to_slits("ca-i-4227")
    assert [mean(slit.q) for slit in slits] == approx([0.5, 0.1], abs=0.01)
    assert [slit.time for slit in slits] == ["2023-05-01T18:30:00", "2023-05-01T20:00:00"]
    with pytest.raises(InputError, match="different places"):
        ctr_sbi.read_spectra(first[:2] + far[2:])


def test_exposures_of_another_mode_are_not_summed(tmp_path):
    files = [
        saved(tmp_path, fits.PrimaryHDU(stokes(seed=n)[None], header(OBS_MODE=x)), name=f"{x}.fits")
        for n, x in enumerate("ab")
    ]
    with pytest.raises(InputError, match="another OBS_MODE"):
        ctr_sbi.read_spectra(files)


def test_an_early_hinode_file_keeps_the_sign_of_its_field(tmp_path):
    slit = reduced(cube(tmp_path, with_field(), header(INSTRUME="SOT/SP", CDELT1=-STEP)))
    assert mean(slit.b_los) == approx(200, rel=0.03) and mentions(slit.notes, "CDELT1 is negative")


def lacking(*keys, **more):
    cards = header(**more)
    for key in keys:
        del cards[key]
    return cards


def test_no_missing_keyword_is_a_silent_zero(tmp_path):
    def read(name, cards, **options):
        return reduced(
            saved(tmp_path, fits.PrimaryHDU(stokes()[None], cards), name=name), **options
        )

    slit = read("a.fits", lacking("CRVAL2", "CRVAL4", "CRPIX2", XCEN=0.0, YCEN=800.0))
    assert mean(slit.solar_y) == approx(800, abs=0.01)
    assert [x.code for x in slit.warnings] == ["no-reversal"]
    with pytest.raises(InputError, match="--mu"):
        read("b.fits", lacking("CRVAL2"))
    assert mentions(read("c.fits", lacking("CRPIX2")).warnings, "no CRPIX2")
    assert mentions(read("d.fits", lacking("CDELT2")).warnings, "no CDELT2")


def pixel_list(name, rows):
    names = [*(f"DIMENSION{n}" for n in range(1, 5)), "PIXTYPE"]
    columns = [fits.Column(x, "J", array=y) for x, y in zip(names, np.array(rows).T, strict=True)]
    return fits.BinTableHDU.from_columns(columns, name=name)


@pytest.mark.parametrize(
    "rows",
    [
        [(sample, pixel, 2, 1, 0) for pixel in range(31, 35) for sample in range(37, 46)],
        [(37, 31, 2, 1, 1), (45, 34, 2, 1, 2)],
        [(0, pixel, 0, 0, 0) for pixel in range(31, 35)],
    ],
    ids=["points", "a range", "wildcards"],
)
def test_samples_in_a_pixel_list_are_left_out(tmp_path, rows):
    data = stokes()
    data[1, 30:34, 36:45] += 3e4
    lists = pixel_list("SATPIXLIST[Mg]", rows), pixel_list("SUNSPOTS", [(0, 9, 0, 0, 0)])
    slit = reduced(
        cube(tmp_path, data, header(PIXLISTS="SATPIXLIST [Mg];ORIGINAL, SUNSPOTS;"), *lists)
    )
    assert set(range(1, 121)) - set(slit.rows) == {31, 32, 33, 34} and slit.q.max() < 0.4


def test_a_pixel_list_that_is_missing_is_refused(tmp_path):
    with pytest.raises(InputError, match="PIXLISTS names LOSTPIXLIST"):
        reduced(cube(tmp_path, stokes(), header(PIXLISTS="LOSTPIXLIST;")))


def test_a_frame_of_q_that_turns_between_exposures_is_followed(tmp_path):
    """North of the disk centre, positive Q along the limb is 90 degrees from north."""
    data = np.stack([stokes(q=0.3, u=0), stokes(q=-0.3, u=0, seed=1)])[:, None]
    cards = header(
        CTYPE5="UTC", POLCCONV="(+HPLT,-HPLN,+HPRZ)", POLCANGL=45.0, VAR_KEYS="V;POLCANGL,XCEN"
    )
    columns = [
        fits.Column(x, "2D", dim="(1,1,1,1,2)", array=[[90.0, 0.0]]) for x in ("POLCANGL", "XCEN")
    ]
    table = fits.BinTableHDU.from_columns(
        columns, fits.Header({"WCSN1": "PIXEL-TO-PIXEL"}), name="V"
    )
    slit = reduced(saved(tmp_path, fits.PrimaryHDU(data, cards), table))
    assert mean(slit.q) == approx(0.3, abs=0.01) and mentions(slit.warnings, "XCEN changes")


def test_tnull_marks_a_missing_sample_before_the_scaling(tmp_path):
    data = stokes(q=0.47, peak=4e6)
    stored = np.rint(data[1]).astype("i4")
    stored[:, 40] = -30000
    columns = [fits.Column(x, "81D", array=data[n]) for n, x in ((0, "I"), (2, "U"))]
    table = fits.BinTableHDU.from_columns(
        [*columns, fits.Column("Q", "81J", null=-30000, array=stored)]
    )
    table.header["TSCAL3"] = 2.0
    wavelength = fits.ImageHDU(MG + OFFSETS, name="WAVELENGTH")
    slit = reduced(saved(tmp_path, fits.PrimaryHDU(), table, wavelength), mu=0.5, unit="stokes")
    assert mean(slit.q) == approx(0.94, abs=0.01)


def test_errors_that_sigmadat_names(tmp_path):
    data, name = stokes(), "VALUES:SIGMA-VALUES"
    errors = fits.ImageHDU(1.5 * np.sqrt(data[0]) * np.ones((1, 4, 1, 1)), name=name)
    slit = reduced(cube(tmp_path, data, header(SIGMADAT=name), errors))
    assert float(slit.sigma.median()) == approx(1.5 * 0.0177, rel=0.1)


@pytest.mark.parametrize("samples", [81, 162])
def test_the_line_may_lie_in_any_spectral_window(tmp_path, samples):
    other = np.concatenate([stokes(q=0, seed=1)] * 2, -1)[None, ..., :samples]
    units = (
        fits.PrimaryHDU(other, header(centre=2802.7)),
        fits.ImageHDU(stokes()[None], header(), name="k"),
    )
    path = saved(tmp_path, *units)
    assert mean(reduced(path).q) == approx(0.3, abs=0.01)
    with pytest.raises(InputError, match="No spectral window"):
        reduced(path, "ca-i-4227")


@pytest.mark.parametrize(("factor", "centre"), [(1, 0.0), (1, None), (1000, None)])
def test_wavelengths_counted_from_the_line_give_its_field_too(factor, centre):
    slit = reduced({"stokes": with_field(), "wavelength": factor * OFFSETS}, mu=0.5, centre=centre)
    assert (mean(slit.q), mean(slit.b_los)) == approx([0.3, 200], rel=0.03)


def test_a_linear_spectral_axis(tmp_path):
    assert mean(reduced(cube(tmp_path, with_field(), header(CTYPE1="LINEAR"))).b_los) == approx(
        200, rel=0.03
    )


def test_wavelengths_that_differ_from_pixel_to_pixel():
    data, shifts = stokes(), np.arange(120) // 10 - 6
    data[1] = np.where(np.abs(OFFSETS) < 0.06, data[1], stokes(q=0, seed=1)[1])
    moved = np.stack([np.roll(data[:, n], shift, -1) for n, shift in enumerate(shifts)], 1)
    table = MG + OFFSETS - STEP * shifts[:, None]
    for wavelength in (table, table.T):
        assert mean(reduced({"stokes": moved, "wavelength": wavelength}, mu=0.5).q) == approx(
            0.3, abs=0.02
        )
    with pytest.raises(InputError, match="step differs"):
        reduced(
            {"stokes": data, "wavelength": MG + np.outer(np.linspace(1, 1.2, 120), OFFSETS)}, mu=0.5
        )


def test_hazels_stokes_beside_its_boundary(tmp_path):
    data = np.moveaxis(stokes(), 0, -1)
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file.update(
            stokes=data, boundary=1 + 0 * data, LOS=np.zeros((120, 3)), wavelength=MG + OFFSETS
        )
    assert mean(reduced(tmp_path / "h.h5", mu=0.5).q) == approx(0.3, abs=0.01)


def test_a_dark_end_is_no_hairline():
    light = np.exp(np.random.default_rng(0).normal(0, 0.01, 120))
    light[[0, 1, 60, 61, 119]] *= 0.4
    assert np.flatnonzero(screening.hairlines(light, 1.0)).tolist() == [59, 60, 61, 62]


def test_a_table_beyond_the_limit_is_refused_before_it_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_MOST_CELLS", 1000)
    monkeypatch.setattr(text, "_fill", None)
    (tmp_path / "big.txt").write_text("mu q u sigma\n" + "0.5 0.1 0.1 0.05\n" * 300)
    with pytest.raises(InputError, match="limit of 1,000 cells"):
        ctr_sbi.read_slit(tmp_path / "big.txt")
