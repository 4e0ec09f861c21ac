"""Hydra's command line in front of a training run."""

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

from ctr_sbi.errors import InputError


def launch(arguments: Sequence[str]) -> None:
    """Train with Hydra overrides and flags, as typed after the command."""
    typed = sys.argv

    @hydra.main(config_path="pkg://ctr_sbi.conf", config_name="train", version_base="1.3")
    def run(config: DictConfig) -> None:
        settings = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
        _check_names(settings)
        if HydraConfig.get().mode == RunMode.MULTIRUN and settings["trainer"].get("devices") != 1:
            raise InputError(
                "--multirun needs trainer.devices=1: each rank would repeat the sweep."
            )
        from ctr_sbi.training.run import train

        # Lightning starts the other ranks by repeating the command as it was typed.
        sys.argv = typed
        train(settings, Path(HydraConfig.get().runtime.output_dir))

    # Without this Hydra prints errors itself and exits with status 1.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    sys.argv = [typed[0], *arguments]
    try:
        run()
    except (HydraException, OmegaConfBaseException) as error:
        cause = " ".join(str(error).split("Config search path")[0].split())
        raise InputError(f"Bad override: {cause} (--help lists the settings.)") from None
    finally:
        sys.argv = typed


def _check_names(settings: dict[str, Any]) -> None:
    """Hydra lets +name=value add any key, so a misspelt one would be ignored in silence."""
    defaults = yaml.safe_load((resources.files("ctr_sbi.conf") / "train.yaml").read_text("utf-8"))
    known = defaults.keys() - {"defaults", "hydra"} | {"network"}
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
