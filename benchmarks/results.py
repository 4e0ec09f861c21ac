"""Measured tables as data, with their commit and machine; and the manual's tables from them.

`python -m benchmarks.results` writes each stored table between its marks in docs/benchmarks.md.
"""

import itertools
import json
import os
import platform
import re
import subprocess
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import torch

from benchmarks.common import table

ROOT = Path(__file__).parents[1]
MEASURED, MANUAL = ROOT / "benchmarks" / "measured", ROOT / "docs" / "benchmarks.md"
_MARKED = re.compile(r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)", re.S)


def record(
    name: str, header: Sequence[str], rows: Iterable[Sequence[Any]], *, keep: bool, **facts: Any
) -> None:
    """Print a table as it is measured. `keep` stores it, which only a full run should."""
    shown, kept = itertools.tee([str(cell) for cell in row] for row in rows)
    table(header, shown)
    if keep:
        stored = {
            "commit": _commit(),
            "machine": _machine(),
            **facts,
            "header": header,
            "rows": list(kept),
        }
        (MEASURED / f"{name}.json").write_text(
            json.dumps(stored, ensure_ascii=False) + "\n", "utf-8"
        )


def with_measured_tables(manual: str) -> str:
    def filled(mark: re.Match) -> str:
        stored = json.loads((MEASURED / f"{mark[2]}.json").read_text("utf-8"))
        rows = [stored["header"], ["---"] * len(stored["header"]), *stored["rows"]]
        return mark[1] + "".join(f"| {' | '.join(row)} |\n" for row in rows) + "\n" + mark[3]

    return _MARKED.sub(filled, manual)


def _commit() -> str:
    asked = subprocess.run(
        ["git", "rev-parse", "--short", "HEAD"], cwd=ROOT, capture_output=True, text=True
    )
    return asked.stdout.strip() or "unknown"


def _machine() -> str:
    listing = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    processor = named[1] if named else platform.machine()
    return f"{processor}, {os.cpu_count()} cores, torch {torch.__version__}"


if __name__ == "__main__":
    MANUAL.write_text(with_measured_tables(MANUAL.read_text("utf-8")), "utf-8")
