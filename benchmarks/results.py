"""Measured tables as data, with their commit and machine."""

import json
import os
import platform
import re
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from benchmarks.tables import Run, Table

ROOT = Path(__file__).parents[1]
MEASURED = ROOT / "benchmarks" / "measured"


def measure(table: Table, run: Run) -> dict[str, Any]:
    """Each row is printed as soon as it is known."""
    origin, rows = {"commit": _commit(), "machine": _machine()}, []
    print("\n" + heading(table.header), end="")
    with torch.no_grad():
        for row in table.rows(run):
            rows.append([str(cell) for cell in row])
            print(line(rows[-1]), end="", flush=True)
    return origin | {"weights": run.weights, "header": list(table.header), "rows": rows}


def store(name: str, measured: Mapping[str, Any]) -> None:
    text = json.dumps(measured, ensure_ascii=False).replace("], [", "],\n[")
    (MEASURED / f"{name}.json").write_text(text + "\n", "utf-8")


def stored(name: str) -> dict[str, Any]:
    return json.loads((MEASURED / f"{name}.json").read_text("utf-8"))


def heading(header: Sequence[str]) -> str:
    return line(header) + line(["---"] * len(header))


def line(cells: Sequence[str]) -> str:
    return f"| {' | '.join(cells)} |\n"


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
