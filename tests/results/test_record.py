"""What a result keeps, and making it again."""

import json
import re
import shutil

import numpy as np
import pytest
import torch
from scipy import stats

import ctr_sbi
from ctr_sbi.analysis.paper_files import PaperFiles
from ctr_sbi.observing.slit import like, without
from ctr_sbi.results import wording
from helpers import approx, observed, simulate

pytestmark = pytest.mark.usefixtures("no_layout")

MODEL = """
import torch

class Tilt:
    parameter_names = ("θ/°",)
    prior = torch.distributions.Uniform(torch.tensor([2795.5]), torch.tensor([2795.56]))

    def simulate(self, theta, mu, sigma, generator=None):
        theta -= 2795.53
        noise = sigma * torch.randn((2, *mu.shape), generator=generator)
        return theta / 0.06 + noise[0], noise[1]
"""


@pytest.fixture
def no_pictures(monkeypatch):
    """They take most of an analysis's time, and other tests look at them."""
    monkeypatch.setattr(PaperFiles, "write", lambda self, picture: picture)


@pytest.mark.slow
def test_a_result_is_made_again_after_a_move_and_says_if_an_input_has_changed(
    cli, tmp_path, no_pictures
):
    cli("simulate", "--spectra", "--line", "mg-ii-k", "--pixels", 64, "--out", "a/c.fits")
    (tmp_path / "a" / "m.txt").write_text("1\n" * 20 + "0\n" * 30)
    options = (
        "--select",
        "slit=0:49",
        "--half-width",
        0.04,
        "--field-range",
        1,
        900,
        "--region",
        "n=a/m.txt",
    )
    first = json.loads(cli("analyse", "a/c.fits", *options, "--out", "a/out", "--json").out)
    shutil.move("a", "b")
    again = json.loads(cli("analyse", "b/out/c.json", "--json").out)
    assert all(again[key] == first[key] for key in ("parameters", "regions", "findings", "prior"))
    assert again["reductions"][0]["half_width"] == 0.04 and again["pixels"] == 50
    assert [x["code"] for x in first["sensitivities"]][1:5] == [
        "without-v",
        "without-outer-lobes",
        "narrow-core",
        "wide-core",
    ]
    cli(
        "simulate",
        "--spectra",
        "--line",
        "mg-ii-k",
        "--pixels",
        64,
        "--seed",
        1,
        "--out",
        "b/c.fits",
        "--overwrite",
    )
    assert "a/c.fits has changed" in cli("analyse", "b/out/c.json").out
    (tmp_path / "b" / "c.fits").unlink()
    assert "is not at" in cli("analyse", "b/out/c.json").err


def test_a_prior_that_is_not_flat_is_kept_and_repeated(cli, no_pictures):
    file, prior = ctr_sbi.write_slit(observed(0.5, 0, pixels=40), "s.csv"), {"a": stats.norm(5, 1)}
    first = ctr_sbi.analyse(file, out=".", prior=prior)
    again = ctr_sbi.analyse("s.json")
    assert again.record["prior"]["a"]["law"] == "norm(5, 1)"
    for name in ("a", "b"):
        rows = [each.record["parameters"][name]["interval_68"] for each in (first, again)]
        assert rows[0] == approx(rows[1], abs=0.03)


def test_a_result_of_infer_is_repeated_and_any_estimator_is_taken(cli, no_pictures):
    file = ctr_sbi.write_slit(simulate(pixels=30), "s.csv")
    first = json.loads(
        cli("infer", file, "--b-range", 0.1, 0.9, "--out", ".", "--no-pictures", "--json").out
    )
    again = ctr_sbi.analyse("s.json").record["parameters"]
    for name, row in first["parameters"].items():
        assert again[name]["interval_68"] == approx(row["interval_68"], rel=1e-5)
    assert (
        json.loads(cli("analyse", file, "--method", "exact", "--out", ".", "--json").out)["method"]
        == "exact"
    )
    assert (
        "--psf-fwhm" in cli("analyse", file, "--out", ".").err
        and "--out" in cli("analyse", file).err
    )


@pytest.mark.slow
def test_the_paragraph_states_each_instrument_the_prior_and_the_pixels_as_read(cli, tmp_path):
    slits = [
        observed(0.7, n, pixels=50, scale=x, psf=psf)
        for n, (x, psf) in enumerate([(0.57, 1.37), (1.13, 2.91)])
    ]
    slits[0] = without(slits[0], "b_los")
    files = [
        ctr_sbi.write_slit(like(x, dropped={"a hairline": 3}), f"{n}.csv")
        for n, x in enumerate(slits)
    ]
    printed = cli("analyse", *files, "--field-range", 0, 2000, "--out", ".").out
    text, page = ((tmp_path / f"joint{x}").read_text() for x in ("_methods.txt", ".html"))
    for phrase in (
        "53 pixels of 0.57 arcsec",
        "V was observed on 1 of the 2 slits",
        "1.37",
        "1.13",
        "2.91",
        "flat in B from 0 to 2000 G",
    ):
        assert phrase in text and phrase in page
    assert "Of the 106 pixels, we discarded 6 because of a hairline" in text
    assert "from the Hanle effect alone" in text
    assert all("outer lobes were not used" in x for x in (text, page, printed))
    field = re.search(r"The mean field is .*", printed)[0]
    assert field in text and field in page and "channels used" not in printed


def test_arviz_carries_the_verdict_and_the_provenance(clasp, tmp_path):
    posterior = clasp.infer(simulate())
    for each in (posterior, ctr_sbi.read_result(ctr_sbi.save(posterior, tmp_path, picture=False))):
        attributes = ctr_sbi.to_arviz(each).posterior.attrs
        assert (attributes["inference_library"], attributes["verdict"]) == ("ctr_sbi", "usable")
        assert attributes["inference_library_version"] == ctr_sbi.__version__
        assert attributes["checkpoint_sha256"] == clasp.metadata["weights_sha256"]


def test_names_with_a_dot_keep_their_results(clasp, tmp_path):
    names = ("mu0.3", "mu0.5", "run.a", "run.b", "x" * 120 + "1", "x" * 120 + "2")
    posterior = clasp.infer(simulate(pixels=5))
    assert (
        len({ctr_sbi.save(posterior, tmp_path, x, picture=False, overwrite=True) for x in names})
        == 6
    )


def test_a_prior_within_the_range_is_not_reported_as_cut_off():
    assert not ctr_sbi.load("clasp", prior={"b": stats.beta(0.5, 0.5)}).prior.warnings
    assert "cut off" in ctr_sbi.load("clasp", prior={"b": stats.norm(0, 1)}).prior.warnings[0]


def test_digits_follow_the_width_of_an_interval():
    row = {
        "median": 2795.5312,
        "interval_68": [2795.5281, 2795.5344],
        "interval_95": [2795.52, None],
    }
    assert wording.cells(row) == ["2795.531", "2795.528 to 2795.534", "2795.52 to inf"]
    row = {"median": 54.123, "interval_68": [34.9, 85.55], "interval_95": [21.84, 148.2]}
    assert wording.cells(row) == ["54.1", "34.9 to 85.5", "21.8 to 148"]


@pytest.mark.slow
def test_a_users_model_may_work_in_place_far_from_zero_under_any_name(cli, tmp_path):
    (tmp_path / "tilt.py").write_text(MODEL, "utf-8")
    settings = ("simulator._target_=tilt.Tilt", "steps=120", "batch_pixels=1024", "report=none")
    assert cli("train", "+experiment=own_model", *settings, "out=t.safetensors").status == 0
    q, u = 0.05 * torch.randn(2, 100, generator=torch.Generator().manual_seed(0))
    file = ctr_sbi.write_slit(ctr_sbi.Slit(np.linspace(0.1, 0.9, 100), 0.25 + q, u, 0.05), "s.csv")
    printed = cli(
        "analyse", file, "--checkpoint", "t.safetensors", "--trust-simulator", "--out", "."
    ).out
    result = ctr_sbi.read_result("s.json")
    assert result.summary()["θ/°"]["median"] == approx(2795.545, abs=0.005)
    assert (
        len(result.draws.unique()) > 5
        and "2795.5" in cli("infer", file, "--checkpoint", "t.safetensors").out
    )
    assert list(ctr_sbi.to_arviz(result).posterior.data_vars) == ["θ_over_°"] and printed
    assert (tmp_path / "s_methods.tex").read_text("utf-8").isascii()
