"""Hydra's command line in front of a training run."""

import contextlib
import logging
import os
import sys
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any, cast

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ctr_sbi.support.errors import InputError
from ctr_sbi.training.overrides import for_hydra

# For conf/launcher/slurm.yaml.
OmegaConf.register_new_resolver("for_each_rank", lambda x, ranks: x * ranks, replace=True)


def launch(arguments: Sequence[str]) -> None:
    """Train with Hydra overrides and flags, as typed after the command."""
    typed, destinations = sys.argv, set[str]()

    @hydra.main(config_path="pkg://ctr_sbi.conf", config_name="train", version_base="1.3")
    def run(config: DictConfig) -> None:
        settings = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
        _check_names(settings)
        if HydraConfig.get().mode == RunMode.MULTIRUN:
            _check_sweep(settings, destinations)
        from ctr_sbi.training.run import train

        # Lightning starts the other ranks by repeating the command as it was typed.
        sys.argv = typed
        # Paths and modules are meant from where the command was typed, also with hydra.job.chdir.
        with contextlib.chdir(HydraConfig.get().runtime.cwd):
            train(settings, Path(HydraConfig.get().runtime.output_dir))

    # Without this Hydra prints errors itself and exits with status 1.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    sys.argv = [typed[0], *for_hydra(arguments)]
    root = logging.getLogger()
    handlers, level = root.handlers[:], root.level
    try:
        run()
    except (HydraException, OmegaConfBaseException) as error:
        cause = " ".join(str(error).split("Config search path")[0].split())
        raise InputError(f"Bad override: {cause} (--help lists the settings.)") from None
    finally:
        # Hydra sends every library's log to standard output, where it would spoil a later --json.
        sys.argv, root.handlers = typed, handlers
        root.setLevel(level)


def _check_sweep(settings: dict[str, Any], destinations: set[str]) -> None:
    if settings["trainer"].get("devices") != 1 and os.environ.get("SUBMITIT_EXECUTOR") != "slurm":
        raise InputError("--multirun needs trainer.devices=1: each rank would repeat the sweep.")
    if settings["out"] in destinations:
        raise InputError(
            f"Two runs of this sweep would write {settings['out']}. Leave out= out, or tell them "
            "apart, as in 'out=net-${seed}.safetensors'."
        )
    destinations.update(filter(None, [settings["out"]]))


def _check_names(settings: dict[str, Any]) -> None:
    """Hydra lets +name=value add any key, so a misspelt one would be ignored in silence."""
    defaults = yaml.safe_load((resources.files("ctr_sbi.conf") / "train.yaml").read_text("utf-8"))
    known = defaults.keys() - {"defaults", "hydra"} | {"network", "logger"}
    odd = known ^ settings.keys()
    for group in ("simulator", "domain", "network", "trainer"):
        if not isinstance(settings.get(group), dict):
            odd.add(group)
    if not odd:
        odd = {f"domain.{key}" for key in defaults["domain"].keys() ^ settings["domain"].keys()}
    if odd:
        raise InputError(
            f"Bad override: {', '.join(sorted(odd))} cannot be added, removed or replaced by a "
            "plain value. See the settings with --help."
        )
