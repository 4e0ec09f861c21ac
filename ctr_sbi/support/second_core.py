"""Work that a free second core can do meanwhile."""

import contextlib
import multiprocessing
import os
import pickle
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import torch

Outcome = TypeVar("Outcome")


def usable_cores() -> int:
    """Under Slurm or taskset, fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def meanwhile(write_files: Callable[[], object]) -> Iterator[None]:
    """The files are written by the end of the block: during it in a fork, or else after it.

    A fork that fails says nothing. The job is then done again here, where its error can be raised.
    """
    child = _started(write_files) if _may_fork() else None
    try:
        yield
    finally:
        if child:
            child.join()
    if not child or child.exitcode:
        write_files()


def on_two_cores(job: Callable[[Any], Outcome], items: Sequence[Any]) -> list[Outcome]:
    """The job's outcome for each item. It must depend on nothing that the other jobs change."""
    if len(items) < 2 or not _may_fork():
        return list(map(job, items))
    half = len(items) // 2
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "outcomes"
        with meanwhile(lambda: file.write_bytes(pickle.dumps(list(map(job, items[half:]))))):
            first = list(map(job, items[:half]))
        return [*first, *pickle.loads(file.read_bytes())]


def end_with_parent() -> None:
    """For a child process, however its parent ends."""

    def follow() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
        os._exit(1)

    threading.Thread(target=follow, daemon=True).start()


def _may_fork() -> bool:
    """Not beside other threads, as in a notebook: the fork would inherit the locks they hold."""
    alone = threading.active_count() == 1 and not multiprocessing.parent_process()
    return sys.platform == "linux" and alone and usable_cores() > 1


def _started(job: Callable[[], object]) -> multiprocessing.process.BaseProcess | None:
    def quietly() -> None:
        # OpenMP's threads do not survive a fork.
        torch.set_num_threads(1)
        end_with_parent()
        try:
            job()
        except BaseException:
            os._exit(1)

    child = multiprocessing.get_context("fork").Process(target=quietly)
    try:
        child.start()
    except OSError:
        return None
    return child
