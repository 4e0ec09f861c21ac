"""Lightning's Trainer from the `trainer` settings. Each of them works, or is refused here."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import hydra
import lightning
from hydra.errors import InstantiationException
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.callbacks import Timer, TQDMProgressBar
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ctr_sbi.support.errors import InputError
from ctr_sbi.training.slurm import cluster_environment

# The values that leave training as it is meant, and what to use for the rest.
_RESTRICTED: dict[str, tuple[tuple[object, ...], str]] = {
    "accumulate_grad_batches": ((1,), "it would repeat the same draws. Raise batch_pixels"),
    "precision": ((None, 32, "32", "32-true"), "the losses choose their own. See bfloat16_share"),
    "gradient_clip_val": ((None,), "use gradient_clip"),
    "accelerator": (("cpu", "gpu", "cuda", "auto"), "training needs float64. Use cpu or cuda"),
}


class _ThisRunsTimer(Timer):
    """Lightning's own counts the time of earlier runs, and would stop a resumed one at once."""

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        pass


def make_trainer(
    config: Mapping[str, Any], folder: Path, callbacks: list[lightning.Callback]
) -> lightning.Trainer:
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    options = {
        "max_steps": config["steps"],
        "max_epochs": -1,
        "log_every_n_steps": min(50, config["steps"]),
        "enable_checkpointing": False,
        "enable_model_summary": False,
        "use_distributed_sampler": False,
        "default_root_dir": folder,
        **config["trainer"],
    }
    for key, (allowed, advice) in _RESTRICTED.items():
        if key in options and options[key] not in allowed:
            raise InputError(f"trainer.{key}={options[key]} is not supported: {advice}.")
    if options.get("accelerator", "auto") in ("gpu", "auto") and MPSAccelerator.is_available():
        # Lightning would take Apple's GPU, which lacks the float64 that training needs.
        if options.get("accelerator") == "gpu":
            raise InputError(
                "trainer.accelerator=gpu is Apple's here, which has no float64. Use cpu."
            )
        print("Training on the CPU: Apple's GPU has no float64.")
        options["accelerator"] = "cpu"
    if type(options["max_steps"]) is not int or not 0 < options["max_steps"] <= config["steps"]:
        raise InputError("trainer.max_steps only stops a run early. Set its length with steps=N.")
    if options.get("enable_progress_bar", not options.get("barebones")):
        callbacks.append(TQDMProgressBar(refresh_rate=20))
    if cluster := cluster_environment(options.get("devices"), options.get("num_nodes", 1)):
        options.setdefault("plugins", [cluster])
    try:
        if (limit := options.pop("max_time", None)) is not None:
            callbacks.append(_ThisRunsTimer(limit, verbose=False))
        if "logger" not in options:
            made = (
                hydra.utils.instantiate(each, _partial_=True) for each in config["logger"].values()
            )
            options["logger"] = [make(save_dir=str(folder)) for make in made] or False
        return lightning.Trainer(callbacks=callbacks, **options)
    except (
        MisconfigurationException,
        InstantiationException,
        ImportError,
        TypeError,
        ValueError,
    ) as error:
        raise InputError(f"Bad trainer or logger setting: {' '.join(str(error).split())}") from None
