"""Under Slurm: who starts the ranks, and what happens when a job is taken off its node."""

import os
import signal
import time
from collections.abc import Callable
from typing import Any

import lightning
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
)

from ctr_sbi.support.errors import InputError

# Rank 0 queues the job again within this time. Had another rank left, Slurm might kill it first.
_SECONDS_TO_REQUEUE = 60


def job_id() -> str | None:
    return os.environ.get("SLURM_JOB_ID")


def was_requeued() -> bool:
    return os.environ.get("SLURM_RESTART_COUNT", "0") != "0"


def tasks() -> int:
    """How many copies of this command Slurm started.

    Lightning goes by SLURM_NTASKS and the job's name. But that many are only reserved: a batch
    script or a shell runs once, whatever its name, until srun starts a step.
    """
    return 1 if "SLURM_PTY_PORT" in os.environ else int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))


def cluster_environment(devices: object, nodes: object) -> ClusterEnvironment | None:
    """None leaves the choice to Lightning: outside Slurm, and under torchrun."""
    in_slurm = job_id() or "SLURM_NTASKS" in os.environ
    if not in_slurm or "TORCHELASTIC_RUN_ID" in os.environ:
        return None
    if tasks() == 1 and nodes == 1:
        return LightningEnvironment()
    step_nodes = int(os.environ.get("SLURM_STEP_NUM_NODES", 1))
    if nodes != step_nodes or (isinstance(devices, int) and devices * step_nodes != tasks()):
        raise InputError(
            f"Slurm started {tasks()} task(s) on {step_nodes} node(s), but trainer.devices="
            f"{devices} and trainer.num_nodes={nodes}. Let srun start one task for each device."
        )
    # Lightning refuses a plain --ntasks.
    os.environ["SLURM_NTASKS_PER_NODE"] = str(tasks() // step_nodes)
    return SLURMEnvironment(auto_requeue=False)


def launched_by_submitit() -> bool:
    return "SUBMITIT_EXECUTOR" in os.environ


class SaveBeforeRequeue(lightning.Callback):
    """Holds submitit's signals back until the step is over and the state is saved.

    SIGTERM does not end the run: after a pre-emption it comes before SIGUSR2, on which submitit
    queues the job again. Slurm itself kills a cancelled job.
    """

    def __init__(self, save: Callable[[lightning.Trainer], None]) -> None:
        self._save, self._received = save, set[int]()
        self._requeue: Any = None

    def on_train_start(self, trainer: lightning.Trainer, _: Any) -> None:
        self._requeue = signal.getsignal(signal.SIGUSR2)
        for number in (signal.SIGTERM, signal.SIGUSR2):
            signal.signal(number, lambda number, _: self._received.add(number))

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        # A save needs every rank, and a signal reaches each at another moment.
        on_any_rank = trainer.strategy.reduce_boolean_decision
        if not on_any_rank(bool(self._received), all=False):
            return
        self._save(trainer)
        self._received.discard(signal.SIGTERM)
        if on_any_rank(signal.SIGUSR2 in self._received, all=False):
            self._requeue(signal.SIGUSR2, None)
            time.sleep(_SECONDS_TO_REQUEUE)
            raise SystemExit(128 + signal.SIGUSR2)

    def on_train_end(self, trainer: lightning.Trainer, _: Any) -> None:
        signal.signal(signal.SIGUSR2, self._requeue)
