"""From the `kind` in a configuration or a checkpoint to a network."""

import importlib
import pkgutil
from collections.abc import Mapping
from typing import Any

import torch

from ctr_sbi import networks
from ctr_sbi.errors import InputError
from ctr_sbi.networks.network import Network
from ctr_sbi.parameters.box import Box
from ctr_sbi.user_code import import_class


def build_network(description: Mapping[str, Any], box: Box, seed: int = 0) -> Network:
    """A network with fresh weights. The global random stream is left as it was.

    The kind `name` is the class NameNetwork in this folder's name.py, and a kind with a dot is a
    user's module.Class.
    """
    options = dict(description)
    kind, make = str(options.pop("kind", None)), None
    if "." in kind:
        make = import_class(kind)
    elif kind in (module.name for module in pkgutil.iter_modules(networks.__path__)):
        make = getattr(
            importlib.import_module(f"ctr_sbi.networks.{kind}"), f"{kind.title()}Network", None
        )
    if make is None:
        raise InputError(f"There is no network of the kind {kind!r}. Choose one with network=NAME.")
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return make(box, **options)
