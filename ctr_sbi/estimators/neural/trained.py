"""A trained network as an estimator."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ctr_sbi.estimators.admission import refuse_line
from ctr_sbi.estimators.differences import RegionFields
from ctr_sbi.estimators.exact.exact_likelihood import (
    ExactLikelihood,
    for_the_coarse_table,
    reference_for,
)
from ctr_sbi.estimators.inference import for_sign
from ctr_sbi.estimators.interface import Estimator, first_line
from ctr_sbi.estimators.neural import provenance
from ctr_sbi.estimators.neural.checkpoint import find_checkpoint, read_checkpoint
from ctr_sbi.estimators.neural.crowding import crowding
from ctr_sbi.estimators.neural.networks.kinds import build_network
from ctr_sbi.estimators.neural.networks.mixture_npe import ANY_LINE
from ctr_sbi.estimators.neural.networks.network import Network
from ctr_sbi.injection.campaigns import draw_length, simulate_groups
from ctr_sbi.injection.setups import distinct_lines
from ctr_sbi.observing.domain import Domain
from ctr_sbi.observing.slit import Slit, turned
from ctr_sbi.posterior.basis import ANY, BOTH, ZEEMAN
from ctr_sbi.posterior.densities.density import Density, GridDensity
from ctr_sbi.posterior.densities.reweighted import ReweightedDensity
from ctr_sbi.posterior.densities.surface import Surface
from ctr_sbi.posterior.parameters.box import Box
from ctr_sbi.posterior.parameters.prior import PriorChoice, choose_prior
from ctr_sbi.preprocess.binning import Preprocessed, into_range
from ctr_sbi.simulators import Line, Simulator
from ctr_sbi.simulators.draws import log_uniform, uniform
from ctr_sbi.simulators.protocol import traits_of
from ctr_sbi.support import advice
from ctr_sbi.support.environment import single_precision
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.findings import CAUTION, GRAVE, Finding

# In a report: the share of observations with several slits, and how many have one instrument.
_SEVERAL, _OBSERVATIONS_A_CALL = 0.3, 4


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
        file: str | None = None,
    ) -> None:
        self._file = file
        self.name, self.metadata, self.simulator = str(metadata["name"]), dict(metadata), simulator
        self._network = network.eval().requires_grad_(False)
        self.domain = Domain(**metadata["domain"])
        self.prior = choose_prior(prior, network.box, network.box, first_line(simulator))
        self._reweights = prior is not None and not network.has_likelihood
        self.channels = network.channels
        self.cheap, self.most_slits = network.cheap, network.most_slits
        self.batched, self.doubts = network.batched, doubts or []
        self.gives_regions, self.knows_geometries = network.gives_regions, network.knows_geometries

    def with_prior(self, prior: PriorChoice) -> "NeuralEstimator":
        parts = (self._network, self.metadata, self.simulator)
        other = NeuralEstimator(*parts, prior, [*self.doubts], self._file)
        other.basis = self.basis
        return other

    def resting_on(self, geometry: str = ANY, signals: str = BOTH) -> Self:
        other = super().resting_on(geometry, signals)
        vars(other)["_network"] = self._network.stating(geometry)
        return other

    def surface(self, slit: Slit) -> Surface:
        return self._network.surface(slit)

    def density(self, slit: Slit, mcmc: bool) -> Density:
        if self._network.has_likelihood or mcmc:
            return super().density(slit, mcmc)
        return self._under_prior(self._network.density(slit))

    def densities(self, slits: Sequence[Slit]) -> Sequence[Density]:
        return list(map(self._under_prior, self._network.densities(slits, self.prior)))

    def joint_density(self, slits: Sequence[Slit]) -> Density:
        return self._under_prior(self._network.joint_density(slits))

    @single_precision
    @torch.no_grad()
    def region_fields(
        self, slits: Sequence[Slit], masks: Sequence[np.ndarray], sets: np.ndarray
    ) -> RegionFields:
        return RegionFields(*self._network.region_fields(slits, masks, sets))

    def _under_prior(self, density: Density) -> Density:
        return ReweightedDensity(density, self.prior) if self._reweights else density

    def fitted(self, slits: Sequence[Slit]) -> Preprocessed:
        if self.most_slits == 1 or self.domain.psf_pixels is None:
            return super().fitted(slits)
        return into_range(slits, self.domain, self.most_slits, self.channels)

    def model_for(self, line: Line) -> Simulator | None:
        # The lines that the network has seen, which also holds where the simulator is not loaded.
        settings = self.metadata["network"]
        trained = [*settings.get("lines", ()), *settings.get("each_line", ())]
        if not trained and (lines := distinct_lines(self.simulator)):
            trained = [lines[0].name]
        if trained and ANY_LINE not in trained and line.name not in trained:
            known = traits_of(self.simulator).lines
            own = [x for x in known if x.name in trained] or trained
            refuse_line(self.label, line, own, correlated=self.domain.correlated)
        return super().model_for(line)

    def observations(
        self, count: int, generator: torch.Generator
    ) -> Iterator[tuple[Tensor, list[Slit]]]:
        if self.basis.signals == ZEEMAN:
            raise InputError("A report also tests slits without V. Load it without signals=.")
        if self.most_slits == 1:
            return super().observations(count, generator)
        return self._campaigns(count, generator)

    def _campaigns(
        self, count: int, generator: torch.Generator
    ) -> Iterator[tuple[Tensor, list[Slit]]]:
        """Observations of one slit or several, each with the true theta of its first."""
        assert self.simulator is not None
        lines = traits_of(self.simulator).lines
        for start in range(0, count, _OBSERVATIONS_A_CALL):
            several = float(uniform(generator)) < _SEVERAL
            size = (
                int(log_uniform(generator, within=(2, self.most_slits + 0.999))) if several else 1
            )
            theta = self.prior.sample(min(_OBSERVATIONS_A_CALL, count - start) * size, generator)
            pixels = draw_length(self.domain, generator)
            theta, batch = simulate_groups(
                self.simulator, theta, size, self.domain, pixels, generator, self.basis.geometry
            )
            for first in range(0, len(theta), size):
                yield theta[first], [batch.slit(first + n, lines) for n in range(size)]

    @functools.cached_property
    def _exact(self) -> ExactLikelihood | None:
        return reference_for(self.simulator, self.prior)

    def sign_evidence(self, slit: Slit, density: Density) -> float | None:
        # A posterior network knows the likelihood only up to a factor that depends on the slit.
        if self._exact is None:
            return density.sign_evidence
        used = for_the_coarse_table(for_sign(self, slit), self._exact.model_for(slit.line).curve)
        if not self.batched:
            return self._exact.sign_evidence(used, density)
        slits, known = [turned(used), used], used is slit and isinstance(density, GridDensity)
        with torch.no_grad():
            found: list[Any] = [*self.densities(slits[: 2 - known]), density]
        opposite, own = map(self._exact.log_evidence_near, slits, found)
        return opposite - own

    def cautions(self, slit: Slit, density: Density) -> list[str]:
        has_exact, cautions = traits_of(self.simulator).exact_likelihood, list[str]()
        if excesses := self.domain.excesses(slit):
            remedy = (
                "Use --method exact."
                if has_exact
                else "Train on a wider domain (--method exact knows only independent CTR pixels)."
            )
            cautions.append(
                Finding(
                    "out-of-range",
                    GRAVE,
                    f"This slit is outside the range on which {self.label} was validated: "
                    f"{'; '.join(excesses)}. {remedy}",
                )
            )
        if has_exact and (crowded := crowding(slit, self.domain.mu)):
            cautions.append(
                Finding(
                    "crowded",
                    CAUTION,
                    f"{crowded}. The errors of {self.label} add up there, and its intervals may "
                    "miss the truth. Use --method exact.",
                )
            )
        return [*cautions, *self.doubts]


@single_precision
def load(
    checkpoint: str | Path = advice.FOR_INDEPENDENT_PIXELS,
    *,
    prior: PriorChoice = None,
    trust_simulator: bool = False,
    device: str | torch.device = "cpu",
    geometry: str = "any",
    signals: str = "both",
) -> NeuralEstimator:
    """Load a trained estimator.

    Args:
        checkpoint: A shipped name (clasp, clasp-nle, clasp-psf, real-slit) or a path.
        prior: Another prior within the trained one, as for `ExactLikelihood`. A network
            without a likelihood reweights its draws, and warns when few remain.
        trust_simulator: Import and run the user's code that the checkpoint names. The fit check
            and `diagnose` need a user's simulator, and every posterior a user's network.
        device: Where the network runs, such as "cuda". Slits and results stay on the CPU.
        geometry: Of the field, if you know it: "patchy", "ordered" or "tangled". With "any" each
            counts by its probability.
        signals: "zeeman" for V alone, "hanle" for Q and U alone, or "both".

    Returns:
        An `Estimator`, whose `metadata` is the checkpoint's record.

    Raises:
        InputError: If the checkpoint is missing, damaged or too new, the prior too wide, or the
            device not there; or if it knows no such geometry or signals.

    >>> load("clasp").parameter_names
    ('a', 'b')
    """
    path = find_checkpoint(checkpoint)
    weights, metadata = read_checkpoint(path)
    file = path.stem if str(checkpoint) == path.stem else path.name
    try:
        if "." in metadata["network"]["kind"] and not trust_simulator:
            raise InputError(
                f"{path} runs a user's network. If you trust it, add --trust-simulator."
            )
        network = build_network(metadata["network"], Box(metadata["prior"]))
        network.load_state_dict(weights)
        network.to(_available(device))
        simulator, doubts = provenance.restore(metadata, path.parent, trusted=trust_simulator)
        if not metadata["passed"]:
            outcome = "was never diagnosed" if metadata["passed"] is None else "failed its report"
            severity = CAUTION if metadata["passed"] is None else GRAVE
            doubts.append(
                Finding(
                    "not-validated",
                    severity,
                    f"The checkpoint {file} {outcome}, so its posteriors may be wrong. "
                    "See `ctr-sbi diagnose`.",
                )
            )
        estimator = NeuralEstimator(network, metadata, simulator, prior, doubts, file)
        return estimator.resting_on(geometry, signals)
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
