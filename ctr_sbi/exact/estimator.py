"""The exact likelihood as an estimator."""

import functools
from dataclasses import replace

import torch
from torch import Tensor

from ctr_sbi.cache import cached
from ctr_sbi.errors import name_pixels
from ctr_sbi.exact.convolution import TableSurface
from ctr_sbi.exact.likelihood import Likelihood
from ctr_sbi.exact.nodes import Nodes
from ctr_sbi.exact.table import build_table
from ctr_sbi.inference.box import Box
from ctr_sbi.inference.density import Density
from ctr_sbi.inference.estimator import Estimator
from ctr_sbi.inference.model import prior_box
from ctr_sbi.inference.prior import Prior, PriorChoice, choose_prior
from ctr_sbi.inference.surface import Surface
from ctr_sbi.simulators import CTR, Curve, Line
from ctr_sbi.slit import Slit

# Raise this when the table's content changes for the same nodes and curve.
_TABLE_REVISION = 1
_ALLOWED = Box({"a": (-30, 100), "b": (0, 1)})
_DEFAULT_A = (-10.0, 20.0)
_LEVELS = (
    Nodes(_DEFAULT_A, 18, 0.4, 8, angles=33, tilt_cells=128, turn_cells=48, points=256),
    Nodes(_DEFAULT_A, 36, 0.34, 11, angles=33, tilt_cells=160, turn_cells=64, points=512),
    Nodes(_DEFAULT_A, 60, 0.3, 14, angles=33, tilt_cells=192, turn_cells=96, points=512),
)
# For a few pixels with less noise than any table resolves. Their errors have no room to add up,
# so few facets do: the table takes seconds, and can be made for just the signals that they show.
_SKETCH = Nodes(_DEFAULT_A, 60, 0.4, 8, angles=21, tilt_cells=96, turn_cells=24, points=512)
_SHORT_SLIT = 10
_ZOOMS = (8, 4, 2)
_NOISE_REACH = 6
# In units of the least sigma of a slit.
_WIDEST_BIN = 1.02
_WIDEST_BIN_OF_FINEST = 1.25
# The table's error adds up over the pixels, so long slits take the second level at least.
_LONG_SLIT = 2000
_LONGEST_CHECKED = 20_000


class ExactLikelihood(Estimator):
    """The likelihood of independent CTR pixels: histograms of the model, convolved with noise.

    Args:
        factorized: Use the paper's p(q) p(u) in place of the joint p(q, u).
        prior: A torch distribution over (a, b), or a mapping from a name to a range or a
            distribution. By default flat on a in [-10, 20] and b in [0, 1].
        curve: A centre-to-limb curve in place of the curve of each slit's line.
        line: The line in which `diagnose` simulates. A slit is always inferred in its own.
    """

    def __init__(
        self,
        factorized: bool = False,
        *,
        prior: PriorChoice = None,
        curve: Curve | None = None,
        line: Line | str | None = None,
    ) -> None:
        self.name = self.method = "factorized" if factorized else "exact"
        self.simulator = simulator = CTR(line=line, curve=curve)
        self._curve = curve
        self._prior = choose_prior(prior, prior_box(simulator), _ALLOWED)

    def likelihood(self, slit: Slit) -> Likelihood:
        """The paper's estimators for one slit: the maximum, likelihood ratios and the evidence."""
        used, warnings = self._usable(slit)
        warnings += [*self._table_cautions(used), *self._blur_cautions(slit)]
        return Likelihood(self._surface(used), self._prior, warnings)

    def _model_for(self, slit: Slit) -> CTR:
        return _model(slit.line.with_curve(self._curve))

    def _surface(self, slit: Slit) -> Surface:
        return self._surface_on(self._nodes_for(slit), slit)

    def _surface_on(self, nodes: Nodes, slit: Slit) -> Surface:
        curve = self._model_for(slit).curve
        step = curve.largest_polarization / nodes.half_bins / nodes.zoom
        if slit.sigma.min() < (floor := self._sigma_floor(slit)):
            slit = Slit(slit.mu, slit.q, slit.u, slit.sigma.clamp_min(floor))
        factorized = self.method == "factorized"
        return TableSurface(_table(nodes, curve), nodes, step, slit, factorized=factorized)

    def _sigma_floor(self, slit: Slit) -> float:
        largest = self._model_for(slit).curve.largest_polarization
        nodes = self._nodes_for(slit)
        return largest / nodes.half_bins / nodes.zoom / _WIDEST_BIN_OF_FINEST

    def _nodes_for(self, slit: Slit) -> Nodes:
        largest, sigma = self._model_for(slit).curve.largest_polarization, float(slit.sigma.min())
        levels = _LEVELS[len(slit) > _LONG_SLIT :]
        fine_enough = (each for each in levels if largest / each.half_bins <= _WIDEST_BIN * sigma)
        level = next(fine_enough, levels[-1])
        if len(slit) <= _SHORT_SLIT and largest / level.half_bins > _WIDEST_BIN_OF_FINEST * sigma:
            noise = slit.sigma.clamp_min(largest / _SKETCH.half_bins / _ZOOMS[-1])
            reach = float((slit.q.hypot(slit.u) + _NOISE_REACH * noise).max())
            # p(q) and p(u) sum over the whole plane, so they need all of it.
            zooms = () if self.method == "factorized" else _ZOOMS
            level = replace(_SKETCH, zoom=next((z for z in zooms if z * reach <= largest), 1))
        low, high = self._prior.box.ranges["a"]
        return level if _DEFAULT_A[0] <= low and high <= _DEFAULT_A[1] else _widened(level)

    def _cautions(self, slit: Slit, density: Density) -> list[str]:
        return self._table_cautions(slit)

    def _table_cautions(self, slit: Slit) -> list[str]:
        cautions, floor = [], self._sigma_floor(slit)
        if raised := int((slit.sigma < floor).sum()):
            cautions.append(
                f"sigma was raised to the floor of {floor:.2g} % in {name_pixels(raised)} (from as "
                f"little as {slit.sigma.min():.2g} %): the likelihood table of {slit.line.name} "
                "resolves no finer noise. On a long slit that favours a stronger field."
            )
        if len(slit) > _LONGEST_CHECKED:
            cautions.append(
                f"The table's accuracy was checked up to {_LONGEST_CHECKED} pixels. With "
                f"{len(slit)} its own error may exceed the width of the posterior; split the slit."
            )
        return cautions


def reference_for(simulator: object, prior: Prior) -> ExactLikelihood | None:
    """The exact likelihood of another estimator's model and prior, if there is one."""
    if type(simulator) is not CTR or not _ALLOWED.contains(prior.box.corners).all():
        return None
    exact = ExactLikelihood(curve=simulator.curve, line=simulator.line)
    exact._prior = prior
    return exact


@functools.lru_cache(maxsize=32)
def _model(line: Line) -> CTR:
    return CTR(line=line)


@functools.cache
def _widened(level: Nodes) -> Nodes:
    """Larger |a| means narrower distributions of normals, which need closer nodes in mu."""
    return replace(level, a_range=_ALLOWED.ranges["a"], angles=49)


@functools.lru_cache(maxsize=3)
def _table(nodes: Nodes, curve: Curve) -> Tensor:
    key = (_TABLE_REVISION, nodes, curve.fingerprint)
    arrays = cached("table", key, lambda: {"table": build_table(nodes, curve).numpy()})
    return torch.from_numpy(arrays["table"])
