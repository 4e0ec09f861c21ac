"""The methods paragraph, and the messages that name a user's own things."""

import json
import re
import shutil
import subprocess

import numpy as np
import pytest

import ctr_sbi
from ctr_sbi import InputError
from ctr_sbi.estimators.neural.checkpoint import find_checkpoint
from ctr_sbi.readers.columns.region_masks import named_regions, region_masks
from ctr_sbi.support import progress
from helpers import ROOT, SLITS, observed
from rasters import MOMENT, placed

pytestmark = pytest.mark.usefixtures("no_layout")
NAME = "α→β ≥1σ & #2_x"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("paper")
    files = [ctr_sbi.write_slit(placed(n, 32, MOMENT), out / f"{n}.csv") for n in range(17)]
    ctr_sbi.analyse(files, out=out, region={NAME: ":16"})
    return out


def test_the_paragraph_has_the_date_the_place_the_coverage_and_its_sources(folder):
    text = (folder / "joint_methods.txt").read_text("utf-8")
    report = (ROOT / "docs" / "reports" / "real-slit.html").read_text("utf-8")
    held = float(re.search(r"all slits</td><td>b at 90%</td><td>10000</td><td>([\d.]+)", report)[1])
    facts = ["2021 October 8 at 17:40 UT", "x = 16 arcsec, y = 766 arcsec", "16 of the 17 slits"]
    facts += [f"true field {100 * held:.0f} %", "ApJ 865, 48", "Cranmer", "Fontenla", "HanleRT-TIC"]
    assert [x for x in facts if x not in text] == []
    assert not re.search("log_length|limit on slits|left out", text)


def test_the_latex_compiles_with_greek_letters_and_signs(folder):
    latex, bib = ((folder / f"joint{x}").read_text("utf-8") for x in ("_methods.tex", ".bib"))
    assert r"$\alpha$$\rightarrow$$\beta$ $\geq$1$\sigma$ \& \#2\_x" in latex
    assert {*re.findall(r"\\cite.\{(\w+)", latex)} == {*re.findall(r"@\w+\{(\w+),", bib)}
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex")
    body = r"\input{joint_methods}\bibliographystyle{plainnat}\bibliography{joint}"
    start = r"\documentclass{article}\usepackage{natbib}\begin{document}"
    (folder / "paper.tex").write_text(start + body + r"\end{document}")
    compiled = ["pdflatex", "-interaction=batchmode", "-halt-on-error"]
    for command in (compiled, ["bibtex"], compiled, compiled):
        subprocess.run([*command, "paper"], cwd=folder, check=True, capture_output=True)
    assert "undefined" not in (folder / "paper.log").read_text("latin-1")


def test_a_message_names_the_users_file(cli):
    shutil.copy(find_checkpoint("clasp"), "mine.safetensors")
    flags = ("--checkpoint", "mine.safetensors", "--b-range", 0, 0.9, "--geometry", "tangled")
    assert "mine.safetensors knows one" in cli("infer", SLITS / "paper_n10.csv", *flags).err
    assert ctr_sbi.load("mine.safetensors").name == ctr_sbi.load("clasp").label == "clasp"


def test_simulate_says_that_nobody_measures_v_in_lyman_alpha(cli):
    sun = ("simulate", "--pixels", 20, "--overwrite", "--out", "s.csv")
    assert not cli(*sun).err and not cli(*sun, "--realistic", "--line", "mg-ii-k").err
    assert "--signals hanle" in cli(*sun, "--realistic").err
    record = json.loads(cli("infer", "s.csv", "--signals", "hanle", "--json").out)
    assert "b_los" not in record["channels"]


def test_the_stages_of_a_raster_share_one_bar(monkeypatch):
    bars, usual = [], progress._Bar.__init__
    monkeypatch.setattr(
        progress._Bar, "__init__", lambda *x, **k: bars.append(x[0]) or usual(*x, **k)
    )
    with progress.one_bar("All", ["first", "second", "third"]):
        assert [list(progress.progress("ab", x, 2)) for x in ("second", "third")] == [[*"ab"]] * 2
    assert len(bars) == 1 and bars[0].n == pytest.approx(1, abs=0.01)


def test_a_region_may_be_a_cut_in_mu():
    slit = observed(0.5, 0, pixels=100)
    mu = slit.mu.numpy()
    for where, inside in {
        "mu<0.2": mu < 0.2,
        "μ > 0.3": mu > 0.3,
        "0.2<MU<0.3": (mu > 0.2) & (mu < 0.3),
    }.items():
        assert np.array_equal(region_masks({"n": where}, [slit], [])["n"][0], inside)
    for where, words in {
        "mu>0.9": "mu runs from",
        "0.3<mu<0.2": "write",
        "mu<=0.2": "alone",
    }.items():
        with pytest.raises(InputError, match=words):
            region_masks(named_regions(f"n={where}"), [slit], [])
