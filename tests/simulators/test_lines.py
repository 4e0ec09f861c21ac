import csv
import json

import pytest
import torch

import ctr_sbi
from ctr_sbi import InputError
from ctr_sbi.simulators import CTR, Curve, Line, field_to_b, hanle_polarization
from helpers import SLITS, approx, simulate, width

pytestmark = pytest.mark.usefixtures("no_layout")

# With this much noise the coarse table serves, which is quick to build.
MAGNESIUM = ("--line", "mg-ii-k", "--sigma", 0.15, "--pixels", 400)


def result(cli, *arguments):
    outcome = cli("infer", *arguments, "--json")
    assert outcome.status == 0, outcome.err
    return json.loads(outcome.out)


@pytest.mark.parametrize(
    ("name", "einstein_a", "lande", "q_at_mu_0_1"),
    [("mg-ii-k", 2.6e8, 4 / 3, 1.62), ("ca-i-4227", 2.18e8, 1, 3.28)],
)
def test_shipped_lines_have_their_atoms_field_and_their_curve(name, einstein_a, lande, q_at_mu_0_1):
    line = Line.named(name)
    assert line.critical_field == approx(einstein_a / (8.7941e6 * lande), abs=0.01)
    assert line.curve.q[line.curve.mu == 0.1] == approx([q_at_mu_0_1], abs=0.005)
    assert len({Line.named(name, f"FAL-{letter}").curve for letter in "ACFPX"}) == 5


def test_lyman_alpha_in_fal_c_is_the_released_curve(paper_slit):
    assert paper_slit.line == Line.named("ly-alpha") and paper_slit.line.curve is Curve.falc()


@pytest.mark.parametrize(
    "make",
    [
        lambda: Line.named("h-beta"),
        lambda: Line.named("mg-ii-k", "FAL-Z"),
        lambda: Line("mine", 4607, -1, Curve.falc()),
        lambda: Line("mine", 4607, 23, "curve.csv"),
    ],
)
def test_bad_lines_are_refused(make):
    with pytest.raises(InputError):
        make()


def test_the_hanle_effect_goes_by_the_lines_critical_field():
    geometry = (0.4, 0.9, 1.0, 0.3, 2.0)
    assert hanle_polarization(*geometry, 22.17, 1, 22.17) == hanle_polarization(*geometry, 53.42, 1)
    assert field_to_b(torch.tensor(22.17), 22.17) == 0.5


@pytest.mark.usefixtures("rough_tables")
def test_a_file_states_its_line_and_gauss_follow_it(cli, tmp_path):
    cli("simulate", *MAGNESIUM, "--atmosphere", "FAL-F", "--field", 20, "--out", "mg.csv")
    assert ctr_sbi.read_slit("mg.csv").line == Line.named("mg-ii-k", "FAL-F")
    found = result(cli, "mg.csv", "--out", "out")
    assert [found[key] for key in ("method", "line", "atmosphere")] == ["exact", "mg-ii-k", "FAL-F"]
    b, field = (found["parameters"][name] for name in ("b", "field_gauss"))
    assert field["median"] == approx(22.17 * b["median"] / (1 - b["median"]), rel=1e-5)
    assert abs(b["median"] - 20 / 42.17) < 4 * width(b)
    assert json.loads((tmp_path / "out" / "mg.json").read_text())["checkpoint"] is None
    assert "states the line mg-ii-k" in cli("infer", "mg.csv", "--line", "ca-i-4227").err


def test_a_checkpoint_refuses_another_line_or_atmosphere(cli, clasp, paper_slit):
    for line in ("mg-ii-k", Line.named("ly-alpha", "FAL-X")):
        with pytest.raises(InputError, match="--method exact"):
            clasp.infer(paper_slit.with_line(line))
    outcome = cli("infer", SLITS / "paper_n10.csv", "--line", "mg-ii-k", "--checkpoint", "clasp")
    assert outcome.status == 2 and "is for ly-alpha" in outcome.err


def test_a_line_of_ones_own_travels_in_its_file(cli, tmp_path):
    falc = Curve.falc()
    rows = "\n".join(
        f"{mu!r},{q!r}" for mu, q in zip(falc.mu.tolist(), falc.q.tolist(), strict=True)
    )
    (tmp_path / "curve.csv").write_text(f"mu,q [%]\n{rows}")
    own = ("--curve", "curve.csv", "--critical-field", 5.342)
    cli("simulate", *own, "--line", "sr-i", "--field", 5, "--out", "own.csv")
    cli("simulate", "--field", 50, "--out", "usual.csv")
    assert ctr_sbi.read_slit("own.csv").line == Line("sr-i", None, 5.342, falc)
    fields = [
        result(cli, *arguments)["parameters"]["field_gauss"]["median"]
        for arguments in (["own.csv"], ["usual.csv", *own], ["usual.csv", "--method", "exact"])
    ]
    assert fields[:2] == approx([fields[2] / 10] * 2, rel=1e-4)


def test_an_unknown_line_in_a_file_is_not_passed_over(tmp_path):
    (tmp_path / "slit.csv").write_text("# line: Sr I\n" + (SLITS / "paper_n10.csv").read_text())
    assert "'Sr I'" in ctr_sbi.read_slit(tmp_path / "slit.csv").warnings[0]


@pytest.mark.usefixtures("rough_tables")
@pytest.mark.slow
def test_all_atmospheres_give_five_results_and_one_picture(cli, tmp_path):
    cli("simulate", "--sigma", 0.08, "--out", "s.csv")
    outcome = cli("infer", "s.csv", "--atmosphere", "all", "--out", "out")
    rows = list(csv.DictReader((tmp_path / "out" / "results.csv").read_text().splitlines()))
    medians = {row["atmosphere"]: float(row["b_median"]) for row in rows}
    assert list(medians) == [f"FAL-{letter}" for letter in "ACFPX"]
    # FAL-X polarizes twice as much, so the same slit needs a stronger field.
    assert medians["FAL-X"] > medians["FAL-C"] + 0.15
    assert "costs" in outcome.out and (tmp_path / "out" / "s_atmospheres.png").exists()
    assert cli("infer", "s.csv", "--atmosphere", "all", "--checkpoint", "clasp").status == 2


def test_training_takes_a_line_and_its_checkpoint_knows_it(cli, paper_slit):
    settings = ("steps=3", "report=none", "line=mg-ii-k", "atmosphere=FAL-F", "out=mg.safetensors")
    assert cli("train", "+experiment=smoke", *settings).status == 0
    estimator, line = ctr_sbi.load("mg.safetensors"), Line.named("mg-ii-k", "FAL-F")
    posterior = estimator.infer(simulate(pixels=9, simulator=CTR(line=line)))
    assert posterior.line == line and not any("changed" in text for text in posterior.warnings)
    with pytest.raises(InputError, match="is for mg-ii-k in FAL-F"):
        estimator.infer(paper_slit)
