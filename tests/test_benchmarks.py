"""The manual's measured tables are the stored ones, and the commands that make them still run."""

import json

import pytest

import ctr_sbi
from benchmarks import real_slit, regions, results, suns, verdicts

BENCHES = {real_slit.Coverage: real_slit, regions.Parts: regions, verdicts.Verdicts: verdicts}
TABLES = [
    (bench, module.TABLES, name) for bench, module in BENCHES.items() for name in module.TABLES
]


def test_the_manual_shows_every_stored_table_as_it_was_measured():
    manual = results.MANUAL.read_text("utf-8")
    assert results.with_measured_tables(manual) == manual
    assert all(f"<!-- table: {x.stem} -->" in manual for x in results.MEASURED.glob("*.json"))


@pytest.mark.parametrize(("bench", "tables", "name"), TABLES, ids=[x[2] for x in TABLES])
def test_a_short_run_has_the_rows_of_the_stored_table_of_the_shipped_weights(
    bench, tables, name, capsys, monkeypatch
):
    monkeypatch.setattr(suns, "start", lambda: None)
    suns.run(bench, tables, 0, ["1", "real-slit", name])
    header, _, *rows = (x[2:-2].split(" | ") for x in capsys.readouterr().out.strip().splitlines())
    stored = json.loads((results.MEASURED / f"{name}.json").read_text("utf-8"))
    assert header == stored["header"] and all(len(row) == len(header) for row in rows)
    assert rows[0][0] == stored["rows"][0][0]
    assert ctr_sbi.load("real-slit").metadata["weights_sha256"].startswith(stored["weights"])
