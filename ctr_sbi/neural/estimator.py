"""A trained network as an estimator."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ctr_sbi.errors import InputError
from ctr_sbi.inference.box import Box
from ctr_sbi.inference.density import Density
from ctr_sbi.inference.domain import Domain
from ctr_sbi.inference.estimator import Estimator
from ctr_sbi.inference.prior import PriorChoice, choose_prior
from ctr_sbi.inference.surface import Surface
from ctr_sbi.neural import provenance
from ctr_sbi.neural.checkpoint import find_checkpoint, read_checkpoint
from ctr_sbi.neural.crowding import crowding
from ctr_sbi.neural.flow import FlowNetwork
from ctr_sbi.neural.mixture import MixtureNetwork
from ctr_sbi.neural.networks import Network, build_network
from ctr_sbi.simulators import CTR, Simulator
from ctr_sbi.slit import Slit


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
        if prior is not None and isinstance(network, FlowNetwork):
            raise InputError("A flow has its prior built in. Train it again for another prior.")
        self.name, self.metadata, self.simulator = str(metadata["name"]), dict(metadata), simulator
        self._network = network.eval().requires_grad_(False)
        self._domain = Domain(**metadata["domain"])
        self._prior = choose_prior(prior, network.box, network.box)
        self._doubts = doubts or []

    def _surface(self, slit: Slit) -> Surface:
        if isinstance(self._network, FlowNetwork):
            raise InputError(f"{self.name} is a flow: it has no likelihood for MCMC to sample.")
        return self._network.surface(slit)

    def _density(self, slit: Slit, mcmc: bool) -> Density:
        if isinstance(self._network, FlowNetwork) and not mcmc:
            return self._network.density(slit)
        return super()._density(slit, mcmc)

    def _cost(self) -> str:
        return super()._cost() if isinstance(self._network, MixtureNetwork) else "cheap"

    def _cautions(self, slit: Slit, density: Density) -> list[str]:
        has_exact, cautions = type(self.simulator) is CTR, []
        if excesses := self._domain.excesses(slit):
            remedy = (
                "Use --method exact."
                if has_exact
                else "Train on a wider domain (--method exact knows only independent CTR pixels)."
            )
            cautions.append(
                f"This slit is outside the range on which {self.name} was validated: "
                f"{'; '.join(excesses)}. {remedy}"
            )
        if has_exact and (crowded := crowding(slit.mu, self._domain.mu)):
            cautions.append(
                f"{crowded}. The errors of {self.name} add up there, and its intervals may miss "
                "the truth. Use --method exact."
            )
        return cautions + self._doubts


def load(
    checkpoint: str | Path = "clasp", *, prior: PriorChoice = None, trust_simulator: bool = False
) -> NeuralEstimator:
    """Load a trained estimator.

    Args:
        checkpoint: A shipped name (clasp, clasp-nle, clasp-psf) or a path.
        prior: Another prior within the trained one, as for `ExactLikelihood`. Not for flows.
        trust_simulator: Import and run the user's simulator that the checkpoint names. Only the
            fit check and `diagnose` need it.
    """
    path = find_checkpoint(checkpoint)
    weights, metadata = read_checkpoint(path)
    try:
        network = build_network(metadata["network"], Box(metadata["prior"]))
        network.load_state_dict(weights)
        simulator, doubts = provenance.restore(metadata["simulator"], trusted=trust_simulator)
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
