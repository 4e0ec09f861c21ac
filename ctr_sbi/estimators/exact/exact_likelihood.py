"""The histogram-convolution likelihood of Stepan et al. (2018) as an estimator."""

import functools
from dataclasses import replace

import torch

from ctr_sbi.estimators.admission import combinable
from ctr_sbi.estimators.exact.cached_table import table_for
from ctr_sbi.estimators.exact.convolution import TableSurface
from ctr_sbi.estimators.exact.evidence import log_evidence
from ctr_sbi.estimators.exact.nodes import TableResolution
from ctr_sbi.estimators.exact.paper_estimators import Likelihood
from ctr_sbi.estimators.inference import evidence_for_reversal
from ctr_sbi.estimators.interface import Estimator
from ctr_sbi.observing.domain import Domain
from ctr_sbi.observing.slit import Slit
from ctr_sbi.posterior.densities.density import Density, GridDensity
from ctr_sbi.posterior.densities.surface import Surface
from ctr_sbi.posterior.parameters.box import Box, prior_box
from ctr_sbi.posterior.parameters.prior import Prior, PriorChoice, choose_prior
from ctr_sbi.simulators import CTR, Curve, Line
from ctr_sbi.simulators.protocol import traits_of
from ctr_sbi.support.environment import single_precision
from ctr_sbi.support.errors import name_pixels
from ctr_sbi.support.findings import CAUTION, Finding

_ALLOWED = Box({"a": (-30, 100), "b": (0, 1)})
_DEFAULT_A = (-10.0, 20.0)
_LEVELS = (
    TableResolution(_DEFAULT_A, 18, 0.4, 8, angles=33, tilt_cells=128, turn_cells=48, points=256),
    TableResolution(_DEFAULT_A, 36, 0.34, 11, angles=33, tilt_cells=160, turn_cells=64, points=512),
    TableResolution(_DEFAULT_A, 60, 0.3, 14, angles=33, tilt_cells=192, turn_cells=96, points=512),
)
# For a few pixels with less noise than any table resolves. Their errors have no room to add up,
# so few facets do: the table takes seconds, and can be made for just the signals that they show.
_SKETCH = TableResolution(
    _DEFAULT_A, 60, 0.4, 8, angles=21, tilt_cells=96, turn_cells=24, points=512
)
_SHORT_SLIT = 10
_ZOOMS = (8, 4, 2)
_NOISE_REACH = 6
# In units of the least sigma of a slit.
_WIDEST_BIN = 1.02
_WIDEST_BIN_OF_FINEST = 1.25
# The table's error adds up over the pixels, so long slits take the second level at least.
_LONG_SLIT = 2000
_LONGEST_CHECKED = 20_000
_model = functools.lru_cache(maxsize=32)(lambda line: CTR(line=line))


class ExactLikelihood(Estimator):
    """The likelihood of independent CTR pixels: histograms of the model, convolved with noise.

    This is equation 9 of the paper for each pixel, and their product, equation 10.

    Args:
        factorized: Use the paper's p(q) p(u), equation 14, in place of the joint p(q, u).
        prior: A torch distribution over (a, b), or a mapping from a name to a range or a
            distribution of torch or scipy.stats. The name field_gauss states it in gauss. By
            default flat on a in [-10, 20] and b in [0, 1].
        curve: A centre-to-limb curve in place of the curve of each slit's line.
        line: The line in which `diagnose` simulates. A slit is always inferred in its own.

    Raises:
        InputError: For a prior beyond a in [-30, 100] and b in [0, 1].

    >>> slit = Slit(mu=[0.2, 0.5, 0.7], q=[-0.3, -0.1, 0.05], u=[0.1, -0.2, 0.0], sigma=0.05)
    >>> ExactLikelihood().infer(slit).method
    'exact'
    """

    @single_precision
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
        self.prior = choose_prior(prior, prior_box(simulator), _ALLOWED, simulator.line)

    @single_precision
    def likelihood(self, slit: Slit) -> Likelihood:
        """The paper's estimators for one slit: the maximum, likelihood ratios and the evidence."""
        used, warnings = self.usable_pixels(*combinable([slit]))
        warnings += [*self.cautions(used), *self.assumptions_about(slit)]
        return Likelihood(self.surface(used), self.in_line(slit.line).prior, warnings)

    def model_for(self, line: Line) -> CTR:
        return _model(line.with_curve(self._curve))

    def excesses(self, slit: Slit) -> list[str]:
        floor = self.model_for(slit.line).curve.largest_polarization / _LEVELS[-1].half_bins
        validated = Domain((1, _LONGEST_CHECKED), (floor / _WIDEST_BIN_OF_FINEST, 1e3), (0, 1))
        return validated.excesses(slit)

    def sign_evidence(self, slit: Slit, density: Density) -> float | None:
        return evidence_for_reversal(self, slit)

    def log_evidence_near(self, slit: Slit, estimate: GridDensity) -> float:
        """ln of the evidence, quickly where another method's posterior shows the peak."""
        nodes, curve = self.nodes_for(slit), self.model_for(slit.line).curve
        step = curve.largest_polarization / nodes.half_bins / nodes.zoom
        found = log_evidence(table_for(nodes, curve).whole, nodes, step, slit, estimate)
        return GridDensity(self.surface(slit), self.prior).log_evidence if found is None else found

    def surface(self, slit: Slit) -> Surface:
        return self.surface_on(self.nodes_for(slit), slit)

    def surface_on(self, nodes: TableResolution, slit: Slit) -> Surface:
        curve = self.model_for(slit.line).curve
        step = curve.largest_polarization / nodes.half_bins / nodes.zoom
        if slit.sigma.min() < (floor := self._sigma_floor(slit)):
            slit = Slit(slit.mu, slit.q, slit.u, slit.sigma.clamp_min(floor))
        factorized = self.method == "factorized"
        return TableSurface(table_for(nodes, curve), nodes, step, slit, factorized=factorized)

    def _sigma_floor(self, slit: Slit) -> float:
        largest = self.model_for(slit.line).curve.largest_polarization
        nodes = self.nodes_for(slit)
        return largest / nodes.half_bins / nodes.zoom / _WIDEST_BIN_OF_FINEST

    def nodes_for(self, slit: Slit) -> TableResolution:
        largest, sigma = (
            self.model_for(slit.line).curve.largest_polarization,
            float(slit.sigma.min()),
        )
        levels = _LEVELS[len(slit) > _LONG_SLIT :]
        fine_enough = (each for each in levels if largest / each.half_bins <= _WIDEST_BIN * sigma)
        level = next(fine_enough, levels[-1])
        if len(slit) <= _SHORT_SLIT and largest / level.half_bins > _WIDEST_BIN_OF_FINEST * sigma:
            noise = slit.sigma.clamp_min(largest / _SKETCH.half_bins / _ZOOMS[-1])
            reach = float((slit.q.hypot(slit.u) + _NOISE_REACH * noise).max())
            # p(q) and p(u) sum over the whole plane, so they need all of it.
            zooms = () if self.method == "factorized" else _ZOOMS
            level = replace(_SKETCH, zoom=next((z for z in zooms if z * reach <= largest), 1))
        low, high = self.prior.box.ranges["a"]
        return level if _DEFAULT_A[0] <= low and high <= _DEFAULT_A[1] else _widened(level)

    def cautions(self, slit: Slit, density: Density | None = None) -> list[str]:
        cautions, floor = list[str](), self._sigma_floor(slit)
        if raised := int((slit.sigma < floor).sum()):
            cautions.append(
                Finding(
                    "sigma-raised",
                    CAUTION,
                    f"sigma was raised to the floor of {floor:.2g} % in {name_pixels(raised)} "
                    f"(from as little as {slit.sigma.min():.2g} %): the likelihood table of "
                    f"{slit.line.name} resolves no finer noise. On a long slit that favours a "
                    "stronger field.",
                )
            )
        if len(slit) > _LONGEST_CHECKED:
            cautions.append(
                Finding(
                    "too-long",
                    CAUTION,
                    f"The table's accuracy was checked up to {_LONGEST_CHECKED} pixels. With "
                    f"{len(slit)} its own error may exceed the width of the posterior; split the "
                    "slit.",
                )
            )
        return cautions


def reference_for(simulator: object, prior: Prior) -> ExactLikelihood | None:
    """The exact likelihood of another estimator's model and prior, if there is one."""
    traits = traits_of(simulator)
    if not (
        traits.exact_likelihood and traits.lines and _ALLOWED.contains(prior.box.corners).all()
    ):
        return None
    return ExactLikelihood(prior=prior, curve=traits.lines[0].curve, line=traits.lines[0])


def for_the_coarse_table(slit: Slit, curve: Curve) -> Slit:
    """With just enough noise added for the smallest table. It still follows the model exactly."""
    if slit.sigma.min() >= (least := curve.largest_polarization / _LEVELS[0].half_bins):
        return slit
    sigma = slit.sigma.clamp_min(least)
    noise = torch.randn(2, len(slit), generator=torch.Generator().manual_seed(0))
    q, u = torch.stack([slit.q, slit.u]) + noise * (sigma**2 - slit.sigma**2).sqrt()
    return Slit(slit.mu, q, u, sigma, line=slit.line)


@functools.cache
def _widened(level: TableResolution) -> TableResolution:
    """Larger |a| means narrower distributions of normals, which need closer nodes in mu."""
    return replace(level, a_range=_ALLOWED.ranges["a"], angles=49)
