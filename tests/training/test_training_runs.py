"""Ordinary habits of Hydra, Lightning and clusters."""

import csv
import json
import os
import signal
import subprocess
import sys
import time

import pytest
import torch

import ctr_sbi
from ctr_sbi.diagnostics import report
from ctr_sbi.simulators import Curve
from helpers import ROOT

pytestmark = pytest.mark.usefixtures("no_layout")

SMOKE = ("train", "+experiment=smoke", "batch_pixels=256", "report=none")


def write_curve(path, factor=1):
    rows = "\n".join(
        f"{mu},{factor * q}" for mu, q in zip(Curve.falc().mu, Curve.falc().q, strict=True)
    )
    path.write_text(f"mu,q [%]\n{rows}")


def saved_steps(folder):
    return max(
        torch.load(path, weights_only=True)["global_step"] for path in folder.rglob("last.ckpt")
    )


@pytest.mark.parametrize("name", ["Štěpán", "runs (2) [a], b", 'it\'s "x=1"', "~"])
def test_any_path_works_also_after_a_change_of_folder(cli, tmp_path, monkeypatch, name):
    monkeypatch.setenv("HOME", str(tmp_path))
    folder = tmp_path / name.removeprefix("~")
    folder.mkdir(exist_ok=True)
    write_curve(folder / "c.csv")
    paths = (f"out={folder if name != '~' else name}/net.safetensors", f"curve={name}/c.csv")
    outcome = cli(
        *SMOKE, "steps=2", "hydra.job.chdir=true", "+trainer.enable_progress_bar=false", *paths
    )
    assert outcome.status == 0, outcome.err
    assert str(tmp_path) not in json.dumps(ctr_sbi.load(folder / "net.safetensors").metadata)


def test_a_sweep_takes_its_flag_anywhere_and_does_not_overwrite_itself(cli, tmp_path):
    assert cli(*SMOKE, "steps=2", "--multirun", "seed=1,2", "out=n${seed}.safetensors").status == 0
    assert len(list(tmp_path.glob("*.safetensors"))) == 2
    outcome = cli(*SMOKE, "steps=2", "seed=1,2", "out=one.safetensors", "overwrite=true", "-m")
    assert outcome.status == 2 and ctr_sbi.load("one.safetensors").metadata["seed"] == 1


def test_a_run_that_stops_early_saves_its_state_and_no_checkpoint(cli, tmp_path):
    outcome = cli(*SMOKE, "+trainer.max_epochs=1", "+trainer.limit_train_batches=3")
    assert "Stopped early" in outcome.out and not list(tmp_path.rglob("*.safetensors"))
    assert saved_steps(tmp_path) == 3


def test_resuming_after_a_time_limit_makes_progress_unless_the_curve_changed(cli, tmp_path):
    write_curve(tmp_path / "c.csv")
    settings = (
        *SMOKE,
        "steps=1000000",
        "save_every=1000000",
        "curve=c.csv",
        "+trainer.max_time='00:00:00:01'",
    )
    cli(*settings)
    first = saved_steps(tmp_path)
    cli(*settings, "resume=true")
    assert saved_steps(tmp_path) > first + 1
    write_curve(tmp_path / "c.csv", 1.1)
    assert "curve and simulator unchanged" in cli(*settings, "resume=true").err


@pytest.mark.slow
def test_a_terminated_run_does_not_report_success(tmp_path):
    command = [
        sys.executable,
        ROOT / "scripts" / "train.py",
        *SMOKE[1:],
        "steps=1000000",
        "save_every=5",
    ]
    slurm = {"SLURM_NTASKS": "1", "SLURM_JOB_NAME": "train"}
    job = subprocess.Popen(command, cwd=tmp_path, env=os.environ | slurm, stdout=subprocess.DEVNULL)
    while job.poll() is None and not list(tmp_path.rglob("last.ckpt")):
        time.sleep(0.2)
    job.send_signal(signal.SIGTERM)
    assert job.wait(120) == 143 and not list(tmp_path.rglob("*.safetensors"))


@pytest.mark.slow
def test_the_learning_curve_is_logged_and_reported_and_teaches_nothing(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(report._SLITS, "cheap", (40, 40))
    settings = (*SMOKE[:-1], "steps=60", "domain.pixels=[1,10]")
    cli(*settings, "monitor_every=30", "hydra.run.dir=watched")
    cli(*settings, "report=none", "logger=none", "hydra.run.dir=plain")
    watched, plain = (
        ctr_sbi.load(f"{name}/smoke.safetensors").metadata for name in ("watched", "plain")
    )
    assert watched["weights_sha256"] == plain["weights_sha256"]
    assert [row["step"] for row in watched["history"]] == [30, 60]
    assert watched["history"][1]["kl"] < watched["history"][0]["kl"]
    (table,) = tmp_path.rglob("metrics.csv")
    logged = {"loss", "learning_rate", "gradient_norm", "held_out/kl", "held_out/coverage_90"}
    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert logged < set(rows[0])
    # The rate has just warmed up, and falls to zero at step 60.
    rates = {row["step"]: float(row["learning_rate"]) for row in rows if row["learning_rate"]}
    assert rates == pytest.approx({"49": 3e-3 * (1 - 49 / 60)})
    assert len(list(tmp_path.rglob("events.out.tfevents*"))) == 1
    assert "Learning curve" in (tmp_path / "watched" / "report.html").read_text()
    assert (tmp_path / "watched" / "validation.png").exists()


def test_a_training_that_logs_no_step_still_finishes(cli):
    assert cli(*SMOKE, "steps=2", "+trainer.log_every_n_steps=0").status == 0
