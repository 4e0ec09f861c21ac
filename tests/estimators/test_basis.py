"""A stated geometry, each signal alone, and a result that says what it rests on."""

import json
import pickle

import numpy as np
import pytest
import torch

import ctr_sbi
from benchmarks.real_slit import held
from ctr_sbi import InputError, Slit
from ctr_sbi.observing.slit import LINEAR, columns_of, like, without
from ctr_sbi.simulators.protocol import GEOMETRIES
from ctr_sbi.simulators.realistic.field_geometry import SHARES
from helpers import DATA, approx, observed, seeded, share_tolerance

pytestmark = pytest.mark.usefixtures("no_layout")
RELEASED = DATA / "format-2" / "real-slit.safetensors"


@pytest.fixture(scope="module")
def real():
    return ctr_sbi.load("real-slit")


def with_columns(slit, **columns):
    return like(slit, columns_of(slit) | columns)


def codes(result):
    return {x.code: x for x in result.findings}


def test_any_geometry_is_the_mixture_of_the_stated_ones(real):
    slit = observed(0.5, 0, geometry="patchy")
    posterior, theta = real.infer(slit), real.prior.sample(50, seeded())
    rows, total = posterior.geometries(), 0
    for name in GEOMETRIES:
        stated = ctr_sbi.load("real-slit", geometry=name).infer(slit)
        assert stated.summary()["field_gauss"] == rows[name]["field_gauss"]
        total = total + rows[name]["probability"] * stated.log_prob(theta).exp()
    torch.testing.assert_close(total, posterior.log_prob(theta).exp(), rtol=1e-3, atol=1e-9)
    assert pickle.loads(pickle.dumps(posterior)).geometries() == rows


def test_a_prior_weighs_the_geometries_anew(real):
    """Behind a silent V, only a tangled or a hidden field can be strong."""
    slit = observed(0.02, 1, v_noise=3.0, geometry="patchy")
    usual, strong = (x.infer(slit).geometries() for x in (real, real.with_prior({"b": (0.5, 1)})))
    assert sum(x["probability"] for x in strong.values()) == approx(1)
    assert strong["patchy"]["probability"] < usual["patchy"]["probability"] / 2


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.slow
def test_the_intervals_hold_in_each_geometry_and_it_is_told_from_the_others(real, geometry):
    count = 60
    truths = np.random.default_rng(0).uniform(0, 1, count)
    slits = [
        observed(b, n, pixels=120, v_noise=5.0, geometry=geometry) for n, b in enumerate(truths)
    ]
    for signals in ("both", "zeeman", "hanle"):
        found = real.resting_on(geometry, signals).infer_many(slits)
        holds = np.mean([held(x, 5, b)[1] for x, b in zip(found, truths, strict=True)])
        assert holds > 0.9 - share_tolerance(0.9, count)
    chances = [x.geometries()[geometry]["probability"] for x in real.infer_many(slits)]
    assert np.mean(chances) > SHARES[geometry] + 0.05


def test_each_signal_alone_ignores_the_other(real):
    slit, other = (observed(b, n, geometry="patchy") for n, b in enumerate((0.7, 0.1)))
    zeeman, hanle = (real.resting_on(signals=x) for x in ("zeeman", "hanle"))
    same_v = (with_columns(slit, q=40 * other.q, u=other.u, sigma=9.0), without(slit, *LINEAR))
    assert all(zeeman.infer(x).summary() == zeeman.infer(slit).summary() for x in same_v)
    assert ctr_sbi.infer(same_v[1]).summary() == zeeman.infer(slit).summary()
    assert {zeeman.infer(x).verdict for x in same_v} == {"usable"}
    same_q = with_columns(slit, b_los=other.b_los, intensity=other.intensity)
    assert hanle.infer(same_q).summary() == hanle.infer(slit).summary()
    assert real.infer(slit).with_signals("hanle").summary() == hanle.infer(slit).summary()
    assert (zeeman.infer(slit).signals, hanle.infer(slit).channels) == ("zeeman", ("q", "u"))


def test_stronger_outer_lobes_that_are_unlike_the_inner_ones_lower_the_field(real):
    slit, loops = (observed(0.7, n, v_noise=5.0, geometry="patchy") for n in (3, 4))
    inner = slit.b_los + loops.b_los
    even, steep = (
        real.infer(with_columns(slit, b_los=inner, b_los_outer=x)).summary()["b"]["median"]
        for x in (inner, slit.b_los + 3 * loops.b_los)
    )
    assert steep < even - 0.03


def test_outer_lobes_are_brought_into_the_range_of_noise_or_left_out(real):
    slit = observed(0.5, 0, geometry="patchy")
    noisy = real.infer(with_columns(slit, b_los_outer_sigma=90.0))
    assert "outer-lobes-unused" in codes(noisy)
    assert noisy.summary() == real.infer(without(slit, "b_los_outer")).summary()
    quiet = real.infer(with_columns(slit, b_los_outer_sigma=1.0)).analysed[0]
    assert quiet.b_los_outer_sigma.min() == approx(0.4 * 15)


def test_regions_and_maps_follow_the_geometry_and_the_signals(real):
    slit = observed(0.3, 0, geometry="tangled")
    half = {"half": slit.position < 50}

    def top(slit, *basis):
        estimator = real.resting_on(*basis)
        region = ctr_sbi.infer_regions(slit, half, checkpoint=estimator).summary()["half"]
        cells = ctr_sbi.map_field(slit, 55, checkpoint=estimator).table()
        return np.array([region["median"], *cells["median"]])

    assert (top(slit, "tangled", "zeeman") > 1.3 * top(slit, "patchy", "zeeman")).all()
    assert top(without(slit, *LINEAR)) == approx(top(slit, "any", "zeeman"))
    assert top(without(slit, "b_los", "intensity")) == approx(top(slit, "any", "hanle"))


def test_a_geometry_that_the_data_rule_out_gets_a_caution(real):
    slit = observed(0.8, 0, pixels=400, v_noise=3.0, log_length=0.3)
    assert "geometry-unlikely" not in codes(real.resting_on("patchy").infer(slit))
    even = with_columns(slit, b_los=torch.randn(400, generator=seeded()) * 3 + 150)
    assert codes(real.resting_on("tangled").infer(even))["geometry-unlikely"].severity == "caution"


@pytest.mark.parametrize("checkpoint", ["real-slit", RELEASED])
def test_an_upper_limit_says_that_it_rests_on_a_silent_v(checkpoint):
    posterior = ctr_sbi.load(checkpoint).infer(observed(0, 0, pixels=335))
    most = posterior.with_signals("hanle").summary()["field_gauss"]["interval_95"][1]
    assert posterior.summary()["field_gauss"]["limit"] == "upper"
    said = codes(posterior)["limit-rests-on-v"]
    assert (f"up to {most:,.0f} G" if np.isfinite(most) else "sets no upper limit") in said
    assert said.severity == "info"


@pytest.mark.slow
def test_the_terminal_the_page_and_the_paragraph_say_what_it_rests_on(cli, tmp_path):
    slit = observed(0.75, 2, geometry="ordered")
    ctr_sbi.write_slit(slit, "s.fits")
    said = cli("analyse", "s.fits", "--geometry", "ordered", "--out", ".").out
    record = json.loads((tmp_path / "s.json").read_text())
    basis, row = record["rests_on"], record["parameters"]["field_gauss"]
    assert (basis["geometry"], basis["signals"], record["options"]["geometry"]) == (
        "ordered",
        "both",
        "ordered",
    )
    assert basis["field_gauss"]["both"] == basis["geometries"]["ordered"]["field_gauss"] == row
    for name in ("b_los", "b_los_outer"):
        values, found = getattr(slit, name), basis["measured"][name]
        assert found["mean"] == approx(values.mean(), abs=0.01) and found["noise"] == 15
        assert found["rms"] ** 2 == approx(values.square().mean() - 15**2, rel=1e-3)
    for text in (said, *((tmp_path / x).read_text() for x in ("s.html", "s_methods.txt"))):
        words = ("V alone", "Hanle effect alone", "outer lobes", "inclin", *GEOMETRIES)
        assert all(x in text for x in (*words, f"{basis['measured']['b_los_outer']['rms']:.1f} G"))


@pytest.mark.parametrize("ending", ["csv", "ecsv", "fits"])
def test_a_file_of_v_alone_reads_back_and_is_inferred(cli, ending):
    slit = without(observed(0.7, 0, pixels=60, geometry="patchy"), *LINEAR)
    back = ctr_sbi.read_slit(ctr_sbi.write_slit(slit, f"v.{ending}"))
    assert back.v_alone and list(columns_of(back)) == list(columns_of(slit))
    assert back.b_los_outer.tolist() == approx(slit.b_los_outer, rel=1e-6)
    assert json.loads(cli("infer", f"v.{ending}", "--json").out)["rests_on"]["signals"] == "zeeman"


def test_v_alone_gets_a_page_even_beside_empty_columns_of_q_and_u(cli, tmp_path):
    slit = observed(0.7, 0, pixels=60)
    ctr_sbi.write_slit(with_columns(slit, q=0 * slit.q, u=0 * slit.u), "v.csv")
    assert cli("analyse", "v.csv", "--out", ".").status == 2
    assert "It rests on V alone" in cli("analyse", "v.csv", "--signals", "zeeman", "--out", ".").out
    assert "noise of Q/I" not in (tmp_path / "v_methods.txt").read_text()


def test_what_cannot_be_asked_is_refused_with_the_cure(real):
    slit = observed(0.5, 0, pixels=20)
    alone = without(slit, *LINEAR)
    for action, cause in (
        (lambda: ctr_sbi.load("real-slit", geometry="round"), "any, patchy, ordered, tangled"),
        (lambda: ctr_sbi.load("clasp", signals="zeeman"), "--checkpoint real-slit"),
        (lambda: ctr_sbi.load(RELEASED, geometry="tangled"), "knows one geometry"),
        (lambda: ctr_sbi.load(RELEASED).infer(slit).geometries(), "knows one geometry"),
        (lambda: ctr_sbi.load(RELEASED).infer(alone), "needs Q and U"),
        (lambda: real.resting_on(signals="zeeman").infer(without(slit, "b_los")), "needs B_LOS"),
        (lambda: real.resting_on(signals="hanle").infer(alone), "needs Q and U"),
        (lambda: real.infer_jointly([alone, observed(0.5, 1, pixels=20)]), "1 lack Q and U"),
        (lambda: Slit([0.5], [0.1]), "needs u"),
        (lambda: ctr_sbi.plan(real, signals="zeeman"), "--b-los-sigma"),
        (lambda: ctr_sbi.plan(real, b_los_sigma=5, b_los_outer_sigma=99), "0.4 to 5 times"),
    ):
        with pytest.raises(InputError, match=cause):
            action()


def test_a_plan_simulates_the_geometry_that_it_is_given(real):
    design = {"line": "mg-ii-k", "pixels": 60, "b_los_sigma": 5, "observations": 40}
    widths = [
        ctr_sbi.plan(real, **design, geometry=x, signals="zeeman")[0]["width_90"]["b"]
        for x in ("patchy", "tangled")
    ]
    assert widths[1] > widths[0] + 0.1
