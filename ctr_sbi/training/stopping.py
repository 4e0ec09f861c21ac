"""Ending a run on SIGTERM or Ctrl-C: finish the step, save, and exit with 128 plus the signal."""

import signal
import threading
from collections.abc import Callable
from typing import Any

import lightning
import torch

_SIGNALS = (signal.SIGTERM, signal.SIGINT)


class SaveAndStop(lightning.Callback):
    """Takes the place of Lightning's handler, which talks to the other ranks and can hang there."""

    def __init__(self, save: Callable[[lightning.Trainer], None]) -> None:
        self._save, self._received = save, 0
        self._handlers: dict[int, Any] = {}

    def on_train_start(self, trainer: lightning.Trainer, _: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                if signal.getsignal(number) != signal.SIG_IGN:
                    self._handlers[number] = signal.signal(number, self._note)

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        # A save needs every rank, and a signal reaches each at another moment, or only one.
        own = torch.tensor(self._received, device=trainer.strategy.root_device)
        if number := int(trainer.strategy.reduce(own, reduce_op="max")):
            self._save(trainer)
            trainer.strategy.barrier()
            # Lightning kills the first rank if another one fails, so only the first tells.
            raise SystemExit((128 + number) * trainer.is_global_zero)

    def restore(self) -> None:
        if (handler := self._handlers.pop(signal.SIGINT, None)) is not None:
            signal.signal(signal.SIGINT, handler)

    def _note(self, number: int, _: Any) -> None:
        if number == self._received == signal.SIGINT:
            # A second Ctrl-C does not wait for the step.
            raise SystemExit(128 + number)
        self._received = number
