"""Progress bars for the jobs that take more than a moment."""

import contextlib
import contextvars
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")
_quiet = contextvars.ContextVar("quiet", default=False)


class _Bar(tqdm):
    # Its watching thread would stay, and rule out a later fork.
    monitor_interval = 0


@contextlib.contextmanager
def without_bars() -> Iterator[None]:
    """For a job that is done again, and has shown its bar."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


def progress(items: Iterable[Item], label: str, total: int | None) -> Iterable[Item]:
    """On standard error. In a log, not a terminal, it is redrawn seldom."""
    if _quiet.get():
        return items
    live = sys.stderr.isatty()
    return _Bar(items, label, total, leave=not live, mininterval=0.1 if live else 10)


def announce(text: str) -> None:
    """On standard error, above any bar."""
    _Bar.write(text, sys.stderr)


@contextlib.contextmanager
def work_bar(label: str, expected: float) -> Iterator[Callable[[float], None]]:
    """For work whose amount is only estimated. It gives a function that takes each part done."""
    live, form = sys.stderr.isatty(), "{l_bar}{bar}| {elapsed}, about {remaining} to go"
    with _Bar(
        None, label, expected, False, mininterval=0.1 if live else 10, bar_format=form
    ) as bar:

        def advance(done: float) -> None:
            bar.total = max(bar.total, bar.n + 1.5 * done)
            bar.update(done)

        yield advance
