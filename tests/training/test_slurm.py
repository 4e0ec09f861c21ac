"""Slurm's variables and submitit's signals, without a cluster."""

import os
import signal
from unittest import mock

import hydra
import pytest
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment

import ctr_sbi
from ctr_sbi import InputError
from ctr_sbi.training import module, slurm

SMOKE = ("train", "+experiment=smoke", "batch_pixels=256", "report=none", "steps=8")
STEP_OF_TWO = {"SLURM_NTASKS": "2", "SLURM_STEP_NUM_TASKS": "2", "SLURM_STEP_NUM_NODES": "1"}


@pytest.fixture
def job():
    with mock.patch.dict(os.environ, SLURM_JOB_ID="7"):
        yield os.environ


@pytest.mark.parametrize(
    ("variables", "devices", "expected"),
    [
        ({"SLURM_NTASKS": "1", "SLURM_STEP_NUM_TASKS": "1"}, 2, LightningEnvironment),
        ({"SLURM_NTASKS": "4", "SLURM_JOB_NAME": "a-shell-or-script"}, 1, LightningEnvironment),
        (STEP_OF_TWO | {"SLURM_PTY_PORT": "40000"}, 1, LightningEnvironment),
        (STEP_OF_TWO | {"SLURM_JOB_NAME": "interactive"}, 2, SLURMEnvironment),
    ],
)
def test_slurm_starts_the_ranks_only_in_a_step_of_several_tasks(job, variables, devices, expected):
    job.update(variables)
    assert type(slurm.cluster_environment(devices, 1)) is expected


def test_tasks_that_would_each_train_alone_are_refused(job):
    job.update(STEP_OF_TWO)
    with pytest.raises(InputError, match="one task for each device"):
        slurm.cluster_environment(1, 1)


def test_the_launcher_asks_for_a_task_for_each_device():
    with hydra.initialize_config_module("ctr_sbi.conf", version_base="1.3"):
        overrides = ["+launcher=slurm", "trainer.devices=4"]
        launcher = hydra.compose("train", overrides, return_hydra_config=True).hydra.launcher
    assert launcher._target_.endswith("SlurmLauncher") and launcher.tasks_per_node == 4


def test_a_pre_empted_job_saves_is_requeued_and_continues(cli, job, tmp_path, monkeypatch):
    cli(*SMOKE, "seed=0", "out=whole.safetensors", "hydra.run.dir=elsewhere/whole")
    job["SUBMITIT_EXECUTOR"] = "slurm"
    steps, take_step = [], module.Training.training_step

    def step(self, number):
        steps.append(self.global_step)
        if len(steps) in (2, 4):
            signal.raise_signal(signal.SIGTERM if len(steps) == 2 else signal.SIGUSR2)
        return take_step(self, number)

    def requeue(*_):
        (state,) = (tmp_path / "outputs").rglob("last.ckpt")
        raise SystemExit(100 + torch.load(state, weights_only=True)["global_step"])

    monkeypatch.setattr(module.Training, "training_step", step)
    before = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGUSR2)}
    signal.signal(signal.SIGUSR2, requeue)
    try:
        assert cli(*SMOKE, "out=parts.safetensors").status == 104
        job["SLURM_RESTART_COUNT"] = "1"
        assert cli(*SMOKE, "out=parts.safetensors").status == 0
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    assert steps == list(range(8))
    whole, parts = (ctr_sbi.load(f"{name}.safetensors").metadata for name in ("whole", "parts"))
    assert whole["weights_sha256"] == parts["weights_sha256"]


def test_a_checkpoint_that_another_job_wrote_meanwhile_is_kept(cli, tmp_path, monkeypatch):
    other = tmp_path / "net.safetensors"
    monkeypatch.setattr(module.Training, "on_train_end", lambda _: other.write_text("theirs"))
    assert "Another run has written" in cli(*SMOKE, "out=net.safetensors").out
    assert other.read_text() == "theirs" and len(list(tmp_path.rglob("net.safetensors"))) == 2
