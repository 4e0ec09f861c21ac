"""Many observations, two results, and a series in time."""

import csv
import json
import math
from pathlib import Path

import numpy as np
import pytest

import ctr_sbi
from ctr_sbi import InputError
from ctr_sbi.observing.slit import like
from ctr_sbi.results import overview
from helpers import DATA, approx, observed, seeded, share_tolerance, simulate
from rasters import MOMENT

pytestmark = pytest.mark.usefixtures("no_layout")


def test_each_goes_on_past_a_bad_file_and_gives_what_one_command_would(cli, monkeypatch):
    figures, usual = [], overview.overview_figure
    monkeypatch.setattr(
        overview, "overview_figure", lambda x: figures.append(usual(x)) or figures[0]
    )
    ctr_sbi.write_slit(like(observed(0.85, 0, pixels=60), time=MOMENT), "strong.csv")
    ctr_sbi.write_slit(observed(0.0, 1, pixels=120), "none.csv")
    Path("<b>ad.csv").write_text("nothing")
    outcome = cli("analyse", "strong.csv", "<b>ad.csv", "none.csv", "--each", "--out", "out")
    assert outcome.status == 2 and "<b>ad.csv" in outcome.err and "out/results.html" in outcome.out
    rows = list(csv.DictReader(Path("out/results.csv").read_text().splitlines()))
    assert [(x["summary"], bool(x["error"])) for x in rows] == [
        ("strong.json", False),
        ("", True),
        ("none.json", False),
    ]
    page, first = (
        Path("out/results.html").read_text("utf-8"),
        ctr_sbi.read_result("out/strong.json"),
    )
    assert "&lt;b&gt;ad.csv" in page and "Could not be analysed: 1" in page
    point = figures[0].axes[0].lines[0].get_xydata()[0]
    assert point == approx([float(rows[0]["mu"]), first.summary()["field_gauss"]["median"]])
    assert len(figures[0].axes[1].lines[0].get_xdata()) == 1
    alone = ctr_sbi.analyse("out/strong.json")
    assert alone.page.exists() and all(
        first.record[key] == x for key, x in alone.record.items() if key != "file"
    )


def test_each_refuses_bad_options_once_and_before_it_writes(cli):
    assert cli("analyse", "a.csv", "b.csv", "--each").err.count("--out") == 1
    refused = cli("analyse", "a.csv", "b.csv", "--each", "--checkpoint", "none", "--out", "out")
    assert refused.err.count("no checkpoint") == 1 and not Path("out").exists()


def test_compare_gives_the_ratio_of_independent_draws(cli, clasp):
    strong, weak = (clasp.infer(simulate((5, b), 60)) for b in (0.6, 0.5))
    files = [ctr_sbi.save(x, ".", picture=False) for x in (strong, weak)]
    found = json.loads(cli("compare", *files, "--json").out)
    one, other = (x.sample(20000, seeded(n))[:, 1].logit() for n, x in enumerate([strong, weak], 1))
    ratios = (one - other).exp().numpy()
    chance = np.mean(ratios > 1)
    assert found["probability_stronger"] == approx(chance, abs=share_tolerance(chance, 2000))
    for level, end in zip((0.16, 0.84), found["ratio"]["interval_68"], strict=True):
        assert np.mean(ratios < end) == approx(level, abs=share_tolerance(level, 2000))
    back = ctr_sbi.compare(weak, strong)
    assert back["probability_stronger"] == approx(1 - found["probability_stronger"], abs=1e-3)
    assert "68 % interval" in cli("compare", *files).out


def test_compare_keeps_limits_and_verdicts_and_opens_old_results(cli, clasp):
    measured, free = (clasp.infer(simulate((5, b))) for b in (0.5, 0.0))
    ratio = ctr_sbi.compare(measured, free)["ratio"]
    assert ratio["limit"] == "lower" and ratio["interval_95"][1] is None
    assert ctr_sbi.compare(free, measured)["ratio"]["interval_95"] == approx(
        [0, 1 / ratio["interval_95"][0]], rel=1e-3
    )
    assert ctr_sbi.compare(free, free)["ratio"]["limit"] == "unconstrained"
    doubted = ctr_sbi.compare(measured, measured.with_findings(["A doubt."]))
    assert doubted["verdict"] == "use with caution" and "second" in doubted["notes"][0]
    old = DATA / "format-1" / "paper_n200.json"
    assert ctr_sbi.compare(old, old)["probability_stronger"] == 0.5
    files = [ctr_sbi.save(x, ".", picture=False) for x in (measured, free)]
    assert " is above " in cli("compare", *files).out
    with pytest.raises(InputError, match="not a whole result"):
        ctr_sbi.compare(old, "missing.json")


def test_a_fourfold_growth_is_reported_for_the_slit_and_each_region(cli):
    sun = ("--line", "mg-ii-k", "--field", 80, "--pixels", 96, "--exposures", 4, "--growth", 4)
    cli("simulate", *sun, "--spectra", "--out", "t.fits")
    said = cli("analyse", "t.fits", "--region", "west=:60", "--out", ".").out
    found = json.loads(Path("t.json").read_text())["map"]
    assert list(found["curves"]) == list(found["changes"]) == ["the whole slit", "west", "the rest"]
    assert [x["slit"] for x in found["curves"]["west"]] == [0, 1, 2, 3]
    change = found["changes"]["the whole slit"]
    growth = change["last"]["median"] / change["first"]["median"]
    assert abs(math.log(growth / 4)) < math.log(2.2) and change["probability_grown"] > 0.8
    for text in (said, *(Path(x).read_text("utf-8") for x in ("t.html", "t_methods.txt"))):
        assert text.count("probability that it has grown") >= 3
