import csv
import io
import json
import shutil
import sys

import numpy as np
import pytest

import ctr_sbi
from helpers import DATA, SLITS, run_python, width

pytestmark = pytest.mark.usefixtures("no_layout")

SLIT = SLITS / "paper_n200.csv"


def strict(line):
    return json.loads(line, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@pytest.mark.slow
def test_the_network_agrees_with_the_exact_method(cli):
    neural, exact = (
        strict(cli("infer", SLIT, "--json", "--method", m).out) for m in ("neural", "exact")
    )
    assert (neural["method"], neural["pixels"], neural["dropped"], neural["warnings"]) == (
        "neural",
        200,
        0,
        [],
    )
    for name, row in exact["parameters"].items():
        assert neural["parameters"][name]["median"] == pytest.approx(
            row["median"], abs=0.3 * width(row)
        )


def test_a_saturated_field_is_a_limit_in_both_outputs(cli):
    assert cli("simulate", "--a", "inf", "--field", "inf", "--out", "s.csv").status == 0
    assert (
        strict(cli("infer", "s.csv", "--json").out)["parameters"]["field_gauss"]["interval_95"][1]
        is None
    )
    assert "above" in cli("infer", "s.csv").out


def test_simulate_is_seeded_and_keeps_an_existing_file(cli, tmp_path):
    assert [cli("simulate", "--seed", seed, "--out", "s.csv").status for seed in (1, 1, 2)] == [
        0,
        0,
        2,
    ]
    assert (tmp_path / "s.csv").read_text() == cli("simulate", "--seed", 1, "--out", "-").out
    assert (tmp_path / "s.csv").read_text().startswith("mu,q,u,sigma\n0.1,")


def test_a_faint_simulated_slit_states_its_unit(cli, tmp_path):
    cli(
        "simulate",
        "--a",
        "inf",
        "--field",
        0,
        "--mu-range",
        1,
        1,
        "--sigma",
        0.01,
        "--out",
        "s.csv",
    )
    assert ctr_sbi.read_slit(tmp_path / "s.csv").sigma[0] == 0.01


def test_standard_input(cli, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(SLIT.read_bytes())))
    assert strict(cli("infer", "-", "--json", "--refine").out)["refine"]["efficiency"] > 0.9


@pytest.mark.parametrize(
    ("content", "phrase"),
    [
        (None, "No such file"),
        ("", "empty"),
        ("mu,q,sigma\n0.5,0.1,0.05", "No column for u"),
        ("mu,q,u\n0.5,0.1,0.1", "--sigma"),
        ("mu,q,u,sigma\n1.5,0.1,0.1,0.05", "mu is outside [0, 1] in row 1"),
        ("mu,q,u,sigma\n-0.5,0.1,0.1,0.05", "mu is outside [0, 1] in row 1"),
        ("mu,q,u,sigma\n0.5,0.1,0.1,0", "sigma is not positive"),
    ],
)
def test_a_bad_file_gets_one_message(cli, tmp_path, content, phrase):
    if content is not None:
        (tmp_path / "slit.csv").write_text(content)
    outcome = cli("infer", "slit.csv")
    assert (outcome.status, outcome.out, outcome.err.count("\n")) == (2, "", 1)
    assert "slit.csv" in outcome.err and phrase in outcome.err


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        (["infer", SLIT, "--checkpoint", "clsap"], "clasp, clasp-nle, clasp-psf"),
        (["infer", SLIT, "--sigma", "-1"], "--sigma"),
        (["infer", SLIT, "--a-range", 0, 99], "goes beyond"),
        (["infer", SLIT, "--curve", SLIT], "--method exact"),
        (["infer", SLIT, "--uncorrected"], "--model-grid"),
        (["infer", SLIT, "--out", SLIT], "Check the path"),
        (["simulate", "--mu-range", 0, 2, "--out", "s.csv"], "mu must lie"),
        (["simulate", "--field", "nan", "--out", "s.csv"], "NaN"),
    ],
)
def test_bad_options_are_named(cli, arguments, phrase):
    outcome = cli(*arguments)
    assert outcome.status == 2 and phrase in outcome.err


def test_many_files_with_clashing_and_hostile_names(cli, tmp_path):
    names = ["one/slit.csv", "two/slit.csv", "missing.csv", "=$\\x{$.csv", "results.csv"]
    for name in set(names) - {"missing.csv"}:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        shutil.copy(SLITS / "paper_n10.csv", tmp_path / name)
    outcome = cli("infer", *names, "--json", "--out", ".", "--overwrite")
    assert outcome.status == 2 and len([strict(line) for line in outcome.out.splitlines()]) == 4
    assert (tmp_path / "results.csv").read_bytes() == (SLITS / "paper_n10.csv").read_bytes()
    rows = list(csv.DictReader((tmp_path / "results-2.csv").read_text().splitlines()))
    assert [row["file"] for row in rows] == [*names[:3], "'" + names[3], names[4]]
    assert "No such file" in rows[2]["error"] and rows[0]["checkpoint"] == "clasp"
    assert strict((tmp_path / "slit-2.json").read_text())["file"] == "two/slit.csv"
    assert np.loadtxt(tmp_path / "slit_draws.csv", delimiter=",", skiprows=1).shape == (2000, 3)
    assert len(list(tmp_path.glob("*.png"))) == 4 and not list(tmp_path.glob(".*"))


def test_results_keep_every_field_of_format_1_and_are_not_overwritten(cli, tmp_path):
    def fields(value):
        return {k: fields(v) for k, v in value.items()} if isinstance(value, dict) else None

    for _ in range(2):
        cli("infer", SLIT, "--out", ".", "--no-pictures")
    stored = strict((DATA / "format-1" / "paper_n200.json").read_text())
    written = fields(strict((tmp_path / "paper_n200-2.json").read_text()))
    assert {key: written[key] for key in stored} == fields(stored)
    for name in ("results.csv", "paper_n200_draws.csv"):
        old, new = (folder / name for folder in (DATA / "format-1", tmp_path))
        assert new.read_text().splitlines()[0].startswith(old.read_text().splitlines()[0])


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], {"torch", "numpy"}),
        (["infer", SLIT], {"lightning", "hydra", "sbi", "scipy", "astropy", "matplotlib"}),
    ],
)
def test_heavy_libraries_stay_unloaded(tmp_path, arguments, unwanted):
    run = run_python(
        "-X", "importtime", "-c", "from ctr_sbi.cli import main; main()", *arguments, cwd=tmp_path
    )
    loaded = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert run.returncode == 0 and "click" in loaded and not loaded & unwanted
