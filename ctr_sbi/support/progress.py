"""Progress bars for the jobs that take more than a moment."""

import contextlib
import contextvars
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")
_quiet = contextvars.ContextVar("quiet", default=False)
_shared = contextvars.ContextVar["_Stages | None"]("shared", default=None)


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
    if (stages := _shared.get()) and label in stages.labels and total:
        return stages.through(items, label, total)
    live = sys.stderr.isatty()
    return _Bar(items, label, total, leave=not live, mininterval=0.1 if live else 10)


class _Stages:
    """Each stage that runs shares what is left of the bar with those that may follow it."""

    def __init__(self, title: str, labels: Sequence[str]) -> None:
        self.title, self.labels = title, labels
        self.bar: _Bar | None = None

    def through(self, items: Iterable[Item], label: str, total: int) -> Iterator[Item]:
        self.bar = bar = _plain_bar(self.title, 1.0) if self.bar is None else self.bar
        step = 0.999 * (1 - bar.n) / (len(self.labels) - self.labels.index(label)) / total
        for item in items:
            yield item
            bar.update(step)


@contextlib.contextmanager
def one_bar(title: str, labels: Sequence[str]) -> Iterator[None]:
    """The jobs of these labels, which run in this order, show as one."""
    token = _shared.set(stages := _Stages(title, labels))
    try:
        yield
    finally:
        _shared.reset(token)
        if stages.bar is not None:
            stages.bar.close()


def _plain_bar(label: str, total: float) -> _Bar:
    live, form = sys.stderr.isatty(), "{l_bar}{bar}| {elapsed}, about {remaining} to go"
    return _Bar(None, label, total, False, mininterval=0.1 if live else 10, bar_format=form)


def announce(text: str) -> None:
    """On standard error, above any bar."""
    _Bar.write(text, sys.stderr)


@contextlib.contextmanager
def work_bar(label: str, expected: float) -> Iterator[Callable[[float], None]]:
    """For work whose amount is only estimated. It gives a function that takes each part done."""
    with _plain_bar(label, expected) as bar:

        def advance(done: float) -> None:
            bar.total = max(bar.total, bar.n + 1.5 * done)
            bar.update(done)

        yield advance
