"""The batch that a network takes at each step, drawn on the spot or ahead by a second core."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import torch

from ctr_sbi.estimators.neural.networks.flow_npe import FlowNPE
from ctr_sbi.estimators.neural.networks.grid_npe import GridNPE
from ctr_sbi.estimators.neural.networks.mixture_nle import MixtureNLE
from ctr_sbi.estimators.neural.networks.mixture_npe import MixtureNPE
from ctr_sbi.estimators.neural.networks.network import Network, Step
from ctr_sbi.training.batches.grouped import GroupBatches
from ctr_sbi.training.batches.on_grid import grid_batch
from ctr_sbi.training.batches.plain import pixel_batch, window_batch

# A new Sun takes several steps' time, so the second core needs this much of a lead.
_STEPS_AHEAD = 8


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
    """The same batches from a thread. Each step has its own random stream, so the weights agree."""

    def __init__(self, batches: Batches, step_at: Callable[[int], Step], steps: int) -> None:
        self._batches, self._step_at, self._steps = batches, step_at, steps
        # Each thread has its own treatment of subnormal numbers.
        self._pool = ThreadPoolExecutor(1, initializer=torch.set_flush_denormal, initargs=(True,))
        self._coming: dict[int, Future] = {}

    def __call__(self, network: Network, step: Step) -> Any:
        for number in range(step.number, min(step.number + _STEPS_AHEAD, self._steps)):
            if number not in self._coming:
                self._coming[number] = self._pool.submit(
                    self._batches, network, self._step_at(number)
                )
        return self._coming.pop(step.number).result()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
