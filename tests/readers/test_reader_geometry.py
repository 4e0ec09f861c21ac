"""Where the observer is, where the pixels are, and which way Q points."""

import numpy as np
import pytest
from astropy import units
from astropy.table import Table

import ctr_sbi
from ctr_sbi import InputError, read_slit, read_spectra
from cubes import cube_hdu, spectra
from helpers import SLITS, changed, simulate

SIGNAL = {"q [%]": [-0.3, -0.1, 0.05], "u [%]": [0.1, -0.2, 0.0], "sigma [%]": [0.05] * 3}
PLAIN = {"mu": [0.2, 0.5, 0.7], **SIGNAL}


def radius_read(meta, **options):
    slit = read_slit(
        Table({"x": [500.0, 510, 520], "y": [0.0] * 3, **SIGNAL}, meta=meta), **options
    )
    assert any("solar radius" in note for note in slit.notes)
    return 500 / float(1 - slit.mu[0] ** 2) ** 0.5


@pytest.mark.parametrize(
    "meta",
    [
        {"DSUN_OBS": 7.48e10},
        {"dsun_obs": "7.48D10", "RSUN_OBS": ""},
        {"DSUN_OBS": 0.5 * units.au, "RSUN": 6.957e8},
        {"RSUN_ARC": 1918.5, "RSUN_OBS": 0},
        {"RSUN": " 1918.5"},
    ],
)
def test_the_header_places_the_observer_before_any_date(meta):
    assert radius_read(meta | {"DATE-OBS": "2022-03-07"}) == pytest.approx(1918.5, abs=0.2)
    assert radius_read(meta, date="2022-03-07") == pytest.approx(1918.5, abs=0.2)


@pytest.mark.parametrize(
    "meta",
    [
        {"DATE-OBS": "03-SEP-15"},
        {"DATE-OBS": "2015/09/03 17:01"},
        {"DATE-OBS": " ", "DATE_OBS": "3-Sep-2015 17:01:00.00"},
        {"DATE-OBS": "unknown", "T_OBS": "2015.09.03_17:01:00_TAI"},
        {"DATE-OBS": "2015-09-02T23:59:60.5Z"},
        {"DATE-OBS": "03/09/95"},
    ],
)
def test_dates_as_observatories_write_them(meta):
    assert radius_read(meta) == pytest.approx(950.9, abs=0.3)


@pytest.mark.parametrize(
    ("meta", "phrase"),
    [
        ({"DATE-OBS": "03/09/2015"}, "Cannot read the date"),
        ({"DSUN_OBS": 1.0}, "DSUN_OBS"),
        ({"DSUN_OBS": 7.48e10, "RSUN_OBS": 960}, "disagree"),
    ],
)
def test_an_unclear_observer_is_refused(meta, phrase):
    with pytest.raises(InputError, match=phrase):
        radius_read(meta)


def test_spectra_know_their_observer_too():
    hdu = cube_hdu(*spectra())
    del hdu.header["RSUN_OBS"]
    hdu.header["DSUN_OBS"] = 7.48e10
    mu = read_spectra(hdu).to_slit("ca-i-4227").mu[0]
    assert mu == pytest.approx(np.sqrt(1 - (700**2 + 300**2) / 1918.5**2), abs=1e-4)


@pytest.mark.parametrize(
    ("name", "step", "options"),
    [
        ("position [mas]", 1500, {}),
        ("position_km", 1087, {}),
        ("position [Mm]", 0.5435, {"solar_radius": 1920}),
        ("position (Degrees)", 1.5 / 3600, {}),
        ("position [pixel]", 0.5, {"pixel_scale": 3}),
        ("position", 1, {"pixel_scale": 1.5}),
        ("position", 1.5, {"pixel_scale": 1.5}),
    ],
)
def test_positions_keep_their_unit_and_scale(name, step, options):
    slit = read_slit(PLAIN | {name: 0.5 + step * np.arange(3)}, **options)
    assert slit.position.diff().tolist() == pytest.approx([1.5, 1.5], rel=1e-3)


@pytest.mark.parametrize(
    ("columns", "phrase"),
    [
        ({"position": [0, 0.7, 1.4]}, "contradicts"),
        ({"position [arcsec]": [0, 1, 2]}, "contradicts"),
        ({"position [mm]": [0, 1, 2]}, "does not convert"),
        ({"position [s]": [0, 1, 2]}, "does not convert"),
    ],
)
def test_a_scale_or_unit_that_cannot_hold_is_refused(columns, phrase):
    with pytest.raises(InputError, match=phrase):
        read_slit(PLAIN | columns, pixel_scale=1.5)


def test_x_and_y_give_positions_beside_mu():
    slit = read_slit(PLAIN | {"x": [900.0, 898.5, 880.5], "y": [0.0] * 3}, pixel_scale=1.5)
    assert slit.position.diff().abs().tolist() == pytest.approx([1.5, 18])


def test_a_named_column_beats_a_guess_and_an_idle_option_is_said():
    slit = read_slit(
        PLAIN | {"th": [60.0] * 3, "e": [0.1] * 3},
        columns="angle=th,sigma_q=e,sigma_u=e",
        angle_unit="deg",
    )
    assert [*slit.mu, *slit.sigma] == pytest.approx([0.5] * 3 + [0.1] * 3)
    assert "--date was not used" in read_slit(PLAIN, date="2015-09-03").warnings[0]


@pytest.mark.parametrize(
    "second", [np.arange(40.0), np.arange(40.0)[::-1], np.arange(40) + 10.3, None]
)
def test_two_slits_in_one_file_are_refused(second):
    slit = simulate(pixels=40)
    table = {name: np.tile(getattr(slit, name), 2) for name in ("mu", "q", "u", "sigma")}
    places = {} if second is None else {"position": np.concatenate([np.arange(40), second])}
    with pytest.raises(InputError, match=r"start again at row .*--joint"):
        read_slit(table | places, pixel_scale=None if places else 1.1)


def test_shuffled_rows_and_a_chord_are_one_slit():
    order, slit = np.random.default_rng(0).permutation(40), simulate(pixels=40)
    table = {name: getattr(slit, name).numpy() for name in ("q", "u", "sigma")}
    assert len(read_slit(table | {"mu": slit.mu, "position": 1.1 * order})) == 40
    assert len(read_slit(table | {"mu": np.sin(np.linspace(0.1, 3, 40))}, pixel_scale=1.1)) == 40


@pytest.mark.parametrize("with_positions", [True, False])
def test_correlation_is_seen_in_several_slits_end_to_end(clasp, with_positions):
    slit = read_slit(SLITS / "correlated.csv")
    mu, position = slit.mu[:67].repeat(5), slit.position[:67].repeat(5)
    joined = changed(slit, mu=mu, position=position if with_positions else None)
    assert clasp.infer(joined).fit.checks["correlation"] < 0.01


@pytest.mark.parametrize(("reference", "degrees"), [("north", 90), ("slit", 90), ("west+20", 20)])
def test_a_direction_fixed_on_the_sky_is_turned_pixel_by_pixel(reference, degrees):
    x, y = np.full(9, 800.0), np.linspace(-400, 400, 9)
    # Light that is polarized along each pixel's own limb.
    seen = 0.3 * np.exp(2j * (np.arctan2(y, x) + np.radians(90 - degrees)))
    table = {"x": x, "y": y, "q [%]": seen.real, "u [%]": seen.imag}
    options = {"sigma": 0.05, "solar_radius": 960}
    by_row = degrees - 90 - np.degrees(np.arctan2(y, x))
    for slit in (read_slit(table, q_reference=each, **options) for each in (reference, by_row)):
        assert [*slit.q, *slit.u] == pytest.approx([0.3] * 9 + [0] * 9, abs=1e-9)
    assert "turns by 53 degrees" in read_slit(table, **options).warnings[0]


@pytest.mark.parametrize("name", ["clasp", "exact"])
@pytest.mark.slow
def test_a_reversed_sign_of_q_is_suspected_and_a_sound_one_is_not(name):
    estimator = ctr_sbi.ExactLikelihood() if name == "exact" else ctr_sbi.load(name)

    def suspected(slit):
        return any(
            "sign of Q" in text and "--q-reference radial" in text
            for text in estimator.infer(slit).fit.warnings
        )

    slits = [simulate(seed=seed) for seed in range(40)]
    assert sum(suspected(changed(slit, q=-slit.q)) for slit in slits) >= 20
    assert not any(map(suspected, slits))
