"""The shipped real-slit, and joint inference."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import ctr_sbi
from benchmarks import judge, real_slit, suns
from ctr_sbi import InputError
from ctr_sbi.diagnostics import report as report_module
from ctr_sbi.observing.slit import columns_of, without
from ctr_sbi.observing.slit import like as remade
from ctr_sbi.simulators import Line, RealisticCTR
from helpers import DATA, SLITS, approx, changed, seeded, share_tolerance, simulate, width

RELEASED = DATA / "format-1" / "real-slit.safetensors"


@pytest.fixture(scope="module")
def real():
    return ctr_sbi.load("real-slit")


def judged(a=8, b=0.3, texture=None, count=1, instrument=suns.CLASP):
    """Slits of one Sun, from the independent simulator."""
    curve, random = Line.named(instrument.line).curve, np.random.default_rng(0)
    sun = judge.Sun(a, b, texture or judge.cells(10), None, curve, 0.3, False, 0, np.zeros(2))
    return [judge.observe(sun, instrument, random) for _ in range(count)]


def like(slit, **columns):
    return changed(slit, **{"position": slit.position, "psf_fwhm": slit.psf_fwhm} | columns)


def test_the_judge_keeps_the_ctr_law():
    instrument = judge.Instrument("ly-alpha", np.full(3000, 0.4), 1.0, 0.0, 1e-3)
    (slit,) = judged(3, 0.4, judge.cells(0.2), instrument=instrument)
    expected = ctr_sbi.mean_curve(0.4, (3, 0.4))
    assert slit.q.mean() == approx(expected, abs=5 * slit.q.std() / math.sqrt(3000))


@pytest.mark.parametrize(
    ("instrument", "widest"),
    # Without V, light from the side leaves most of the prior's width of 0.9.
    [(suns.CLASP, 0.75), (suns.CALCIUM, 0.8), (suns.WITH_V, 0.42)],
)
@pytest.mark.slow
def test_intervals_cover_unseen_suns_and_are_informative(real, instrument, widest):
    random, scores = np.random.default_rng(1), []
    for _ in range(120):
        sun = suns.draw_sun(suns.any_kind, instrument.line, random, other=True)
        posterior = real.infer(judge.observe(sun, instrument, random))
        scores.append(real_slit.held(posterior, sun.a, sun.b))
    *held, _, widths = np.array(scores).T
    assert np.mean(held) > 0.9 - share_tolerance(0.9, 120)
    assert widths.mean() < widest + 3 * widths.std() / math.sqrt(120)


def test_it_says_what_is_unresolved_and_sees_no_field_that_is_not_there(real):
    (fine,), (coarse,) = judged(b=0.05, texture=judge.cells(0.5)), judged(b=0.05)
    hidden, shown, older = (
        real.infer(fine),
        real.infer(coarse),
        ctr_sbi.load("clasp-psf").infer(fine),
    )
    shares = [each.summary()["unresolved_share"]["median"] for each in (hidden, shown)]
    assert shares[0] > 0.9 and shares[1] < 0.6
    assert "unresolved" in [x.code for x in hidden.findings]
    assert hidden.summary()["b"]["interval_95"][0] < 0.05
    assert any("only the upper limit" in text for text in shown.warnings)
    assert any("assumes resolved structure" in x and "real-slit" in x for x in older.warnings)


def test_the_density_is_normalized_and_matches_its_draws(real):
    posterior, count = real.infer(*judged()), 200_000
    theta = real.prior.sample(count, seeded())
    weights = (posterior.log_prob(theta) - real.prior.log_prob(theta)).exp()
    assert weights.mean() == approx(1, abs=4 * weights.std() / math.sqrt(count))
    draws = posterior.sample(20_000, seeded())
    difference = weights @ theta / weights.sum() - draws.mean(0)
    error = draws.std(0) * math.sqrt(1 / 20_000 + weights.square().sum() / weights.sum() ** 2)
    assert (difference.abs() < 4 * error).all()
    for column, name in zip(draws.T, real.parameter_names, strict=True):
        for share, end in zip((0.16, 0.84), posterior.summary()[name]["interval_68"], strict=True):
            assert (column < end).float().mean() == approx(share, abs=share_tolerance(0.16, 20_000))


def test_order_direction_the_sign_of_u_and_padding_do_not_matter(real):
    first, second = judged(count=2)
    short, theta = second[:77], torch.tensor([8, 0.3, 1, 1])
    mirrored = like(first, u=-first.u, position=-first.position)
    expected = real.infer_jointly([first, short]).log_prob(theta)
    assert real.infer_jointly([short, mirrored]).log_prob(theta) == approx(expected, abs=1e-3)
    network = real._network
    padded, alone = (network.summary(network._read(each))[0] for each in ([short, first], [short]))
    torch.testing.assert_close(padded[0], alone[0], atol=1e-3, rtol=1e-4)


def test_eight_slits_tell_more_than_one_but_less_than_their_product(real):
    slits = judged(b=0.5, count=8, instrument=suns.WITH_V)
    single = np.mean([width(real.infer(slit).summary()["b"]) for slit in slits])
    assert single / math.sqrt(8) < width(real.infer_jointly(slits).summary()["b"]) < single


def test_for_independent_pixels_the_joint_posterior_is_the_product(exact, clasp):
    slits, theta = (
        [simulate(pixels=40, seed=seed) for seed in range(3)],
        torch.tensor([[5, 0.5], [2, 0.4]]),
    )
    for estimator in (exact, clasp):
        product = sum(estimator.infer(slit).log_prob(theta) for slit in slits)
        assert estimator.infer_jointly(slits).log_prob(theta).diff() == approx(
            product.diff(), abs=5e-3
        )


def test_slits_that_cannot_be_combined_are_refused(real):
    slits = judged(count=2)
    for estimator, given, phrase in [
        (real, [slits[0], slits[0]], "twice"),
        (real, [slits[0], slits[1].with_line("mg-ii-k")], "one line"),
        (real, [], "one or more"),
        (ctr_sbi.load("clasp-psf"), slits[:2], "real-slit"),
    ]:
        with pytest.raises(InputError, match=phrase):
            estimator.infer_jointly(given)


@pytest.mark.parametrize(
    ("spoil", "phrase"),
    [
        (lambda s: like(s, q=2 * s.q, u=2 * s.u), "scatter more than sigma"),
        # More than an ordered field can make.
        (lambda s: like(s, u=s.u + 2), "U/I has an offset"),
        (lambda s: like(s, u=s.u + 0.8), "check U's zero level"),
        (lambda s: like(s, q=s.q.index_fill(0, torch.tensor([9]), 1.2)), "outliers in row 10"),
    ],
)
def test_gross_faults_are_caught_in_the_slit_that_has_them(real, spoil, phrase):
    sound, other = judged(texture=judge.cells(2), count=2)
    warnings = real.infer_jointly([sound, spoil(other)]).fit.warnings
    assert any(phrase in text for text in warnings) and all("Slit 2" in text for text in warnings)


def test_what_it_assumes_or_cannot_use_is_said(real):
    (slit,) = judged()
    assert not any("PSF" in text for text in real.infer(slit).warnings)
    assert "3 arcsec was assumed" in real.infer(like(slit, psf_fwhm=None)).warnings[0]
    assert "5.4 pixels" in ctr_sbi.load(RELEASED).infer(like(slit, psf_fwhm=5.994)).warnings[0]
    assert "binned by 2" in " ".join(real.infer(like(slit, psf_fwhm=10)).notes)
    assert "does not use" in real.infer(slit.with_line(Line.named("ly-alpha", "FAL-X"))).warnings[0]


def test_the_command_joins_files_in_their_own_line(cli, tmp_path):
    for seed in (1, 2):
        cli(
            "simulate",
            "--preset",
            "clasp",
            "--line",
            "mg-ii-k",
            "--seed",
            seed,
            "--out",
            f"{seed}.csv",
        )
    options = ("--checkpoint", "real-slit", "--joint", "--json", "--out", "out")
    result = json.loads(cli("infer", "1.csv", "2.csv", *options).out)
    b, field = (result["parameters"][name]["median"] for name in ("b", "field_gauss"))
    assert (result["slits"], result["pixels"], result["line"]) == (2, 670, "mg-ii-k")
    assert (
        field == approx(22.17 * b / (1 - b), rel=1e-5) and (tmp_path / "out" / "joint.png").exists()
    )
    assert cli("infer", "1.csv", SLITS / "correlated.csv", *options).status == 2


@pytest.mark.slow
def test_the_report_groups_the_slits_and_fails_a_model_that_the_network_never_saw(monkeypatch):
    class Reversed(RealisticCTR):
        def simulate(self, *arguments, **options):
            q, u = super().simulate(*arguments, **options)
            return -3 * q, u

    monkeypatch.setitem(report_module._SLITS, "cheap", (250, 250))
    estimator = ctr_sbi.load("real-slit")
    estimator.simulator, estimator.domain = Reversed(), replace(estimator.domain, pixels=(32, 64))
    report = ctr_sbi.diagnose(estimator, quick=True)
    groups = " ".join(report.record["groups"])
    assert not report.passed
    for phrase in ("mg-ii-k", "2 to 4 slits", "PSF in pixels", "estimated b"):
        assert phrase in groups


def with_v(b, count=1, texture=None, seed=0):
    random, curve = np.random.default_rng(seed), Line.named("mg-ii-k").curve
    sun = judge.Sun(8, b, texture or judge.cells(6), None, curve, 0.3, False, 0, np.zeros(2))
    return [judge.observe(sun, suns.WITH_V, random) for _ in range(count)]


def test_v_narrows_the_field_and_the_result_says_what_it_used(real):
    (slit,) = with_v(0.7)
    full, plain = real.infer(slit), real.infer(without(slit, "intensity", "b_los"))
    assert full.channels == ("q", "u", "intensity", "b_los") and plain.channels == ("q", "u")
    assert width(full.summary()["b"]) < 0.7 * width(plain.summary()["b"])
    assert full.field_evidence > math.log(20) and "b_los" in full.fit.checks
    rescaled = remade(
        slit, columns_of(slit) | {"intensity": 1e45 * slit.intensity, "b_los": -slit.b_los}
    )
    assert real.infer(rescaled).field_evidence == approx(full.field_evidence, abs=0.05)
    assert (
        "does not use the slit's intensity or b_los" in ctr_sbi.load(RELEASED).infer(slit).notes[-1]
    )


def test_a_sun_without_a_field_gets_a_limit_and_no_detection(real, cli):
    slits = with_v(0.0, 12)
    for posterior in real.infer_many(slits):
        assert posterior.field_evidence < math.log(20)
        assert posterior.summary()["field_gauss"]["limit"] == "upper"
    assert "field_gauss <" in repr(posterior)
    printed = cli("infer", ctr_sbi.write_slit(slits[0], "none.csv")).out
    assert "detected" not in printed and "a detection needs 20" in printed


def test_the_odds_are_those_of_the_posterior_over_those_of_the_prior(real, exact):
    for posterior in (real.infer(*with_v(0.1)), exact.infer(simulate((5, 0.1), 30))):
        below = float((posterior.sample(100_000, seeded())[:, 1] < 0.05).float().mean())
        expected = math.log((1 - below) / below / 19)
        assert posterior.field_evidence == approx(expected, abs=0.02 + 4 / math.sqrt(1e5 * below))
    assert ctr_sbi.load("clasp", prior={"b": (0.2, 1)}).infer(simulate()).field_evidence is None


def test_zeeman_and_hanle_signals_that_disagree_are_warned_of():
    """Light from the side can explain these Q and U, so this takes a network without it."""
    real = ctr_sbi.load(DATA / "format-1" / "real-slit-with-v.safetensors")
    (weak,), (strong,) = with_v(0.02, texture=judge.cells(4)), with_v(0.95, seed=1)
    both = remade(weak, columns_of(weak) | {"b_los": strong.b_los})
    assert any("ask for different fields" in text for text in real.infer(both).fit.warnings)
    assert not real.infer(weak).fit.warnings and not real.infer(strong).fit.warnings


# With the geometry and the low loops unknown, further places help less than for a patchy core.
@pytest.mark.parametrize(
    ("checkpoint", "gain"), [("real-slit", 1), (DATA / "format-2" / "real-slit.safetensors", 1.2)]
)
@pytest.mark.slow
def test_repeated_exposures_tell_less_than_as_many_places(checkpoint, gain):
    real, curve, widths = ctr_sbi.load(checkpoint), Line.named("mg-ii-k").curve, []
    for seed in range(6):
        random = np.random.default_rng(seed)
        sun = judge.Sun(5, 0.4, judge.cells(15), None, curve, 0.3, False, 0, np.zeros(2))
        repeats = judge.raster(sun, suns.WITH_V, [0.0] * 8, random)
        places = [judge.observe(sun, suns.WITH_V, random) for _ in range(8)]
        widths.append([width(real.infer_jointly(x).summary()["b"]) for x in (repeats, places)])
    assert np.median(np.divide(*np.transpose(widths))) > gain


def test_the_order_of_unlike_slits_changes_no_row_of_the_summary(real):
    slits = [
        judged(instrument=replace(suns.CLASP, psf_fwhm=x, pixel_scale=x / 2.5))[0] for x in (1, 4)
    ]
    one, other = (real.infer_jointly(each).summary() for each in (slits, slits[::-1]))
    for name in one:
        assert one[name]["median"] == approx(other[name]["median"], rel=1e-3), name
    with pytest.raises(InputError, match="MCMC"):
        real.infer_jointly(slits, mcmc=True)


def test_beyond_its_limit_it_takes_an_even_selection_in_any_order(real):
    slits = judged(count=20, instrument=replace(suns.CLASP, mu=suns.radial(40, 1.11)))
    one, other = real.infer_jointly(slits), real.infer_jointly(slits[::-1])
    assert len(one.analysed) == 16 and one.left_out == {"the limit on slits": 160}
    assert any("even selection of 16" in text for text in one.notes)
    assert one.field_evidence == approx(other.field_evidence, abs=1e-3)


@pytest.mark.parametrize(
    "name", ["clasp", "clasp-nle", pytest.param("clasp-psf", marks=pytest.mark.slow), "real-slit"]
)
def test_each_shipped_network_is_calibrated_on_todays_simulator(name):
    estimator, generator, held, count = ctr_sbi.load(name), seeded(11), [], 300
    estimator.domain = replace(estimator.domain, pixels=(32, 100))
    for truth, slits in estimator.observations(count, generator):
        ranks = (estimator.infer_jointly(slits).sample(200, generator) < truth).float().mean(0)
        held.append(((2 * ranks[:2] - 1).abs() <= 0.68).tolist())
    assert np.mean(held, 0).tolist() == approx([0.68] * 2, abs=share_tolerance(0.68, count))


def test_a_bright_patch_of_the_models_own_sun_is_no_outlier(cli):
    """It is the largest residual of a hundred replicates, but wider than the PSF."""
    options = ("--line", "mg-ii-k", "--field", 30, "--out", "s.csv")
    cli("simulate", "--realistic", "--seed", 1, *options)
    assert not ctr_sbi.infer(ctr_sbi.read_slit("s.csv")).fit.warnings
