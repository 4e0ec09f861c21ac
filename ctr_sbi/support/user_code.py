"""Importing a class that a user names."""

import importlib
import sys
from pathlib import Path
from typing import Any

from ctr_sbi.support.errors import InputError

# Class paths in released checkpoints and configs, and where those classes are now.
_NETWORKS = "ctr_sbi.estimators.neural.networks"
_MOVED = {
    "ctr_sbi.maps.cuts.MapCuts": "ctr_sbi.injection.map_cuts.MapCuts",
    "ctr_sbi.estimators.maps.cuts.MapCuts": "ctr_sbi.injection.map_cuts.MapCuts",
    "ctr_sbi.networks.summed.SummedNetwork": f"{_NETWORKS}.grid_npe.GridNPE",
    "ctr_sbi.networks.mixture.MixtureNetwork": f"{_NETWORKS}.mixture_nle.MixtureNLE",
    "ctr_sbi.networks.flow.FlowNetwork": f"{_NETWORKS}.flow_npe.FlowNPE",
    "ctr_sbi.networks.joint.JointNetwork": f"{_NETWORKS}.mixture_npe.MixtureNPE",
}


def stored_path(target: str) -> str:
    """The path under which checkpoints and saved runs know a class, wherever it is now."""
    place = _MOVED.get(target, target)
    return next((stored for stored, now in _MOVED.items() if now == place), target)


def import_class(target: str) -> Any:
    """The class of module.Class. This runs the module's code."""
    module, _, name = _MOVED.get(target, target).rpartition(".")
    # Last on the path, so that the user's folder cannot shadow a library.
    if not module.startswith("ctr_sbi.") and str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError, SyntaxError) as error:
        raise InputError(
            f"{error}. Name it as module.Class, and run from the folder that holds the module."
        ) from None
