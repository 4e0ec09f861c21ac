"""The Lightning module: simulate a batch, take a step."""

from collections.abc import Mapping
from typing import Any

import lightning
import numpy as np
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from pytorch_optimizer import SOAP
from torch import Tensor

from ctr_sbi.networks.network import Network, Step
from ctr_sbi.observing.domain import Domain
from ctr_sbi.simulators import Simulator

_WARM_UP_STEPS = 50


class Diverged(RuntimeError):
    """The loss or its gradient stopped being finite."""


def stream(device: torch.device, *key: int) -> torch.Generator:
    """One stream for each seed, rank and step: none repeats, and a resumed run continues."""
    state = np.random.SeedSequence(key).generate_state(1, np.uint64)
    return torch.Generator(device).manual_seed(int(state[0]))


class Training(lightning.LightningModule):
    def __init__(
        self, network: Network, simulator: Simulator, domain: Domain, recipe: Mapping[str, Any]
    ) -> None:
        super().__init__()
        self.network, self.simulator, self.domain = network.train(), simulator, domain
        self.recipe = dict(recipe)

    def training_step(self, _: int) -> Tensor:
        progress = self.global_step / self.recipe["steps"]
        run = (self.recipe["seed"], self.global_rank)
        step = Step(
            self.simulator,
            self.domain,
            stream(self.device, *run, self.global_step),
            self.recipe["batch_pixels"],
            progress,
            # The last steps run in full precision, which is what inference uses.
            progress < self.recipe["bfloat16_share"] and _has_fast_bfloat16(self.device),
            self.global_step,
            lambda number: stream(self.device, *run, number, 1),
        )
        value = self.network.loss(step)
        self.log("loss", value.detach(), prog_bar=True, batch_size=1)
        return value

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # Gradients are shared by now, so every rank stops together.
        norm = torch.nn.utils.clip_grad_norm_(self.parameters(), self.recipe["gradient_clip"])
        if not norm.isfinite():
            raise Diverged(f"The loss is not finite at step {self.global_step}.")
        rate = optimizer.param_groups[0]["lr"]
        self.log_dict({"gradient_norm": norm, "learning_rate": rate}, batch_size=1)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = SOAP(
            self.parameters(),
            lr=self.recipe["learning_rate"],
            betas=self.network.betas,
            weight_decay=0.0,
            precondition_frequency=self.network.precondition_every,
            max_precondition_dim=300,
        )
        steps = self.recipe["steps"]
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min(1, (step + 1) / _WARM_UP_STEPS) * (1 - step / steps)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def _has_fast_bfloat16(device: torch.device) -> bool:
    """Where the hardware lacks it, bfloat16 is emulated and far slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    # torch has no public way to ask.
    return device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()  # noqa: SLF001
