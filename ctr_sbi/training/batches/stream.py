"""The batch that a network takes at each step, drawn on the spot or ahead by a second core."""

import multiprocessing
import pickle
import signal
import sys
from collections.abc import Callable
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

import torch

from ctr_sbi.estimators.neural.networks.flow_npe import FlowNPE
from ctr_sbi.estimators.neural.networks.grid_npe import GridNPE
from ctr_sbi.estimators.neural.networks.mixture_nle import MixtureNLE
from ctr_sbi.estimators.neural.networks.mixture_npe import MixtureNPE
from ctr_sbi.estimators.neural.networks.network import Network, Step
from ctr_sbi.support.second_core import end_with_parent
from ctr_sbi.training.batches.grouped import GroupBatches
from ctr_sbi.training.batches.on_grid import grid_batch
from ctr_sbi.training.batches.plain import pixel_batch, window_batch

# A new Sun takes several steps' time, so the second core needs this much of a lead.
_STEPS_AHEAD = 12
# In the second process: from a step's number to its batch.
_draw: Callable[[int], Any]


class Batches:
    """Draws for our own networks. No batch depends on the weights."""

    def __init__(self) -> None:
        self._drawers: dict[type[Network], Callable[[Any, Step], Any]] = {
            GridNPE: grid_batch,
            MixtureNLE: pixel_batch,
            FlowNPE: window_batch,
            MixtureNPE: GroupBatches(),
        }

    def serves(self, network: Network) -> bool:
        """Whether its loss is just its objective on one of these batches."""
        return type(network) in self._drawers

    def __call__(self, network: Network, step: Step) -> Any:
        for kind, draw in self._drawers.items():
            if isinstance(network, kind):
                with torch.no_grad():
                    return draw(network, step)
        raise NotImplementedError(f"{type(network).__name__} needs a method loss(step).")


class BatchesAhead:
    """The same batches from a second core. Each step has its own random stream, so weights agree.

    Correlated slits take thousands of small operations, at each of which two threads would wait
    for the interpreter's lock. They get a process, where one can be forked.
    """

    def __init__(self, network: Network, draw: Callable[[int], Any], steps: int) -> None:
        self._steps, self._coming = steps, dict[int, Future]()
        self._forked = isinstance(network, MixtureNPE) and sys.platform == "linux"
        self._pool: Executor
        if self._forked:
            fork = multiprocessing.get_context("fork")
            self._pool = ProcessPoolExecutor(1, fork, initializer=_serve, initargs=(draw,))
        else:
            # Each thread has its own treatment of subnormal numbers.
            self._pool = ThreadPoolExecutor(
                1, initializer=torch.set_flush_denormal, initargs=(True,)
            )
        self._draw = _pickled_batch if self._forked else draw

    def __call__(self, network: Network, step: Step) -> Any:
        for number in range(step.number, min(step.number + _STEPS_AHEAD, self._steps)):
            if number not in self._coming:
                self._coming[number] = self._pool.submit(self._draw, number)
        batch = self._coming.pop(step.number).result()
        return pickle.loads(batch) if self._forked else batch

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)


def _serve(draw: Callable[[int], Any]) -> None:
    """The training process alone answers signals, and this one ends with it."""
    global _draw
    _draw = draw
    torch.set_num_threads(1)
    for each in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2):
        signal.signal(each, signal.SIG_IGN)
    end_with_parent()


def _pickled_batch(number: int) -> bytes:
    """As bytes, since torch would pass tensors through shared memory, which containers ration."""
    return pickle.dumps(_draw(number))
