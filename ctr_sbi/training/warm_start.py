"""Starting a network from the weights of a checkpoint."""

from collections.abc import Mapping
from typing import Any

from ctr_sbi.estimators.neural.checkpoint import find_checkpoint, read_checkpoint
from ctr_sbi.estimators.neural.networks.network import Network
from ctr_sbi.estimators.neural.networks.released_moments import released_moments
from ctr_sbi.support.errors import InputError


class Start:
    def __init__(self, checkpoint: str) -> None:
        self.name = checkpoint
        self.weights, metadata = read_checkpoint(find_checkpoint(checkpoint))
        self.settings = metadata["network"]

    def inherited(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Weights mean something only with the features and the moments that they learnt on."""
        if "moments" not in settings or "lines" not in self.settings:
            return {}
        moments = self.settings.get("moments") or released_moments(
            len(self.settings["lines"]), self.settings.get("channels") or ()
        )
        return {"moments": {**settings["moments"], **moments}}

    def give_weights(self, network: Network) -> None:
        own = network.state_dict()
        for name, values in self.weights.items():
            if name not in own or own[name].shape != values.shape:
                raise InputError(
                    f"start_from={self.name} is another kind or size of network: its {name} does "
                    "not fit. Use the settings that it was trained with."
                )
        # Buffers follow from the simulator, and stay as they are.
        learnt = dict(network.named_parameters()).keys() & self.weights.keys()
        network.load_state_dict({name: self.weights[name] for name in learnt}, strict=False)
