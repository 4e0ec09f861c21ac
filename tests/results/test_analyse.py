"""One command from spectra to a page; the choice of an estimator, the verdict, and the advice."""

import json
import os
import re
import shlex
import shutil

import numpy as np
import pytest
import torch
from scipy import ndimage

import ctr_sbi
from ctr_sbi.cli import infer as infer_command
from ctr_sbi.observing.slit import columns_of, like
from ctr_sbi.results.plots.contours import PlaneMap
from ctr_sbi.results.view import view_of
from ctr_sbi.simulators import Curve, RealisticCTR
from helpers import DATA, SLITS, approx, seeded, simulate

pytestmark = pytest.mark.usefixtures("no_layout")

HOSTILE = "<img src=x onerror=alert(1)> $\\x & 100%_"
CUBE = ("simulate", "--spectra", "--line", "mg-ii-k", "--field", 60, "--pixels", 120)


def realistic(pixels=120, scale=1.0, psf_fwhm=2.0, line="mg-ii-k", b=0.6, sigma=0.05, seed=0):
    mu, theta = torch.linspace(0.3, 0.5, pixels), torch.tensor([[6, b, 0.7, 1]])
    options = {"psf_fwhm": psf_fwhm, "pixel_scale": scale, "line": line, "b_los_sigma": 200 * sigma}
    found = RealisticCTR().simulate(theta, mu, sigma, seeded(seed), **options)
    columns = {name: values[0] for name, values in found.items()}
    del options["pixel_scale"]
    return ctr_sbi.Slit(
        mu, sigma=sigma, position=scale * torch.arange(pixels), **columns, **options
    )


def test_a_cube_gives_back_the_slit_that_went_into_it(cli):
    cli(*CUBE, "--sigma", 0.002, "--out", "cube.fits")
    cli(
        "simulate",
        "--realistic",
        *CUBE[2:],
        "--sigma",
        1e-6,
        "--b-los-sigma",
        1e-6,
        "--out",
        "s.csv",
    )
    found, truth = ctr_sbi.read_spectra("cube.fits").to_slit(), ctr_sbi.read_slit("s.csv")
    for name, tolerance in (("mu", 1e-4), ("q", 0.02), ("u", 0.02)):
        assert getattr(found, name).tolist() == approx(getattr(truth, name), abs=tolerance)
    assert (
        (found.b_los - truth.b_los).abs() < 0.02 * truth.b_los.abs() + 4 * found.b_los_sigma
    ).all()


def test_analyse_writes_everything_and_replaces_nothing(cli, tmp_path):
    cli(*CUBE, "--out", "out/cube.fits")
    before = (tmp_path / "out" / "cube.fits").read_bytes()
    first = cli("analyse", "out/cube.fits", "--line", "mg-ii-k", "--psf-fwhm", 3, "--out", "out")
    assert first.out.startswith("Verdict: ") and first.out.endswith("60 G.\nPage: out/cube.html\n")
    written = {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    assert (
        cli("analyse", "missing.fits", "--out", "x").status == 2 and not (tmp_path / "x").exists()
    )
    record = json.loads(cli("analyze", "out/cube.fits", "--out", "out", "--json").out)
    assert all(path.read_bytes() == content for path, content in written.items())
    assert (tmp_path / "out" / "cube-2.html").exists() and written[
        tmp_path / "out" / "cube.fits"
    ] == before
    again = json.loads(cli("infer", "out/cube_slit.csv", "--json").out)
    assert again.keys() <= record.keys() and record["psf_fwhm"] == 3
    assert again["parameters"]["b"]["median"] == approx(
        record["parameters"]["b"]["median"], abs=1e-3
    )
    cases = " ".join(row["case"] for row in record["sensitivities"] if row["field_gauss"])
    assert all(word in cases for word in ("Without V", "weak", "strong", "log B"))
    text, latex, bib = (
        (tmp_path / "out" / f"cube{x}").read_text()
        for x in ("_methods.txt", "_methods.tex", ".bib")
    )
    digest = ctr_sbi.load("real-slit").metadata["weights_sha256"][:12]
    assert all(
        fact in text for fact in (digest, ctr_sbi.__version__, "120 pixels", "3 arcsec", "heights")
    )
    assert latex.isascii() and not re.search(r"(?<!\\)%", latex)
    assert all(f"{{{key}," in bib for key in re.findall(r"\\cite.\{(\w+)", latex))
    for name, millimetres in (("figure", 180), ("column", 88)):
        box = re.search(
            rb"MediaBox \[ 0 0 ([\d.]+)", written[tmp_path / "out" / f"cube_{name}.pdf"]
        )
        assert float(box[1]) / 72 * 25.4 == approx(millimetres, abs=0.1)


@pytest.mark.slow
def test_the_page_in_a_browser_needs_no_network_and_keeps_text_as_text(tmp_path):
    if not (browser := shutil.which("chromium")) and not os.environ.get("CI"):
        pytest.skip("needs chromium")
    from playwright.sync_api import sync_playwright

    slit = like(realistic(), warnings=[HOSTILE], notes=[HOSTILE])
    analysis = ctr_sbi.analyse(ctr_sbi.write_slit(slit, tmp_path / f"{HOSTILE}.csv"), out=tmp_path)
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=browser)
        page, events = chromium.new_page(viewport={"width": 400, "height": 800}), []
        page.on("request", lambda request: events.append(request.url[:5]))
        page.on("dialog", lambda dialog: events.append("alert"))
        page.goto(analysis.page.as_uri())
        text = page.inner_text("body")
        assert page.evaluate("[...document.images].map(x => x.naturalWidth > 500)") == [True] * 2
        assert page.evaluate("document.documentElement.scrollWidth") <= 400
        chromium.close()
    assert text.startswith("Verdict: use with caution") and text.count(HOSTILE) >= 3
    assert set(events) <= {"file:", "data:"}


@pytest.mark.parametrize(
    ("slit", "options", "phrase"),
    [
        (realistic(), (), "real-slit was chosen"),
        (realistic(), ("--b-range", 0.1, 0.9), "real-slit was chosen"),
        (realistic(line="ly-alpha"), ("--refine",), "clasp was chosen, since real-slit does not"),
        (realistic(20, sigma=0.15), (), "real-slit was chosen"),
        (simulate(), (), "clasp was chosen, since the slit states no PSF"),
    ],
)
def test_the_product_chooses_and_says_why(cli, slit, options, phrase):
    record = json.loads(cli("infer", ctr_sbi.write_slit(slit, "s.csv"), "--json", *options).out)
    assert phrase in record["choice"] and (
        options or ctr_sbi.infer(slit).choice == record["choice"]
    )
    ignored = any("ignores the PSF" in text for text in record["warnings"])
    assert ignored == bool(slit.psf_fwhm and "real-slit was" not in phrase)


def test_a_slit_of_very_fine_pixels_is_binned_and_holds_its_field():
    held = 0
    for seed in range(20):
        posterior = ctr_sbi.infer(realistic(2500, 0.03, 0.6, "ca-i-4227", 15 / 39.79, 0.2, seed))
        low, high = posterior.summary()["field_gauss"]["interval_95"]
        held += low < 15 < high
    # Fewer than 16 of 20 has a chance of 0.3 %.
    assert held >= 16
    assert len(posterior.analysed[0]) == 250 and posterior.verdict != "do not quote"
    assert any("binned by 10, weighted by intensity" in text for text in posterior.notes)


@pytest.mark.slow
def test_a_result_not_to_be_quoted_says_so_first_and_asks_for_no_quote(cli, tmp_path):
    slit = realistic(b=0.0)
    spoilt = like(slit, columns_of(slit) | {"u": slit.u + 2}, warnings=["A trifle."])
    lines = cli("analyse", ctr_sbi.write_slit(spoilt, "s.csv"), "--out", ".").out.splitlines()
    assert lines[0] == "Verdict: do not quote" and "Poor fit" in lines[1]
    kinds = [line.split()[0] for line in lines if line.startswith(("  Warning", "  Note"))]
    assert kinds == sorted(kinds, reverse=True) and "Note:" in kinds
    assert not re.search(r"(?<!not )quote|field is unresolved", " ".join(lines), re.I)
    assert "no result is stated" in (tmp_path / "s_methods.txt").read_text()
    assert ctr_sbi.read_result("s.json").verdict == "do not quote"


def test_a_negative_corrugation_is_doubted_until_the_direction_of_q_is_stated(cli):
    cli("simulate", "--a", -6, "--out", "s.csv")
    assert "a reversed sign of Q looks just so" in cli("infer", "s.csv").out
    assert "reversed sign" not in cli("infer", "s.csv", "--q-reference", "limb").out


@pytest.mark.usefixtures("brief_set_up")
def test_the_advice_for_a_line_of_ones_own_works(cli, tmp_path):
    rows = (f"{mu},{q}" for mu, q in zip(Curve.falc().mu, Curve.falc().q, strict=True))
    (tmp_path / "CURVE").write_text("mu,q [%]\n" + "\n".join(rows))
    cli(
        "simulate",
        "--realistic",
        "--curve",
        "CURVE",
        "--critical-field",
        23,
        "--pixels",
        40,
        "--out",
        "s.csv",
    )
    refused, chosen = cli("infer", "s.csv", "--checkpoint", "real-slit"), cli("infer", "s.csv")
    assert refused.status == 2 and "checkpoint real-slit" not in refused.err + chosen.out
    (command,) = {*re.findall("`ctr-sbi (train .*?)`", refused.err + chosen.out)}
    assert cli(*shlex.split(command), "steps=2", "batch_pixels=256", "report=none").status == 0
    assert "own-line" in cli("infer", "s.csv", "--checkpoint", "mine.safetensors").out
    assert cli("infer", "s.csv", "--method", "exact").status == 0


@pytest.mark.usefixtures("brief_set_up")
def test_the_advice_for_a_shipped_line_and_for_correlated_pixels_works(cli):
    cli("simulate", "--line", "mg-ii-k", "--pixels", 9, "--sigma", 0.15, "--out", "m.csv")
    (command,) = re.findall(
        "`ctr-sbi (train .*?)`", cli("infer", "m.csv", "--checkpoint", "clasp").err
    )
    assert cli(*shlex.split(command), "steps=2", "report=none").status == 0
    assert cli("infer", "m.csv", "--checkpoint", "mine.safetensors").status == 0
    file = SLITS / "correlated.csv"
    assert "Give --psf-fwhm" in cli("infer", file).out
    followed = cli("infer", file, "--psf-fwhm", 3, "--checkpoint", "real-slit")
    assert followed.status == 0 and "do not quote" not in followed.out


def test_ctrl_c_keeps_the_table_of_a_batch(cli, tmp_path, monkeypatch):
    show = infer_command._show

    def interrupted(*arguments, **options):
        show(*arguments, **options)
        raise KeyboardInterrupt

    monkeypatch.setattr(infer_command, "_show", interrupted)
    files = [SLITS / "paper_n10.csv", SLITS / "paper_n50.csv"]
    assert cli("infer", *files, "--out", ".", "--no-pictures").status == 130
    assert len((tmp_path / "results.csv").read_text().splitlines()) == 2


def test_a_saved_result_plots_and_goes_to_arviz_as_a_fresh_one_does(tmp_path):
    slits = [realistic(), like(realistic(seed=1), dropped={"a hairline": 4})]
    slits[0].q[5] = 30
    posterior = ctr_sbi.infer(slits)
    result = ctr_sbi.read_result(ctr_sbi.save(posterior, tmp_path, picture=False))
    assert result.record["dropped_reasons"] == {"a hairline": 4, "lying beyond the model": 1}
    fresh, saved = ctr_sbi.plot(posterior), ctr_sbi.plot(result)
    for one, other in zip(fresh.axes[0].lines, saved.axes[0].lines, strict=True):
        assert np.asarray(one.get_ydata()) == approx(np.asarray(other.get_ydata()), abs=1e-4)
    assert (
        sum(len(x.get_xdata()) for x in saved.axes[0].lines if x.get_label() == "observed") == 240
    )
    b = result.draws[:, 1]
    assert result.field_gauss.tolist() == approx(22.17 * b / (1 - b), rel=0.01)
    trees = [ctr_sbi.to_arviz(each) for each in (posterior, result)]
    assert all(
        {"field_gauss", "b"} <= set(x.posterior) and "b_los" in x.observed_data for x in trees
    )
    assert ctr_sbi.plot(ctr_sbi.read_result(DATA / "format-1" / "paper_n200.json")).axes


def test_bands_and_contours_are_smooth_and_lines_are_compared_in_gauss():
    magnesium, calcium = (ctr_sbi.infer(realistic(line=x)) for x in ("mg-ii-k", "ca-i-4227"))
    (slit,) = view_of(magnesium).slits
    mean, _, quantiles = slit.bands["q"].at(slit.columns["mu"])
    assert all(np.count_nonzero(np.diff(np.sign(np.diff(x)))) <= 3 for x in (mean, *quantiles))
    plane = PlaneMap(magnesium.density)
    assert all(ndimage.label(plane.density > level)[1] == 1 for level in plane.levels)
    axis = ctr_sbi.plot(magnesium, calcium).axes[0]
    assert axis.get_xscale() == "log" and "(G)" in axis.get_xlabel()
