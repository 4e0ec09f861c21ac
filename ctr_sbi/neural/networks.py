"""The kinds of network, by the names that configurations and checkpoints use."""

from collections.abc import Mapping
from typing import Any

import torch

from ctr_sbi.inference.box import Box
from ctr_sbi.neural.flow import FlowNetwork
from ctr_sbi.neural.mixture import MixtureNetwork
from ctr_sbi.neural.summed import SummedNetwork

Network = SummedNetwork | MixtureNetwork | FlowNetwork
KINDS: dict[str, type[Network]] = {
    "summed": SummedNetwork,
    "mixture": MixtureNetwork,
    "flow": FlowNetwork,
}


def build_network(description: Mapping[str, Any], box: Box, seed: int = 0) -> Network:
    """A network with fresh weights. The global random stream is left as it was."""
    options = dict(description)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return KINDS[options.pop("kind")](box, **options)
