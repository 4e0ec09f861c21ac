"""How long each experiment trains, from two short runs of it. Run it on an idle machine."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import yaml

from benchmarks.processes import COMMAND, process
from benchmarks.tables import Run, Table

_CONF = Path(__file__).parents[1] / "conf"
_EXPERIMENTS = ("clasp", "clasp_nle", "clasp_flow", "clasp_psf")
_SHORTER = 100


def _cost(name: str, lengths: dict[str, int], share: float) -> tuple[float, float]:
    overrides = (f"{key}={round(share * steps)}" for key, steps in lengths.items())
    with tempfile.TemporaryDirectory() as folder:
        place = f"hydra.run.dir={folder}/run"
        return process(COMMAND, "train", f"+experiment={name}", "report=none", place, *overrides)


def rows(run: Run) -> Iterator[list]:
    shorter = run.count(_SHORTER, 30_000)
    for name in run.cases(_EXPERIMENTS):
        files = (_CONF / "train.yaml", _CONF / "experiment" / f"{name}.yaml")
        defaults, own = (yaml.safe_load(file.read_text("utf-8")) for file in files)
        lengths = {key: (defaults | own)[key] or 0 for key in ("steps", "polish_steps")}
        # The difference leaves out what a run spends on its start.
        (short, _), (long, megabytes) = (_cost(name, lengths, n / shorter) for n in (1, 2))
        minutes = (long - short) * shorter / 60
        yield [f"`{name}`", f"{lengths['steps']:,}", f"{minutes:.0f}", f"{megabytes / 1e3:.1f} GB"]


TABLES = {"training": Table(["Experiment", "Steps", "Minutes", "Peak memory"], rows)}
