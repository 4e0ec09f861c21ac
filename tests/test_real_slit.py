"""The shipped real-slit, and joint inference."""

import json
import math

import numpy as np
import pytest
import torch

import ctr_sbi
from benchmarks import judge, real_slit
from ctr_sbi import InputError
from ctr_sbi.diagnostics import report as report_module
from ctr_sbi.networks.slit_summary import as_batch
from ctr_sbi.simulators import Line
from helpers import SLITS, approx, changed, seeded, share_tolerance, simulate, width


@pytest.fixture(scope="module")
def real():
    return ctr_sbi.load("real-slit")


def judged(a=8, b=0.3, texture=None, count=1, instrument=real_slit.CLASP):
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
    [(real_slit.CLASP, 0.53), (real_slit.MAGNESIUM, 0.65), (real_slit.CALCIUM, 0.65)],
)
def test_intervals_cover_unseen_suns_and_are_informative(real, instrument, widest):
    random, generator, scores = np.random.default_rng(1), seeded(), []
    for _ in range(120):
        sun = real_slit.draw_sun(real_slit.any_kind, instrument.line, random, other=True)
        scores.append(
            real_slit.score(real.infer(judge.observe(sun, instrument, random)), sun, generator)
        )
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
    assert "corrugation is unresolved" in hidden.warnings[-1]
    assert hidden.summary()["b"]["interval_95"][0] < 0.05
    assert any("only the upper limit" in text for text in shown.warnings)
    assert "assumes resolved structure" in older.warnings[-1] and "real-slit" in older.warnings[-1]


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
    padded, alone = (
        network.summary(as_batch(each, network.lines, network.strengths))
        for each in ([short, first], [short])
    )
    torch.testing.assert_close(padded[0], alone[0], atol=1e-3, rtol=1e-4)


def test_eight_slits_tell_more_than_one_but_less_than_their_product(real):
    slits = judged(b=0.5, count=8)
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
    slits = judged(count=9)
    for estimator, given, phrase in [
        (real, slits, "at most 8"),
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
        (lambda s: like(s, u=s.u + 0.3), "U/I has an offset"),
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
    assert "5.4 pixels" in real.infer(like(slit, psf_fwhm=5.994)).warnings[0]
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


def test_training_resumes_exactly_and_its_report_groups_the_slits(cli, monkeypatch, tmp_path):
    settings = ("+experiment=real_slit", "steps=9", "batch_pixels=256", "domain.pixels=[32,40]")
    for folder, more in (
        ("whole", ()),
        ("cut", ("+trainer.max_steps=8",)),
        ("cut", ("resume=true",)),
    ):
        cli("train", *settings, "report=none", f"hydra.run.dir={folder}", *more)
    whole, cut = (
        ctr_sbi.load(tmp_path / name / "real-slit.safetensors") for name in ("whole", "cut")
    )
    assert whole.metadata["weights_sha256"] == cut.metadata["weights_sha256"]
    monkeypatch.setitem(report_module._SLITS, "cheap", (300, 300))
    report = ctr_sbi.diagnose(whole, quick=True)
    groups = " ".join(report.record["groups"])
    assert not report.passed
    for phrase in (
        "mg-ii-k",
        "5 to 8 slits",
        "PSF in pixels",
        "estimated b",
        "estimated log_length",
    ):
        assert phrase in groups
