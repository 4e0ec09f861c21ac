"""Progress bars for the jobs that take more than a moment."""

import sys
from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")


class _Bar(tqdm):
    # Its watching thread would stay, and rule out a later fork.
    monitor_interval = 0


def progress(items: Iterable[Item], label: str, total: int) -> Iterable[Item]:
    """On standard error. In a log, not a terminal, it is redrawn seldom."""
    live = sys.stderr.isatty()
    return _Bar(items, label, total, leave=not live, mininterval=0.1 if live else 10)
