import json
import math

import pytest

import ctr_sbi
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
    assert four["information_bits"] > one["information_bits"] > 0.3 and not one["notes"]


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
