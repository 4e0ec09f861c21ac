"""From the `kind` in a configuration or a checkpoint to a network."""

from collections.abc import Mapping
from typing import Any

import torch

from ctr_sbi.estimators.neural.networks.each_line import EachLine
from ctr_sbi.estimators.neural.networks.flow_npe import FlowNPE
from ctr_sbi.estimators.neural.networks.grid_npe import GridNPE
from ctr_sbi.estimators.neural.networks.mixture_nle import MixtureNLE
from ctr_sbi.estimators.neural.networks.mixture_npe import MixtureNPE
from ctr_sbi.estimators.neural.networks.network import Network
from ctr_sbi.posterior.parameters.box import Box
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.user_code import import_class

# The names in configs and checkpoints.
_KINDS: dict[str, type[Network]] = {
    "summed": GridNPE,
    "mixture": MixtureNLE,
    "flow": FlowNPE,
    "joint": MixtureNPE,
}


def network_class(kind: object) -> type[Network]:
    """A kind with a dot is a user's class."""
    if "." in str(kind):
        return import_class(str(kind))
    if str(kind) not in _KINDS:
        raise InputError(f"There is no network of the kind {kind!r}. Choose one with network=NAME.")
    return _KINDS[str(kind)]


def build_network(description: Mapping[str, Any], box: Box, seed: int = 0) -> Network:
    """A network with fresh weights. The global random stream is left as it was."""
    options = dict(description)
    make, lines = network_class(options.pop("kind")), options.pop("each_line", None)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        if lines:
            return EachLine({name: make(box, **options) for name in lines}).float()
        return make(box, **options).float()
