"""The state from which an interrupted run continues."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import lightning

from ctr_sbi.support.atomic import replacing, write_text
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.user_code import stored_path
from ctr_sbi.training import slurm

STATE = "last.ckpt"
_RECIPE = "recipe.json"
# Settings that leave the course of training as it is.
_FREE = (
    "resume",
    "out",
    "overwrite",
    "report",
    "save_every",
    "threads",
    "simulate_ahead",
    "trainer",
    "logger",
    "monitor_every",
)


class SaveState(lightning.Callback):
    """Saves after good steps only, and never leaves half a file. A run that stops saves too."""

    def __init__(self, folder: Path, recipe: Mapping[str, Any], every: int) -> None:
        self.folder, self.recipe, self.every = folder, dict(recipe), every
        self._saved_at = 0

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        if not trainer.global_step % self.every:
            self.save(trainer)

    def on_train_end(self, trainer: lightning.Trainer, _: Any) -> None:
        if trainer.global_step != self._saved_at:
            self.save(trainer)

    def save(self, trainer: lightning.Trainer) -> None:
        self._saved_at = trainer.global_step
        if not trainer.is_global_zero:
            # Every rank takes part in a save, but only the first writes.
            trainer.save_checkpoint(self.folder / STATE)
            return
        with replacing(self.folder / STATE) as draft:
            trainer.save_checkpoint(draft)
        write_text(self.folder / _RECIPE, json.dumps(self.recipe, indent=1))
        if slurm.job_id():
            _job_mark(self.folder).touch()

    def on_exception(self, trainer: lightning.Trainer, _: Any, exception: BaseException) -> None:
        stopped = isinstance(exception, KeyboardInterrupt | SystemExit)
        if (
            stopped
            and trainer.is_global_zero
            and (self.folder / STATE).exists()
            and not slurm.launched_by_submitit()
        ):
            print("\nInterrupted. Repeat the command with resume=true to continue.")


def find_state(resume: bool | str, recipe: Mapping[str, Any], folder: Path) -> Path | None:
    """For resume=true the newest state of the same recipe in or beside `folder`.

    A Slurm job that was queued again continues from its own state, whatever `resume` says.
    """
    if slurm.was_requeued():
        own = [place for place in folder.parent.iterdir() if _job_mark(place).exists()]
        if states := [place / STATE for place in own if _holds(place, recipe)]:
            return _newest(states)
    if resume is False:
        if (folder / STATE).exists():
            raise InputError(
                f"{folder} holds an earlier run. Continue it with resume=true, or choose "
                "another hydra.run.dir."
            )
        return None
    places = folder.parent.iterdir() if resume is True else [Path(str(resume))]
    states = [place / STATE for place in places if _holds(place, recipe)]
    if not states:
        raise InputError(
            f"No saved run with these settings in {folder.parent if resume is True else resume}. "
            "Repeat the overrides of the interrupted run, with its curve and simulator unchanged, "
            "or leave out resume."
        )
    return _newest(states)


def _newest(states: list[Path]) -> Path:
    return max(states, key=lambda state: state.stat().st_mtime)


def _job_mark(folder: Path) -> Path:
    return folder / f"slurm-job-{slurm.job_id()}"


def recipe_of(config: Mapping[str, Any], fingerprint: str) -> dict[str, Any]:
    """All that decides the course of training. The fingerprint covers the curve's own values."""
    settings = {key: value for key, value in config.items() if key not in _FREE}
    target = stored_path(config["simulator"]["_target_"])
    settings["simulator"] = {**config["simulator"], "_target_": target}
    return _without_nulls(settings) | {"fingerprint": fingerprint}


def _without_nulls(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A setting that a later release added is null by default, and so changes no recipe."""
    return {
        key: _without_nulls(value) if isinstance(value, Mapping) else value
        for key, value in settings.items()
        if value is not None
    }


def _holds(place: Path, recipe: Mapping[str, Any]) -> bool:
    try:
        saved = _without_nulls(json.loads((place / _RECIPE).read_text()))
        return (place / STATE).is_file() and {
            "fingerprint": recipe["fingerprint"]
        } | saved == recipe
    except (OSError, ValueError):
        return False
