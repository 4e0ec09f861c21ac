"""How long each experiment trains, from two short runs of it. Run it on an idle machine."""

import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import yaml

from benchmarks.common import table
from benchmarks.speed import COMMAND, process

_CONF = Path(__file__).parents[1] / "conf"
_EXPERIMENTS = ("clasp", "clasp_nle", "clasp_flow", "clasp_psf", "real_slit")
_SHORTER = 100


def _cost(name: str, lengths: dict[str, int], share: float) -> tuple[float, float]:
    overrides = (f"{key}={round(share * steps)}" for key, steps in lengths.items())
    with tempfile.TemporaryDirectory() as folder:
        place = f"hydra.run.dir={folder}/run"
        return process(COMMAND, "train", f"+experiment={name}", "report=none", place, *overrides)


def rows(names: Sequence[str]) -> Iterator[list]:
    for name in names:
        files = (_CONF / "train.yaml", _CONF / "experiment" / f"{name}.yaml")
        defaults, own = (yaml.safe_load(file.read_text("utf-8")) for file in files)
        lengths = {key: (defaults | own)[key] or 0 for key in ("steps", "polish_steps")}
        # The difference leaves out what a run spends on its start.
        (short, _), (long, megabytes) = (_cost(name, lengths, n / _SHORTER) for n in (1, 2))
        minutes = (long - short) * _SHORTER / 60
        yield [f"`{name}`", f"{lengths['steps']:,}", f"{minutes:.0f}", f"{megabytes / 1e3:.1f} GB"]


def main() -> None:
    table(["Experiment", "Steps", "Minutes", "Peak memory"], rows(sys.argv[1:] or _EXPERIMENTS))


if __name__ == "__main__":
    main()
