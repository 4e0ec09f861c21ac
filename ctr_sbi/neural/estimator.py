"""A trained network as an estimator."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ctr_sbi.densities.density import Density, GridDensity
from ctr_sbi.densities.surface import Surface
from ctr_sbi.environment import single_precision
from ctr_sbi.errors import InputError
from ctr_sbi.exact.estimator import ExactLikelihood, for_the_coarse_table, reference_for
from ctr_sbi.inference.estimator import Estimator
from ctr_sbi.networks.kinds import build_network
from ctr_sbi.networks.network import Network
from ctr_sbi.neural import provenance
from ctr_sbi.neural.checkpoint import find_checkpoint, read_checkpoint
from ctr_sbi.neural.crowding import crowding
from ctr_sbi.observing.campaigns import simulated_campaigns
from ctr_sbi.observing.domain import Domain
from ctr_sbi.parameters.box import Box
from ctr_sbi.parameters.prior import PriorChoice, choose_prior
from ctr_sbi.simulators import Simulator
from ctr_sbi.simulators.protocol import traits_of
from ctr_sbi.slit import Slit, turned


class NeuralEstimator(Estimator):
    """What `load` returns.

    Attributes:
        metadata: The checkpoint's record of how it was made and validated.
    """

    method = "neural"

    def __init__(
        self,
        network: Network,
        metadata: Mapping[str, Any],
        simulator: Simulator | None,
        prior: PriorChoice = None,
        doubts: list[str] | None = None,
    ) -> None:
        if prior is not None and not network.has_likelihood:
            raise InputError("This network has its prior built in. Train it again for another.")
        self.name, self.metadata, self.simulator = str(metadata["name"]), dict(metadata), simulator
        self._network = network.eval().requires_grad_(False)
        self.domain = Domain(**metadata["domain"])
        self.prior = choose_prior(prior, network.box, network.box)
        self.cheap, self.most_slits = network.cheap, network.most_slits
        self.batched, self._doubts = network.batched, doubts or []

    def surface(self, slit: Slit) -> Surface:
        return self._network.surface(slit)

    def density(self, slit: Slit, mcmc: bool) -> Density:
        if self._network.has_likelihood or mcmc:
            return super().density(slit, mcmc)
        return self._network.density(slit)

    def densities(self, slits: Sequence[Slit]) -> Sequence[Density]:
        return self._network.densities(slits, self.prior)

    def joint_density(self, slits: Sequence[Slit]) -> Density:
        return self._network.joint_density(slits)

    def observations(
        self, count: int, generator: torch.Generator
    ) -> Iterator[tuple[Tensor, list[Slit]]]:
        if self.most_slits == 1:
            return super().observations(count, generator)
        return simulated_campaigns(self.simulator, self.prior.box, self.domain, count, generator)

    def shown(self) -> tuple[str, list[list[str]], list[str]]:
        title, rows, warnings = super().shown()
        return title, rows, warnings + self._doubts

    @functools.cached_property
    def _exact(self) -> ExactLikelihood | None:
        return reference_for(self.simulator, self.prior)

    def sign_evidence(self, slit: Slit, density: Density) -> float | None:
        # A posterior network knows the likelihood only up to a factor that depends on the slit.
        if self._exact is None:
            return None
        used = for_the_coarse_table(self._for_sign(slit), self._exact.model_for(slit.line).curve)
        if not self.batched:
            return self._exact.sign_evidence(used, density)
        slits, known = [turned(used), used], used is slit and isinstance(density, GridDensity)
        with torch.no_grad():
            found: list[Any] = [*self.densities(slits[: 2 - known]), density]
        opposite, own = map(self._exact.log_evidence_near, slits, found)
        return opposite - own

    def cautions(self, slit: Slit, density: Density) -> list[str]:
        has_exact, cautions = traits_of(self.simulator).exact_likelihood, []
        if excesses := self.domain.excesses(slit):
            remedy = (
                "Use --method exact."
                if has_exact
                else "Train on a wider domain (--method exact knows only independent CTR pixels)."
            )
            cautions.append(
                f"This slit is outside the range on which {self.name} was validated: "
                f"{'; '.join(excesses)}. {remedy}"
            )
        if has_exact and (crowded := crowding(slit, self.domain.mu)):
            cautions.append(
                f"{crowded}. The errors of {self.name} add up there, and its intervals may miss "
                "the truth. Use --method exact."
            )
        return cautions + self._doubts


@single_precision
def load(
    checkpoint: str | Path = "clasp",
    *,
    prior: PriorChoice = None,
    trust_simulator: bool = False,
    device: str | torch.device = "cpu",
) -> NeuralEstimator:
    """Load a trained estimator.

    Args:
        checkpoint: A shipped name (clasp, clasp-nle, clasp-psf, real-slit) or a path.
        prior: Another prior within the trained one, as for `ExactLikelihood`. Not for flows.
        trust_simulator: Import and run the user's code that the checkpoint names. The fit check
            and `diagnose` need a user's simulator, and every posterior a user's network.
        device: Where the network runs, such as "cuda". Slits and results stay on the CPU.

    Returns:
        An `Estimator`, whose `metadata` is the checkpoint's record.

    Raises:
        InputError: If the checkpoint is missing, damaged or too new, the prior too wide, or the
            device not there.

    >>> load("clasp").parameter_names
    ('a', 'b')
    """
    path = find_checkpoint(checkpoint)
    weights, metadata = read_checkpoint(path)
    try:
        if "." in metadata["network"]["kind"] and not trust_simulator:
            raise InputError(
                f"{path} runs a user's network. If you trust it, add --trust-simulator."
            )
        network = build_network(metadata["network"], Box(metadata["prior"]))
        network.load_state_dict(weights)
        network.to(_available(device))
        simulator, doubts = provenance.restore(
            metadata["simulator"], path.parent, trusted=trust_simulator
        )
        if not metadata["passed"]:
            outcome = "was never diagnosed" if metadata["passed"] is None else "failed its report"
            doubts.append(
                f"The checkpoint {metadata['name']} {outcome}, so its posteriors may be wrong. "
                "See `ctr-sbi diagnose`."
            )
        return NeuralEstimator(network, metadata, simulator, prior, doubts)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise InputError(
            f"The metadata of {path} does not describe its weights ({error!r:.200}). "
            "Copy it again, or train a new one."
        ) from None


def _available(device: str | torch.device) -> torch.device:
    try:
        return torch.ones(1, device=device).device
    # torch asserts where it was built without CUDA.
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(
            f"The device {device!r} cannot be used ({reason:.120}). Try cpu."
        ) from None
