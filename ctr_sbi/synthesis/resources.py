"""The memory that a box needs, and that there is."""

import contextlib
import math
import os
from pathlib import Path

import numpy as np

from ctr_sbi.support.errors import InputError
from ctr_sbi.transfer.layouts.stored import Stored

# In bytes: for the libraries; for a node that is read, and one that is solved; for a column's
# spectra; and in each thread, for a node and for a column.
_BASE, _READ, _SOLVED, _SPECTRA, _NODE_A_THREAD, _COLUMN_A_THREAD = 5e8, 110, 900, 8000, 110, 1300
# In km. The layers between these heights are hardly ever trimmed away.
_CHROMOSPHERE = (0, 2500)


def gigabytes(layers: int, columns: int, threads: int) -> float:
    each = layers * (_SOLVED + threads * _NODE_A_THREAD) + _SPECTRA + threads * _COLUMN_A_THREAD
    return (_BASE + columns * each) / 1e9


def gigabytes_by_header(stored: Stored, subdivide: int, threads: int) -> float:
    """At least so many."""
    columns = math.prod(stored.columns)
    finer = math.prod(n * subdivide if n > 1 else n for n in stored.columns)
    layers = np.count_nonzero(
        (stored.height >= _CHROMOSPHERE[0]) & (stored.height <= _CHROMOSPHERE[1])
    )
    reading = (_BASE + _READ * columns * len(stored.height)) / 1e9
    return max(reading, gigabytes(int(layers) * subdivide, finer, threads))


def available_gigabytes() -> float:
    """The machine's, or what a container or Slurm allows of it."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_MEM_PER_NODE"]) * 2**20 or math.inf)
    return min(limits) / 1e9


def check_memory(needed: float) -> None:
    if needed > (there := available_gigabytes()):
        raise InputError(
            f"It needs {needed:,.0f} GB of memory or more, and there are {there:,.0f}. Use a "
            "smaller --subdivide, fewer --threads, or a larger machine (--launcher slurm)."
        )
