"""Starting a network from the weights of a checkpoint."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch

from ctr_sbi.estimators.neural.checkpoint import find_checkpoint, read_checkpoint
from ctr_sbi.estimators.neural.networks.network import Network
from ctr_sbi.estimators.neural.networks.released_moments import released_moments
from ctr_sbi.simulators.physics.line import LINES, Line
from ctr_sbi.support.errors import InputError

# Not every simulator has a use for these parts.
_OPTIONAL = ("regions.", "sign.", "geometries.", "summary.outer_lobes.")
# These mean nothing for other parameters, so they then start afresh.
_OF_PARAMETERS = ("output.", "geometries.output.")


class Start:
    def __init__(self, checkpoint: str) -> None:
        self.name = checkpoint
        self.weights, metadata = read_checkpoint(find_checkpoint(checkpoint))
        self.settings, self.parameters = metadata["network"], tuple(metadata["prior"])

    def inherited(self, settings: Mapping[str, Any], lines: Sequence[Line]) -> dict[str, Any]:
        """Weights mean something only with the features and the moments that they learnt on."""
        if "moments" not in settings or "lines" not in self.settings:
            return {}
        known = list(self.settings["lines"])
        channels = {**(self.settings.get("channels") or {}), **settings["channels"]}
        moments = self.settings.get("moments") or released_moments(
            len(known), channels.keys() - {"b_los_outer"}
        )
        codes = self.settings.get("line_codes") or torch.eye(len(known)).tolist()
        return {
            "moments": {**settings["moments"], **moments},
            "line_codes": [codes[_most_like(line, known)] for line in lines] or codes[:1],
        }

    def give_weights(self, network: Network) -> None:
        # Buffers follow from the simulator, and stay as they are.
        own, buffers = network.state_dict(), dict(network.named_buffers())
        learnt = {name: values for name, values in self.weights.items() if name not in buffers}
        if "moments" in self.settings and self.parameters != network.box.names:
            learnt = {k: x for k, x in learnt.items() if not k.startswith(_OF_PARAMETERS)}
        for name, values in learnt.items():
            if name not in own and name.startswith(_OPTIONAL):
                continue
            if name not in own or own[name].shape != values.shape:
                raise InputError(
                    f"start_from={self.name} is another kind or size of network: its {name} does "
                    "not fit. Use the settings that it was trained with."
                )
        network.load_state_dict(learnt, strict=False)


def _most_like(line: Line, known: Sequence[str]) -> int:
    """The number of the known line whose anisotropy runs most like this one's against mu."""
    if line.name in known:
        return known.index(line.name)
    mu = torch.linspace(0.05, 0.95, 19)

    def likeness(name: str) -> float:
        own, other = (each.curve.anisotropy(mu) for each in (line, Line.named(name)))
        return float(torch.cosine_similarity(own, other, 0))

    return max(range(len(known)), key=lambda n: likeness(known[n]) if known[n] in LINES else -1)
