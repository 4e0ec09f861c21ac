"""What the speed is compared with: sbi as it comes, and the paper's literal procedure."""

import contextlib
import sys
import tempfile
from collections.abc import Sequence

import torch
from sbi.inference import NPE, DirectPosterior
from sbi.neural_nets import posterior_nn
from sbi.neural_nets.embedding_nets import FCEmbedding, PermutationInvariantEmbedding
from torch import Tensor

from benchmarks.tables import Run
from ctr_sbi import Slit
from ctr_sbi.simulators import CTR
from ctr_sbi.support.cache import Arrays, cached

MU = torch.linspace(0.1, 0.9, 200)
_STEP, _REACH = 0.0125, 62


def stock_input(slit: Slit) -> Tensor:
    return torch.stack([slit.mu, slit.q, slit.u], 1).float()[None]


def stock_npe(run: Run) -> DirectPosterior:
    """A spline flow on a set embedding, 20,000 slits, 50 epochs. Trained once, then cached."""
    torch.manual_seed(0)
    simulator = CTR()
    theta = simulator.prior.sample((run.count(20_000, 40),))
    x = torch.stack([MU.expand(len(theta), -1), *simulator.simulate(theta, MU, 0.05)], -1)
    embedding = PermutationInvariantEmbedding(FCEmbedding(3, 20), 20, aggregation_fn="mean")
    build = posterior_nn("nsf", embedding_net=embedding, z_score_x="structured")

    def train() -> Arrays:
        # sbi writes its logs into the working folder.
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), torch.enable_grad():
            trainer = NPE(simulator.prior, build, show_progress_bars=False)
            with contextlib.redirect_stdout(sys.stderr):
                trained = trainer.append_simulations(theta, x).train(
                    max_num_epochs=run.count(50, 1)
                )
        return {name: value.numpy() for name, value in trained.state_dict().items()}

    weights = cached("stock-npe", (len(theta), simulator.curve.fingerprint), train)
    network = build(theta, x)
    network.load_state_dict({name: torch.as_tensor(value) for name, value in weights.items()})
    return DirectPosterior(network.eval(), simulator.prior)


def literal_log_likelihoods(slits: Sequence[Slit], theta: Tensor, facets: int) -> Tensor:
    """At one grid node: simulate and histogram at each mu, and convolve. The slits share MU."""
    centres = _STEP * torch.arange(-_REACH, _REACH + 1)
    observed = torch.stack([torch.stack([slit.q, slit.u]) for slit in slits]).float()
    total = torch.zeros(len(slits))
    for pixel, mu in enumerate(MU):
        q, u = (
            (x[0] / _STEP).round().long() + _REACH
            for x in CTR().simulate(theta[None], mu.expand(facets), 0)
        )
        counts = torch.bincount(q * len(centres) + u, minlength=len(centres) ** 2).float()
        distance = (observed[:, :, pixel, None] - centres) / 0.05
        weights = (-0.5 * distance**2).clamp_min(-30).exp()
        total += ((weights[:, 0] @ counts.view(len(centres), -1)) * weights[:, 1]).sum(1).log()
    return total
