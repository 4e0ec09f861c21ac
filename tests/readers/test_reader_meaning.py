"""Units, conventions and missing data: where a wrong reading would be silent."""

import numpy as np
import pytest
from astropy import units

from ctr_sbi import InputError, read_slit
from helpers import simulate

SLIT = simulate(pixels=50)
MU, Q, U, SIGMA = (column.numpy() for column in (SLIT.mu, SLIT.q, SLIT.u, SLIT.sigma))
PLAIN = {"mu": MU, "q": Q, "u": U, "sigma": SIGMA}
BRIGHTNESS = np.random.default_rng(0).uniform(0.5, 2, 50)
RADIUS = 952.0


def assert_same(source, **options):
    slit = read_slit(source, **options)
    for name, expected in PLAIN.items():
        np.testing.assert_allclose(getattr(slit, name), expected, rtol=1e-6, atol=1e-9)
    return slit


def scaled(factor, pattern="{}"):
    return {"mu": MU} | {pattern.format(name): factor * PLAIN[name] for name in ("q", "u", "sigma")}


def stokes(level, **noise):
    i = level * BRIGHTNESS
    return {"mu": MU, "I": i, "Q": Q * i / 100, "U": U * i / 100} | (
        noise or {"sigma": SIGMA * i / 100}
    )


@pytest.mark.parametrize(
    ("factor", "pattern"),
    [
        (1, "{} [%]"),
        (1, "{}_percent"),
        (1, "100*{}"),
        (0.01, "{} (fraction)"),
        (1e4, "{} [ppm]"),
        (10, "{} [10^-3]"),
    ],
)
def test_units_in_the_header(factor, pattern):
    assert "unit" not in " ".join(assert_same(scaled(factor, pattern)).notes)


def test_an_inferred_unit_is_stated():
    assert "percent" in assert_same(PLAIN).notes[0]
    assert "fraction" in assert_same(scaled(0.01)).warnings[0]
    assert_same({"mu": MU, "q": Q / 100, "u": U / 100, "sigma [%]": SIGMA})
    assert_same({"mu": MU, "q": Q / 100, "u": U / 100}, unit="fraction", sigma=float(SIGMA[0]))
    assert read_slit({"mu": MU, "q": Q / 50, "u": U / 50}, sigma=0.1).q.tolist() == pytest.approx(
        2 * Q
    )


@pytest.mark.parametrize(
    ("source", "options", "phrase"),
    [
        (scaled(0.08), {}, "both percent and fraction"),
        (scaled(1000), {}, "neither"),
        (PLAIN | {"sigma": SIGMA / 100}, {}, "neither"),
        (PLAIN | {"q": Q / 100, "u": U / 100}, {"unit": "percent"}, "units differ"),
        (PLAIN | {"u": U / 100}, {}, "U/I scatters far less"),
        ({"mu": MU, "q [%]": Q, "u [%]": U, "sigma": SIGMA / 100}, {}, "no unit"),
        (scaled(1, "{} [%]"), {"unit": "fraction"}, "contradicts"),
        (scaled(1, "{} [DN]"), {}, "not that of a ratio"),
        (scaled(0.01), {"sigma": 0.0005}, "is in percent"),
        (stokes(200, sigma=SIGMA), {}, "noise of Stokes Q or of Q/I"),
        (
            {"mu": MU, "q": Q, "u": U, "sigma_q": SIGMA, "sigma_u": 2 * SIGMA},
            {},
            "sigma_q and sigma_u",
        ),
        (PLAIN | {"q": np.full(50, -999.0)}, {}, "50 for a fill value"),
        ({"theta": np.arccos(MU), "q": Q, "u": U, "sigma": SIGMA}, {}, "--angle-unit"),
        ({"x": 900 * MU, "y": 0 * MU, "q": Q, "u": U, "sigma": SIGMA}, {}, "--solar-radius"),
        (PLAIN | {"i": 100 * BRIGHTNESS}, {}, "could be ratios"),
        (PLAIN, {"q_reference": "north"}, "--q-reference"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_could_be_misread_is_refused(source, options, phrase):
    with pytest.raises(InputError, match=phrase):
        read_slit(source, **options)


@pytest.mark.parametrize("level", [1e-9, 1, 100, 3e4])
def test_stokes_columns_are_divided(level):
    slit = assert_same(stokes(level))
    # A warning, where the same numbers could have been ratios.
    assert "divided" in (slit.warnings if level in (1, 100) else slit.notes)[0]
    assert_same(stokes(level, **{"sigma [%]": SIGMA}))


def test_an_intensity_beside_ratios_is_left_alone():
    assert_same(PLAIN | {"I": 3e4 * BRIGHTNESS})
    assert_same({"mu": MU, "I": 100 * BRIGHTNESS, "Q/I": Q, "U/I": U, "sigma": SIGMA})


def test_the_reference_direction_turns_the_plane_of_polarization():
    assert_same(PLAIN | {"q": -Q, "u": -U}, q_reference="radial")
    # Light polarized at angle x from the limb is at x - 30 degrees from a reference at 30.
    turned = np.hypot(Q, U) * np.exp(2j * (np.arctan2(U, Q) / 2 - np.radians(30)))
    assert_same(PLAIN | {"q": turned.real, "u": turned.imag}, q_reference=30)


def test_mu_from_other_coordinates():
    rest, distance = {"q": Q, "u": U, "sigma": SIGMA}, RADIUS * np.sqrt(1 - MU**2)
    assert_same(rest | {"theta": np.degrees(np.arccos(MU))})
    assert_same(rest | {"theta": np.arccos(MU)}, angle_unit="rad")
    assert_same(rest | {"heliocentric angle": np.arccos(MU) * units.rad})
    assert_same(rest | {"limb_distance": RADIUS - distance}, solar_radius=RADIUS)
    place = rest | {"x": -0.6 * distance, "y [arcmin]": 0.8 * distance / 60}
    slit = assert_same(place, solar_radius=RADIUS)
    np.testing.assert_allclose(slit.position.diff(), np.diff(distance), atol=1e-6)


@pytest.mark.parametrize(
    ("date", "radius"), [("2015-01-04", 975.5), ("2015-07-06T12:00:00", 943.5)]
)
def test_the_radius_follows_the_date(date, radius):
    slit = read_slit({"x": [500], "y": [0], "q": [0.1], "u": [0.1], "sigma": [0.05]}, date=date)
    assert 500 / float(1 - slit.mu**2) ** 0.5 == pytest.approx(radius, abs=0.3)


def test_missing_pixels_are_counted_with_their_reasons():
    q, distance = Q.copy(), np.linspace(-2, 47, 50)
    q[10:14] = np.nan, -200, -999, 1e30
    source = {"limb_distance": distance, "q": q, "u": U, "sigma": SIGMA}
    slit = read_slit(source, solar_radius=RADIUS, pixel_scale=1.0)
    assert slit.dropped == {"a missing value": 1, "a fill value": 3, "lying off the limb": 2}
    assert slit.rows[7:9].tolist() == [10, 15] and slit.position[8] - slit.position[7] == 5
    assert "Dropped 6 pixels" in slit.warnings[0]
