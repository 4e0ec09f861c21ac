"""Fresh slits, timing and errors."""

import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctr_sbi.injection.setups import Setups
from ctr_sbi.observing.slit import Slit
from ctr_sbi.posterior.parameters.box import prior_box
from ctr_sbi.simulators import CTR, field_to_b

PAPER_THETA = (5.0, float(field_to_b(torch.tensor(50.0))))


def fresh_slits(
    count: int,
    pixels: int,
    generator: torch.Generator,
    *,
    sigma: float | Tensor = 0.05,
    mu: tuple[float, float] = (0.1, 0.9),
    theta: Sequence[float] | None = None,
    line: str | None = None,
) -> tuple[Tensor, list[Slit]]:
    """Truths, from the prior unless given, and a slit for each."""
    truths = prior_box(CTR()).sample(count, generator)
    if theta is not None:
        truths[:] = torch.tensor(theta)
    noise = torch.as_tensor(sigma).expand(count, pixels)
    setups = Setups(torch.linspace(*mu, pixels).expand(count, -1), noise)
    return truths, setups.slits(CTR(line=line), truths, generator)


def seconds(job: Callable[[], object], repeats: int) -> float:
    """The median, after one run to warm up."""
    return side_by_side([job], repeats)[0]


def side_by_side(jobs: Sequence[Callable[[], object]], repeats: int) -> list[float]:
    """Median seconds of each job. They take turns, to meet the same machine."""
    times: list[list[float]] = [[] for _ in jobs]
    for _ in range(repeats + 1):
        for job, taken in zip(jobs, times, strict=True):
            before = time.perf_counter()
            job()
            taken.append(time.perf_counter() - before)
    return [statistics.median(taken[1:]) for taken in times]


def mean_and_error(values: Any, digits: int = 4) -> str:
    values = np.asarray(values, dtype=float)
    return f"{values.mean():.{digits}f} ± {values.std(ddof=1) / len(values) ** 0.5:.{digits}f}"


def quantile_and_error(values: np.ndarray, level: float, digits: int = 3) -> str:
    """The error is from a bootstrap."""
    resampled = np.random.default_rng(0).choice(values, (200, len(values)))
    error = np.quantile(resampled, level, 1).std()
    return f"{np.quantile(values, level):.{digits}f} ± {error:.{digits}f}"
