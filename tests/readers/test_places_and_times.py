"""Places, times and the keywords of each HDU, against FITS and SOLARNET."""

import datetime

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from hypothesis import given, settings
from hypothesis import strategies as st

import ctr_sbi
from ctr_sbi.readers.columns.header_times import stated_moment
from helpers import approx
from rasters import MOMENT, READING, counts, header, spectra_of

EAST_WEST = "(+HPLN,+HPLT,+HPRZ)"


def slit_of(data, cards, select=None, **options):
    return spectra_of(data, cards, select).to_slit(**READING, **options)


@settings(max_examples=10)
@given(st.integers(0, 20), st.integers(13, 27), st.sampled_from([1.0, -1.0]))
def test_selecting_pixels_before_or_after_reading_gives_the_same_places(first, count, step):
    data, cards = counts(1), header(CDELT2=step)
    whole, part = slit_of(data, cards), slit_of(data, cards, {"slit": (first, first + count)})
    for name in ("position", "solar_y", "mu"):
        assert getattr(part, name).tolist() == approx(
            getattr(whole, name)[first : first + count + 1]
        )
    assert whole.position[-1] == 0 and whole.position[0] == approx(47, rel=1e-4)


@pytest.mark.parametrize("blank", [["q"], ["q", "solar_x", "solar_y"]])
def test_rows_that_are_dropped_move_no_position(blank):
    columns = {"solar_x": np.zeros(30), "solar_y": 800.0 - np.arange(30)}
    columns |= dict(zip("qu", np.random.default_rng(0).normal(0, 0.1, (2, 30)), strict=True))
    for name in blank:
        columns[name][-7:] = np.nan
    slit = ctr_sbi.read_slit(columns, sigma=0.1, unit="percent", solar_radius=960)
    assert slit.position.tolist() == approx(list(range(29, 6, -1)))


@settings(max_examples=4)
@given(st.booleans(), st.booleans())
def test_the_direction_of_the_slit_and_of_the_scan_move_nothing_on_the_sky(slit, scan):
    data = counts(3)
    turned = data[:, :: -1 if scan else 1, :: -1 if slit else 1]
    cards = ({"CRVAL2": 797.0, "CDELT2": -1.0} if slit else {}) | (
        {"CRVAL3": 4.0, "CDELT3": -2.0} if scan else {}
    )

    def on_the_sky(spectra):
        rows = [[x.solar_x, x.solar_y, x.mu, x.q, x.b_los] for x in spectra.to_slits(**READING)]
        return np.array(sorted(np.hstack(rows).T.round(3).tolist()))

    usual = on_the_sky(spectra_of(data, header()))
    assert on_the_sky(spectra_of(turned, header(**cards))) == approx(usual, abs=2e-3)


@given(
    st.datetimes(datetime.datetime(1980, 1, 1), datetime.datetime(2025, 1, 1)),
    st.sampled_from(["tai", "tt", "tdb", "utc"]),
    st.integers(-11, 12),
)
def test_a_moment_is_the_same_in_whatever_scale_or_zone_it_is_written(moment, scale, zone):
    moment = moment.replace(microsecond=0)
    written = getattr(Time(moment), scale)
    day, clock = written.isot.split("T")
    for cards in (
        {"DATE-OBS": written.isot, "TIMESYS": scale.upper()},
        {"DATE-OBS": day, "TIME-OBS": clock, "TIMESYS": scale},
        {"MJD-OBS": written.mjd, "TIMESYS": scale},
        {"T_OBS": f"{day.replace('-', '.')}_{clock}_{scale.upper()}", "TIMESYS": "TCB"},
        {"DATE-BEG": f"{moment + datetime.timedelta(hours=zone):%Y-%m-%dT%H:%M:%S}{zone:+03}:00"},
    ):
        assert (stated_moment(cards) - moment).total_seconds() == approx(0, abs=2e-3)


def test_a_zone_or_a_scale_that_is_not_known_gives_no_time():
    assert stated_moment({"DATE-OBS": "2021-10-08 07:40 HST"}) == datetime.datetime.fromisoformat(
        MOMENT
    )
    assert stated_moment({"DATE-OBS": "2021-10-08 05:40 PM"}) is None
    assert stated_moment({"DATE-OBS": MOMENT, "TIMESYS": "LOCAL"}) is None


@pytest.mark.parametrize(
    "cards",
    [
        {"MJDREF": 59495.0, "CRVAL5": 63600.0, "CDELT5": 60.0},
        {"MJDREFI": 59495, "MJDREFF": 0.5, "TIMEOFFS": 20400.0, "CDELT5": 60.0},
        {"JDREF": 2459495.5, "CTYPE5": "TAI", "CRVAL5": 63637.0, "CDELT5": 60.0},
        {"DATEREF": "2021-10-08", "TIMEUNIT": "min", "CRVAL5": 1060.0, "CDELT5": 1.0},
        {"MJDREF": 0.0, "CDELT5": 60.0},
    ],
)
def test_an_axis_of_time_has_the_origin_the_scale_and_the_unit_of_the_standard(cards):
    cards = header(**{"CTYPE5": "TIME", "CRPIX5": 1.0} | cards)
    slits = spectra_of(np.stack([counts(1), counts(1, 1)]), cards).in_time().to_slits(**READING)
    assert [x.time for x in slits] == [MOMENT, "2021-10-08T17:41:00"]


def test_a_slit_that_follows_the_rotation_has_a_place_for_each_exposure():
    cards = header(CTYPE5="UTC", CRPIX5=1.0, CDELT5=900.0, PC3_5=0.75)
    spectra = spectra_of(np.stack([counts(1, n) for n in range(3)]), cards)
    assert [float(x.solar_x.mean()) for x in spectra.in_time().to_slits(**READING)] == approx(
        [0, 1.5, 3], abs=0.01
    )
    assert spectra.to_slit(**READING).solar_x.mean() == approx(1.5, abs=0.01)


def test_whatever_moves_mu_moves_the_coordinates():
    def misses(slit):
        return (slit.solar_x.hypot(slit.solar_y) - 960 * (1 - slit.mu**2).sqrt()).abs().max()

    past_the_limb = counts(1, light=np.where(np.arange(48) < 35, 1, 0.01))
    corrected = slit_of(past_the_limb, header(CRVAL2=945.0))
    assert misses(corrected) < 0.01 and corrected.solar_y.max() == approx(959.5, abs=0.1)
    scaled = slit_of(counts(1), header(), pixel_scale=0.5)
    assert misses(scaled) < 0.01 and scaled.solar_y.diff().mean() == approx(0.5, rel=1e-3)
    near, far = (slit_of(counts(1), header(), mu=mu) for mu in (0.59, 0.2))
    assert near.solar_y is not None and far.solar_y is None
    assert all("mu-against-coordinates" in [w.code for w in x.warnings] for x in (near, far))


def windows(first, second, *more):
    units = [fits.PrimaryHDU(counts(1), header(CRVAL1=4226.728, EXTNAME="CA", **first))]
    units += [fits.ImageHDU(counts(1, 1), header(EXTNAME="MG", **second)), *more]
    return ctr_sbi.read_spectra(fits.HDUList(units))


def test_a_window_takes_neither_the_frame_nor_the_time_nor_the_faults_of_another():
    faults = Table(
        rows=[(0, n, 0, 0) for n in range(10, 20)], names=[f"DIMENSION{n}" for n in "1234"]
    )
    first = {
        "POLCCONV": EAST_WEST,
        "POLCANGL": 30.0,
        "PIXLISTS": "MASKPIXLIST;",
        "LINE": "ca-i-4227",
    }
    first["DATE-AVG"] = "2021-10-08T18:00:00"
    spectra = windows(first, {"POLCCONV": EAST_WEST}, fits.BinTableHDU(faults, name="MASKPIXLIST"))
    slit = spectra.to_slit(**READING)
    assert slit.q.mean() == approx(0.3, abs=0.02) and (len(slit), slit.time) == (48, MOMENT)
    assert len(spectra.to_slit("ca-i-4227")) == 38


def test_errors_belong_to_the_hdu_that_names_them():
    sigma = np.sqrt(counts(1)[:1]).repeat(4, 0)
    errors = fits.ImageHDU(1.5 * sigma, name="ERR-MG"), fits.ImageHDU(sigma, name="ERR-CA")
    stated = windows({"SIGMADAT": "ERR-CA"}, {"SIGMADAT": "ERR-MG"}, *errors).to_slit(**READING)
    own = windows({}, {}).to_slit(**READING)
    assert stated.reduction.noise == "errors"
    assert stated.sigma.mean() / own.sigma.mean() == approx(1.5, rel=0.1)
