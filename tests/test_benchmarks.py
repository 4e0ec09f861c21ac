"""The manual's measured tables are the stored ones, and the commands that make them still run."""

import pytest
import torch
from click.testing import CliRunner

import ctr_sbi
from benchmarks import __main__ as command
from benchmarks import manual, results
from benchmarks.catalogue import TABLES
from benchmarks.tables import Run, Table


def test_the_manual_shows_every_table_as_it_was_measured():
    text = "".join(page.read_text("utf-8") for page in manual.DOCS.glob("*.md"))
    assert manual.with_measured_tables(text) == text
    assert sorted(manual.shown_tables(text)) == sorted(TABLES)
    assert {path.stem for path in results.MEASURED.iterdir()} == set(TABLES)


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.usefixtures("brief_set_up")
@pytest.mark.slow
def test_a_short_run_has_the_form_of_the_stored_table_of_the_shipped_weights(
    name, tmp_path, monkeypatch, cli
):
    def in_this_process(_, *arguments):
        with torch.enable_grad():
            assert cli(*arguments).status == 0
        return 1.0, 1.0

    # A process takes seconds to start. The table of waits starts real ones.
    for module in ("memory", "training", "speed", "rasters", "many", "synthetic_suns"):
        monkeypatch.setattr(f"benchmarks.{module}.process", in_this_process)
    short, stored = results.measure(TABLES[name], Run(tmp_path, short=True)), results.stored(name)
    assert short["header"] == stored["header"]
    assert {len(row) for row in short["rows"] + stored["rows"]} == {len(stored["header"])}
    assert short["rows"][0][0].split(",")[0] == stored["rows"][0][0].split(",")[0]
    assert short["weights"].items() <= stored["weights"].items()
    for checkpoint, start in stored["weights"].items():
        assert ctr_sbi.load(checkpoint).metadata["weights_sha256"].startswith(start)


@pytest.mark.parametrize(
    ("flags", "kept"), [([], True), (["--short"], False), (["--checkpoint", "clasp"], False)]
)
def test_only_a_full_run_of_the_shipped_weights_reaches_the_manual(
    flags, kept, tmp_path, monkeypatch
):
    page = tmp_path / "page.md"
    page.write_text("Before\n<!-- table: checks -->\n<!-- end -->\nAfter")
    monkeypatch.setattr(manual, "DOCS", tmp_path)
    monkeypatch.setattr(manual, "FOLDED", {})
    monkeypatch.setattr(results, "MEASURED", tmp_path)
    monkeypatch.setitem(TABLES, "checks", Table(["x"], lambda run: [["new"]]))
    results.store("checks", {"commit": "0", "machine": "m", "header": ["x"], "rows": [["old"]]})
    assert "| new |" in CliRunner().invoke(command.main, ["checks", *flags]).output
    text = page.read_text()
    assert ("| new |" in text, "| old |" in text) == (kept, not kept) and text.endswith("After")


def test_rows_of_one_kind_show_their_lowest_and_their_highest_figure():
    rows = [
        ["one", "9.5 ± 0.1", "7", "smooth"],
        ["other", "0", "0", ""],
        ["two", "10.0 ± 0.2", "7", "rough"],
        ["three", "-2", "7", "rough"],
    ]
    kind = ["all", "-2 to 10.0", "7", "smooth; rough"]
    assert manual.folded(rows, {"all": (0, 2, 3)}) == [kind, rows[1]]


def test_tables_with_other_columns_are_not_joined():
    with pytest.raises(ValueError, match="checks does not have the columns of laws"):
        manual.with_measured_tables("<!-- table: laws checks -->\n<!-- end -->")
