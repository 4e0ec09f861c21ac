"""The Lightning module: take a step with SOAP (Vyas et al. 2024, arXiv:2409.11321)."""

from collections.abc import Mapping
from typing import Any

import lightning
import numpy as np
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from pytorch_optimizer import SOAP
from torch import Tensor

from ctr_sbi.estimators.neural.networks.network import Network, Step
from ctr_sbi.observing.domain import Domain
from ctr_sbi.simulators import Simulator
from ctr_sbi.support.second_core import usable_cores
from ctr_sbi.training.batches.stream import Batches, BatchesAhead

_WARM_UP_STEPS = 50
# The polish takes at most this share of the steps.
_MOST_POLISH = 0.1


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
        polish = min(recipe.get("polish_steps") or 0, int(_MOST_POLISH * recipe["steps"]))
        self._polish_from = recipe["steps"] - polish
        self._batches = Batches()
        self._ahead: BatchesAhead | None = None

    def on_train_batch_start(self, *_: Any) -> None:
        if self.global_step == self._polish_from:
            # A network may weigh its loss anew, so the optimizer forgets the old gradients.
            (optimizer,) = self.trainer.optimizers
            optimizer.state.clear()
            optimizer.param_groups[0]["step"] = 0

    def on_train_start(self) -> None:
        wanted = self.recipe.get("simulate_ahead")
        if wanted is None:
            ranks = self.trainer.num_devices
            wanted = usable_cores() >= ranks * (self.recipe["threads"] + 1)
        if wanted and self.device.type == "cpu" and self._batches.serves(self.network):
            self._ahead = BatchesAhead(
                self.network,
                lambda n: self._batches(self.network, self._step_at(n)),
                self.recipe["steps"],
            )

    def stop_simulating(self) -> None:
        if self._ahead is not None:
            self._ahead.close()

    def _step_at(self, number: int) -> Step:
        progress, run = min(number / self._polish_from, 1), (self.recipe["seed"], self.global_rank)
        return Step(
            self.simulator,
            self.domain,
            stream(self.device, *run, number),
            self.recipe["batch_pixels"],
            progress,
            # The last steps run in full precision, which is what inference uses.
            progress < self.recipe["bfloat16_share"] and _has_fast_bfloat16(self.device),
            number,
            lambda side: stream(self.device, *run, side, 1),
            self._ahead or self._batches,
        )

    def training_step(self, _: int) -> Tensor:
        value = self.network.loss(self._step_at(self.global_step))
        if self._is_logged:
            self.log("loss", value.detach(), prog_bar=True, batch_size=1)
        if self.trainer.world_size > 1:
            # Ranks wait for the gradient of every weight, and a polish may leave some out.
            value = value + 0 * sum(weights.sum() for weights in self.parameters())
        return value

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # Gradients are shared by now, so every rank stops together.
        norm = torch.nn.utils.clip_grad_norm_(self.parameters(), self.recipe["gradient_clip"])
        if not norm.isfinite():
            raise Diverged(f"The loss is not finite at step {self.global_step}.")
        if self._is_logged:
            rate = optimizer.param_groups[0]["lr"]
            self.log_dict({"gradient_norm": norm, "learning_rate": rate}, batch_size=1)

    @property
    def _is_logged(self) -> bool:
        """Lightning spends milliseconds on each value, even on the steps that it then drops."""
        # 0 turns the loggers off, but the progress bar still shows the loss.
        every = self.trainer.log_every_n_steps or 1  # type: ignore[attr-defined]
        return (self.global_step + 1) % every == 0

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = SOAP(
            self.parameters(),
            lr=self.recipe["learning_rate"],
            betas=self.network.betas,
            weight_decay=0.0,
            precondition_frequency=self.network.precondition_every,
            max_precondition_dim=300,
        )
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, self._rate)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _rate(self, step: int) -> float:
        """A share of the learning rate. It rises and falls to zero, and again in the polish."""
        start, stop, peak = 0, self._polish_from, 1.0
        if stop <= step < self.recipe["steps"]:
            start, stop, peak = stop, self.recipe["steps"], self.network.polish_rate
        rise = min(1, (step - start + 1) / _WARM_UP_STEPS)
        return peak * rise * max(1 - (step - start) / (stop - start), 0)


def _has_fast_bfloat16(device: torch.device) -> bool:
    """Where the hardware lacks it, bfloat16 is emulated and far slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    # torch has no public way to ask.
    return device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()  # noqa: SLF001
