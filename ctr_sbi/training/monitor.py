"""The learning curve. The held-out slits judge the network, and never teach it."""

import functools
from collections.abc import Mapping
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor

from ctr_sbi.diagnostics.divergence import divergence
from ctr_sbi.estimators.exact.exact_likelihood import reference_for
from ctr_sbi.estimators.neural.networks.kinds import build_network
from ctr_sbi.estimators.neural.trained import NeuralEstimator
from ctr_sbi.observing.slit import Slit
from ctr_sbi.posterior.parameters.box import MOST_GRID_PARAMETERS
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.training.setup import Setup

_HELD_OUT, _COMPARED, _DRAWS = 200, 50, 199
# Of a stream that neither training nor the report, with its seed of 0, draws from.
_SEED = 1808_02725


class Monitor(lightning.Callback):
    """Every so many steps, the log probability, 90 % coverage and KL on the same fresh slits."""

    def __init__(self, setup: Setup, every: int) -> None:
        self.run, self.every = setup, every
        self.history: list[dict[str, float]] = []

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history}

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        self.history = state_dict["history"]

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        network = self.run.network
        needs_mcmc = network.has_likelihood and len(network.box) > MOST_GRID_PARAMETERS
        if trainer.global_step % self.every or not trainer.is_global_zero or needs_mcmc:
            return
        figures = self._judge()
        self.history.append({"step": trainer.global_step, **figures})
        for logger in trainer.loggers:
            logger.log_metrics(
                {f"held_out/{k}": v for k, v in figures.items()}, trainer.global_step
            )

    def _estimator(self) -> NeuralEstimator:
        """A copy, since an estimator freezes its network."""
        network = build_network(self.run.metadata["network"], self.run.network.box)
        network.load_state_dict(self.run.network.state_dict())
        return NeuralEstimator(network, self.run.metadata, self.run.simulator)

    @functools.cached_property
    def _held_out(self) -> tuple[list[tuple[Tensor, list[Slit]]], list[Posterior]]:
        estimator = self._estimator().for_report()
        pairs = list(estimator.observations(_HELD_OUT, torch.Generator().manual_seed(_SEED)))
        exact = reference_for(estimator.simulator, estimator.prior)
        return pairs, [
            exact.infer_jointly(slits) for _, slits in pairs[:_COMPARED]
        ] if exact else []

    def _judge(self) -> dict[str, float]:
        (pairs, references), estimator = self._held_out, self._estimator()
        posteriors = [estimator.infer_jointly(slits) for _, slits in pairs]
        generator, log_probs, ranks = torch.Generator().manual_seed(0), [], []
        for posterior, (truth, _) in zip(posteriors, pairs, strict=True):
            log_probs.append(float(posterior.log_prob(truth)))
            ranks.append((posterior.sample(_DRAWS, generator) < truth).sum(0).tolist())
        # 180 of the 200 equally likely ranks.
        held = np.abs(np.array(ranks) - _DRAWS / 2) < 90
        figures = {"log_prob": float(np.mean(log_probs)), "coverage_90": float(held.mean())}
        kl = [divergence(*pair).kl for pair in zip(references, posteriors, strict=False)]
        return figures | ({"kl": float(np.mean(kl))} if kl else {})
