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


def network_class(kind: object) -> type[Network]:
    """`name` is NameNetwork in this folder's name.py. A kind with a dot is a user's class."""
    name = str(kind)
    if "." in name:
        return import_class(name)
    if name in (module.name for module in pkgutil.iter_modules(networks.__path__)):
        module = importlib.import_module(f"ctr_sbi.networks.{name}")
        if found := getattr(module, f"{name.title()}Network", None):
            return found
    raise InputError(f"There is no network of the kind {kind!r}. Choose one with network=NAME.")


def build_network(description: Mapping[str, Any], box: Box, seed: int = 0) -> Network:
    """A network with fresh weights. The global random stream is left as it was."""
    options = dict(description)
    make = network_class(options.pop("kind"))
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return make(box, **options).float()
