"""The tables that the benchmarks can measure, and what each is given to do so."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import torch

import ctr_sbi
from ctr_sbi.training.launch import launch

SHIPPED = "real-slit"


@dataclass
class Run:
    """One measurement of a table.

    Attributes:
        folder: For its large inputs and its trainings. What is there already is used again.
        short: A token size, which shows only that the code runs.
        checkpoint: What stands in for `real-slit`.
        generator: With a seed that no training or tuning has used.
        weights: The start of the hash of each shipped checkpoint that was loaded.
    """

    folder: Path
    short: bool = False
    checkpoint: str = SHIPPED
    generator: torch.Generator = field(default_factory=lambda: torch.Generator().manual_seed(2018))
    weights: dict[str, str] = field(default_factory=dict)

    def count(self, full: int, short: int = 2) -> int:
        return short if self.short else full

    def cases(self, every: Iterable[Any]) -> list:
        """A short run takes the first alone."""
        return list(every)[: 1 if self.short else None]

    def load(self, name: str) -> ctr_sbi.Estimator:
        estimator = ctr_sbi.load(self.checkpoint if name == SHIPPED else name)
        self.weights[name] = estimator.metadata["weights_sha256"][:12]
        return estimator

    def trained(self, name: str, *settings: str, report: str = "none") -> Path:
        """The checkpoint of `ctr-sbi train` with these settings, on one core."""
        if not (checkpoint := self.folder / f"{name}.safetensors").exists():
            places = (f"out={checkpoint}", f"hydra.run.dir={self.folder / name}")
            with torch.enable_grad(), contextlib.redirect_stdout(sys.stderr):
                launch(
                    [*settings, *places, f"report={report}", "logger=none", "simulate_ahead=false"]
                )
        return checkpoint


Rows = Callable[[Run], Iterable[Sequence[Any]]]


class Table(NamedTuple):
    header: Sequence[str]
    rows: Rows
