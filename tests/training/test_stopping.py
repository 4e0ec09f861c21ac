"""Runs that are stopped save their state, and say so by their status."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

COMMAND = str(Path(sys.executable).with_name("ctr-sbi"))
SLOWER_RANK = """
import os, pathlib, time
from ctr_sbi.simulators import CTR

class Slower(CTR):
    calls = 0

    def simulate(self, *arguments, **options):
        Slower.calls += 1
        if os.environ.get("LOCAL_RANK") == "1" and Slower.calls == 10:
            time.sleep(2)
            pathlib.Path("behind").touch()
            time.sleep(2)
        return super().simulate(*arguments, **options)
"""


@pytest.mark.slow
def test_two_ranks_end_when_both_are_terminated(tmp_path):
    """As by scancel, timeout or systemd, while one rank is a little behind the other."""
    (tmp_path / "slower.py").write_text(SLOWER_RANK)
    settings = "+experiment=smoke report=none logger=none trainer.devices=2 trainer.strategy=ddp"
    with (tmp_path / "log").open("w") as log:
        job = subprocess.Popen(
            [COMMAND, "train", *settings.split(), "simulator._target_=slower.Slower"],
            cwd=tmp_path,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    try:
        deadline = time.monotonic() + 120
        while not (tmp_path / "behind").exists():
            assert job.poll() is None and time.monotonic() < deadline, (
                tmp_path / "log"
            ).read_text()
            time.sleep(0.05)
        os.killpg(job.pid, signal.SIGTERM)
        with contextlib.suppress(subprocess.TimeoutExpired):
            job.wait(40)
        assert job.returncode == 143, "still running 40 s after SIGTERM"
        assert list(tmp_path.rglob("last.ckpt"))
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(job.pid, signal.SIGKILL)
        job.wait()


@pytest.mark.slow
def test_ctrl_c_saves_the_state(tmp_path):
    settings = "+experiment=smoke steps=3000 save_every=2000 report=none hydra.run.dir=run"
    log = tmp_path / "log"
    with log.open("w") as stream:
        job = subprocess.Popen(
            [COMMAND, "train", *settings.split()],
            cwd=tmp_path,
            stdout=stream,
            stderr=stream,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
    try:
        deadline = time.monotonic() + 120
        while "20/3000" not in log.read_text():
            assert job.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.05)
        job.send_signal(signal.SIGINT)
        job.wait(60)
    finally:
        job.kill()
    assert job.returncode == 130 and (tmp_path / "run" / "last.ckpt").exists()
