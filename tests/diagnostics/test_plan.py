import json
import math

import pytest

import ctr_sbi
from ctr_sbi.simulators import RealisticCTR
from helpers import approx, seeded, simulate


def test_designs_come_in_the_order_given_with_the_papers_gain(cli, tmp_path):
    outcome = cli(
        "plan",
        "--pixels",
        "200,50",
        "--sigma",
        0.05,
        "--mu-range",
        0.1,
        0.9,
        "--json",
        "--out",
        ".",
    )
    long, short = map(json.loads, outcome.out.splitlines())
    assert short["information_bits"] == approx(3.5, abs=0.05 + 3 * short["information_bits_error"])
    assert short["width_90"]["b"] == approx(0.24, abs=0.005 + 3 * short["width_90_error"]["b"])
    assert (
        long["design"]["pixels"] == 200 and long["information_bits"] > short["information_bits"] + 1
    )
    assert "independent pixels" in outcome.err and (tmp_path / "plan.png").exists()


def test_the_information_is_the_mean_gain_at_the_truth(clasp):
    truths = clasp.prior.sample(400, seeded(1))
    gains = [
        float(clasp.infer(simulate(theta.tolist(), 20, seed=n)).log_prob(theta)) + math.log(30)
        for n, theta in enumerate(truths)
    ]
    (planned,) = ctr_sbi.plan(clasp, pixels=10, slits=2)
    # The gain at the truth scatters by about 1.2 nat.
    error = math.hypot(1.2 / math.log(2) / 20, planned["information_bits_error"])
    assert planned["information_bits"] == approx(sum(gains) / 400 / math.log(2), abs=4 * error)


def test_real_slit_takes_an_instrument_a_line_and_a_fixed_truth():
    options = {"pixels": 100, "line": "mg-ii-k", "a": 8, "field": 20, "observations": 20}
    one, four = ctr_sbi.plan("real-slit", slits=[1, 4], psf_fwhm=2, **options)
    assert four["information_bits"] > one["information_bits"] > 0.3
    assert ["geometry any" in note for note in one["notes"]] == [True]


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        (["--pixels", "50,5000"], "outside the range"),
        (["--method", "exact", "--sigma", 0.001], "outside the range"),
        (["--line", "mg-ii-k"], "is for ly-alpha"),
        (["--psf-fwhm", 2], "knows no PSF"),
        (["--a", 50, "--field", 5], "within the prior"),
        (["--pixels", "5.5"], "not a list"),
    ],
)
def test_what_would_be_extrapolated_or_ignored_is_refused(cli, arguments, phrase):
    outcome = cli("plan", *arguments)
    assert outcome.status == 2 and phrase in outcome.err


def test_the_slits_of_a_design_share_a_sun_and_lie_on_a_straight_line(monkeypatch):
    calls, simulate = [], RealisticCTR.simulate

    def spy(self, theta, mu, *arguments, **options):
        calls.append((theta, mu, options))
        return simulate(self, theta, mu, *arguments, **options)

    estimator = ctr_sbi.load("real-slit")
    monkeypatch.setattr(RealisticCTR, "simulate", spy)
    design = {"pixels": 50, "mu_range": (0.28, 0.9), "slits": 3, "raster_step": 1.8}
    plain, with_v = ctr_sbi.plan(estimator, b_los_sigma=[0, 3], observations=30, **design)
    theta, mu, options = calls[0]
    assert (options["group"], options["raster_step"]) == (3, 1.8) and theta[::3].equal(theta[2::3])
    assert (960 * (1 - mu[0] ** 2).sqrt()).diff().tolist() == approx([-1.11] * 49, abs=1e-3)
    assert with_v["width_90"]["b"] < plain["width_90"]["b"] - 4 * plain["width_90_error"]["b"]
