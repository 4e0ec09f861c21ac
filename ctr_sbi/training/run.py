"""A whole training run: fit, save, diagnose."""

import shlex
import signal
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.utilities.exceptions import SIGTERMException

from ctr_sbi.estimators.neural.behaviour import record_behaviour
from ctr_sbi.estimators.neural.checkpoint import SUFFIX, write_checkpoint
from ctr_sbi.estimators.neural.provenance import needs_no_trust, portable
from ctr_sbi.estimators.neural.trained import NeuralEstimator
from ctr_sbi.support.errors import InputError
from ctr_sbi.training.module import Diverged, Training
from ctr_sbi.training.monitor import Monitor
from ctr_sbi.training.process import tune_process
from ctr_sbi.training.resuming import STATE, SaveState, find_state, recipe_of
from ctr_sbi.training.setup import Setup, set_up
from ctr_sbi.training.slurm import SaveBeforeRequeue, launched_by_submitit
from ctr_sbi.training.stopping import SaveAndStop
from ctr_sbi.training.trainer import make_trainer


def train(config: Mapping[str, Any], folder: Path) -> Path:
    """Run a resolved configuration in `folder`, and return the path of the checkpoint."""
    setup = set_up(config)
    out = _destination(config, folder)
    recipe = recipe_of(config, setup.metadata["simulator"]["fingerprint"])
    state = find_state(config["resume"], recipe, folder)
    tune_process(config["threads"])
    monitor = Monitor(setup, config["monitor_every"])
    saver = SaveState(folder, recipe, config["save_every"])
    stopper = SaveAndStop(saver.save)
    ending = SaveBeforeRequeue(saver.save) if launched_by_submitit() else stopper
    trainer = make_trainer(config, folder, [monitor, saver, ending])
    try:
        _fit(trainer, Training(setup.network, setup.simulator, setup.domain, config), state)
    except SIGTERMException:
        # Lightning would exit with 0, as if the run had finished.
        raise SystemExit(128 + signal.SIGTERM) from None
    except Diverged as error:
        kept = folder / STATE if (folder / STATE).exists() else state
        raise InputError(
            f"{error} Lower learning_rate, or check the simulator for NaN. "
            + (f"The last good state is kept in {kept}." if kept else "Nothing was saved yet.")
        ) from None
    finally:
        stopper.restore()
    if not trainer.is_global_zero:
        return out
    if trainer.global_step < config["steps"]:
        print(f"Stopped early. Repeat the command with resume=true to continue from {folder}.")
        return out
    setup.metadata["history"] = monitor.history
    return _finish(setup, config, folder, out)


def _destination(config: Mapping[str, Any], folder: Path) -> Path:
    out = (
        folder / f"{config['name']}{SUFFIX}"
        if config["out"] is None
        else Path(str(config["out"])).expanduser()
    )
    if out.is_dir() or out.suffix != SUFFIX:
        raise InputError(f"out must be the path of a {SUFFIX} file, not {out}.")
    if out.exists() and not config["overwrite"]:
        raise InputError(f"{out} exists. Choose another out=PATH, or add overwrite=true.")
    for needed in (folder, out.parent):
        needed.mkdir(parents=True, exist_ok=True)
    return out


def _fit(trainer: lightning.Trainer, module: Training, state: Path | None) -> None:
    with warnings.catch_warnings():
        # Lightning fears for the data loader's place, but each step simulates its own batch.
        warnings.filterwarnings("ignore", ".*resuming from a checkpoint that ended before.*")
        warnings.filterwarnings("ignore", ".*LeafSpec.*")
        try:
            trainer.fit(module, range(module.recipe["steps"]), ckpt_path=state, weights_only=True)
        finally:
            module.stop_simulating()


def _finish(setup: Setup, config: Mapping[str, Any], folder: Path, out: Path) -> Path:
    network, metadata = setup.network.cpu(), setup.metadata
    metadata["simulator"]["behaviour"] = record_behaviour(
        setup.simulator, network.box, setup.domain
    )
    if config["report"] != "none":
        from ctr_sbi.diagnostics import diagnose
        from ctr_sbi.training.validation import save_validation

        estimator = NeuralEstimator(network, portable(metadata, out.parent), setup.simulator)
        report = diagnose(estimator, folder, quick=config["report"] == "quick")
        held = {name: x["0.9"] for name, x in report.record["coverage"].items()}
        coverage = {"slits": report.record["slits"], "held_90": held}
        metadata = {**metadata, "passed": report.passed, "coverage": coverage}
    if out.exists() and not config["overwrite"]:
        print(f"Another run has written {out} meanwhile, so this one keeps its own in its folder.")
        out = folder / out.name
    write_checkpoint(out, network.state_dict(), portable(metadata, out.parent))
    if config["report"] != "none":
        print(f"{report.verdict}\nReport: {folder / 'report.html'}")
        if not report.passed:
            print("The checkpoint is written all the same, and its posteriors will say so.")
        if save_validation(estimator, folder / "validation.png"):
            print(f"Beside the exact posterior: {folder / 'validation.png'}")
    ours = needs_no_trust(setup.metadata["simulator"]["settings"])
    trust = "" if ours and "." not in setup.metadata["network"]["kind"] else " --trust-simulator"
    usage = f"ctr-sbi infer SLIT.csv --checkpoint {shlex.quote(str(out))}{trust}"
    print(f"Checkpoint: {out} - use it with: {usage}")
    return out
