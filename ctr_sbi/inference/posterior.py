"""The result of every method."""

import copy
import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ctr_sbi.errors import InputError
from ctr_sbi.inference.density import Density
from ctr_sbi.inference.fit import Fit, check_fit
from ctr_sbi.inference.model import is_built_in, line_of
from ctr_sbi.inference.prior import Prior
from ctr_sbi.inference.summary import Summary, summarize
from ctr_sbi.simulators import Simulator
from ctr_sbi.slit import Slit


class Posterior:
    """A normalized density over the parameters, given one slit. Estimators make it.

    Attributes:
        parameter_names: The columns of theta; a and b come first in the CTR models.
        slit: The observation.
        line: The line and atmosphere of the model; None for a model that names none.
        method: neural, exact, factorized, refined or model-grid.
        details: The figures of a sampler, under "refine" or "mcmc", where one was used.
    """

    def __init__(
        self,
        density: Density,
        prior: Prior,
        slit: Slit,
        simulator: Simulator | None,
        method: str,
        warnings: Sequence[str],
    ) -> None:
        self.parameter_names = prior.box.names
        self.slit, self.method = slit, method
        self.line = line_of(simulator)
        self.details: dict[str, dict[str, float]] = dict(density.details)
        self._density, self._prior, self._simulator = density, prior, simulator
        self._warnings = [*slit.warnings, *warnings]

    def log_prob(self, theta: Any) -> Tensor:
        """(..., D) -> (...). Minus infinity outside the prior."""
        theta = as_parameters(theta, self.parameter_names)
        return self._density.log_prob(theta.cpu()).to(theta)

    def sample(
        self, count: int | Sequence[int], generator: torch.Generator | None = None
    ) -> Tensor:
        """(count, D) draws; a shape in place of the count gives (*shape, D)."""
        shape = torch.Size(count if isinstance(count, Sequence) else [count])
        if min(shape, default=1) < 1:
            raise InputError(f"The number of draws must be at least 1, not {count}.")
        with torch.no_grad():
            return self._density.sample(shape.numel(), generator).view(*shape, -1)

    def summary(self) -> Summary:
        """For each parameter its marginal mode, median, interval_68 and interval_95.

        CTR models add field_gauss. Where the data give only a bound on the field, its intervals
        are one-sided and its "limit" is "upper", "lower" or "unconstrained".
        """
        return copy.deepcopy(self._summary[0])

    @property
    def warnings(self) -> list[str]:
        """Reasons for caution, apart from those of `fit`."""
        return self._warnings + self._summary[1]

    @functools.cached_property
    def fit(self) -> Fit:
        """Whether the model describes this slit at all. Computed when first read."""
        return check_fit(self._density, self._simulator, self.slit)

    @functools.cached_property
    def _summary(self) -> tuple[Summary, list[str]]:
        with torch.no_grad():
            return summarize(
                self._density, self._prior, self.line if is_built_in(self._simulator) else None
            )

    def __repr__(self) -> str:
        medians = (f"{name} = {row['median']:.3g}" for name, row in self.summary().items())
        return f"Posterior({self.method}; medians {', '.join(medians)})"


def as_parameters(theta: Any, names: Sequence[str]) -> Tensor:
    theta = torch.as_tensor(theta)
    if theta.shape[-1:] != (len(names),):
        raise InputError(
            f"theta must have shape (..., {len(names)}) for ({', '.join(names)}), "
            f"not {tuple(theta.shape)}."
        )
    if theta.isnan().any():
        raise InputError("theta holds NaN.")
    return theta if theta.is_floating_point() else theta.float()
