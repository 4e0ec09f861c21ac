"""The library does what the commands do."""

import json
import math

import matplotlib
import pytest

import ctr_sbi
from ctr_sbi import InputError
from cubes import cube_hdu, spectra
from helpers import DATA, SLITS, approx, changed, simulate


def test_plot_draws_each_kind_and_leaves_the_users_style_alone(clasp, exact, paper_slit):
    ours, theirs, opened = (
        clasp.infer(paper_slit),
        exact.infer(paper_slit),
        ctr_sbi.read_spectra(cube_hdu(*spectra())),
    )
    with matplotlib.rc_context({"font.size": 23}):
        things = (ours, paper_slit, opened, opened.extract("ca-i-4227"), [ours, theirs])
        figures = [ctr_sbi.plot(thing) for thing in things]
        assert matplotlib.rcParams["font.size"] == 23
    assert [len(figure.axes) for figure in figures] == [5, 2, 3, 10, 3]
    named = ctr_sbi.plot({"$net": ours, "table": theirs})
    assert [text.get_text() for text in named.axes[0].get_legend().texts] == [r"\$net", "table"]
    assert named._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(InputError, match="plot takes"):
        ctr_sbi.plot(3)


def test_save_writes_what_the_command_writes_and_it_reads_back(cli, clasp, tmp_path):
    posterior = clasp.infer(simulate((5, 1)))
    path = ctr_sbi.save(posterior, "python")
    cli("infer", SLITS / "paper_n10.csv", "--out", "command")
    assert (
        json.loads(path.read_text()).keys()
        == json.loads((tmp_path / "command" / "paper_n10.json").read_text()).keys()
    )
    assert len(list(path.parent.iterdir())) == len(list((tmp_path / "command").iterdir())) == 4
    result = ctr_sbi.read_result(path)
    assert result.summary()["field_gauss"]["interval_95"] == approx(
        [posterior.summary()["field_gauss"]["interval_95"][0], math.inf]
    )
    assert result.warnings == posterior.warnings and result.provenance["checkpoint"] == "clasp"
    assert ctr_sbi.save(posterior, "python", picture=False).name == "slit-2.json"


def test_a_result_of_format_1_opens_whole_and_other_files_do_not():
    path = DATA / "format-1" / "paper_n200.json"
    result = ctr_sbi.read_result(path)
    assert result.summary() == json.loads(path.read_text())["parameters"]
    assert result.parameter_names == ("a", "b") and result.draws.shape == (5, 2)
    with pytest.raises(InputError, match="not a whole result"):
        ctr_sbi.read_result(DATA / "format-1" / "expected.json")


def test_arviz_gets_the_draws_and_the_slit(clasp, paper_slit):
    posterior = clasp.infer(paper_slit)
    tree = ctr_sbi.to_arviz(posterior)
    assert float(tree.posterior["b"].median()) == approx(
        posterior.summary()["b"]["median"], abs=0.005
    )
    assert tree.observed_data["q"].values.tolist() == paper_slit.q.tolist()


def test_cells_show_warnings_and_a_users_text_stays_text(clasp, paper_slit):
    slit = changed(paper_slit, warnings=["<script>alert(1)</script>"])
    for thing in (slit, clasp.infer(slit)):
        assert "&lt;script&gt;" in thing._repr_html_() and "<script" not in thing._repr_html_()
    assert "<td>1 to 2000</td>" in clasp._repr_html_()
