"""What a simulator must have, and what it may say about itself."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor
from torch.distributions import Distribution

from ctr_sbi.simulators.physics.limb_curve import Curve
from ctr_sbi.simulators.physics.line import Line
from ctr_sbi.simulators.physics.scores import ScoredFacets

Simulated = tuple[Tensor, Tensor] | Mapping[str, Tensor]
"""The pair (q, u), or "q", "u" and further channels by name. Each is (S, N)."""
GEOMETRIES = ("patchy", "ordered", "tangled")
# Keywords that a subclass's own methods may never have heard of.
_NEEDS_OWN_CODE = ("b_los_sigma", "raster_step", "b_los_outer_sigma", "geometry")
_OFFERS = {
    "b_los_sigma": "the intensity and V",
    "b_los_outer_sigma": "V's outer lobes",
    "raster_step": "rasters",
    "field_profile": "regions and maps",
    "geometry": "the geometries of the field",
}
# Keywords that hold only if these methods name them, whatever the traits say.
_NAMED_BY = {
    "field_profile": ("simulate", "sun"),
    "geometry": ("simulate", "sun"),
    "b_los_outer_sigma": ("simulate", "observe"),
}


@runtime_checkable
class Simulator(Protocol):
    """A model of noisy slits. Any class with these three members is one.

    A fourth member, `traits`, is optional; see `Traits`.
    """

    @property
    def parameter_names(self) -> Sequence[str]:
        """The D columns of theta."""

    @property
    def prior(self) -> Distribution:
        """A uniform distribution over a box of D parameters."""

    def simulate(
        self, theta: Tensor, mu: Tensor, sigma: Tensor, generator: torch.Generator | None = None
    ) -> Simulated:
        """Noisy q and u in percent, for theta (S, D) and mu and sigma (S, N).

        It also gets the keywords that its traits list under `instrument`, and must then return
        those under `channels` too.
        """


@runtime_checkable
class TwoStage(Protocol):
    """An optional fast path for training: simulate a Sun once, and observe it often.

    A simulator declares it with `Traits.observed_parameters`. Reports and checks never use it.
    `first` is (S,), the number of the first slit of each slit's group.
    """

    def sun(
        self,
        theta: Tensor,
        mu: Tensor,
        psf_fwhm: Tensor,
        pixel_scale: Tensor,
        first: Tensor,
        generator: torch.Generator,
        **raster: Any,
    ) -> Any:
        """The costly half, with an instrument for each slit.

        If its traits list raster_step it gets `offset` (S,): arcsec from the first slit of the
        group, and infinite for a slit that lies elsewhere on the Sun. If they list field_profile
        it gets that, and its result needs `strength` (S, N): the field under each pixel over B_H.
        If they list geometry, its result needs `geometry` (S,), a number in GEOMETRIES, and the
        `inclination` (S,) of an ordered field in degrees.
        """

    def observe(
        self,
        sun: Any,
        theta: Tensor,
        sigma: Tensor,
        line: Tensor,
        first: Tensor,
        generator: torch.Generator,
        **noise: Any,
    ) -> Simulated:
        """The cheap half. `line` (S,) numbers its lines. It gets b_los_sigma as `simulate` does."""


@runtime_checkable
class WithHeldOut(Protocol):
    """A simulator that cuts its slits from a finite stock, and keeps a part for reports."""

    def held_out(self) -> Simulator:
        """The same model on the part that training never sees."""


@runtime_checkable
class FromSnapshots(WithHeldOut, Protocol):
    """Its stock is the maps of some 3D snapshots, and it holds out whole ones. Those are other
    Suns than it learnt from, so a report asks only that it is not overconfident on them."""

    def learnt_from(self) -> set[Path]:
        """The files of the maps that training sees."""


@dataclass(frozen=True)
class Parameter:
    """What one column of theta means.

    Args:
        label: For axes; the parameter's name by default.
        unit: Of its values, for axes.
        nuisance: It is there to be marginalized, so reaching an edge of its prior is no news,
            unless the posterior crowds against it.
        open_ended: Nothing changes beyond the edges of its prior, so they are never warned of.
        is_field: It is b = B / (B + B_H), so results also give the mean field in gauss.
        derived: Further rows of the summary, by name. Each is a monotonic function of the
            parameter's value and the slit.
        negative_if_q_reversed: A reversed sign of Q looks like a negative value of it.
        shared: The chance that all slits of a joint observation have one value of it.

    >>> Parameter("log10 of the length", derived={"length": lambda x, slit: 10**x}).nuisance
    False
    """

    label: str | None = None
    unit: str | None = None
    nuisance: bool = False
    open_ended: bool = False
    is_field: bool = False
    derived: Mapping[str, Callable[[float, Any], float]] = field(default_factory=dict)
    shared: float = 1.0
    negative_if_q_reversed: bool = False


@dataclass(frozen=True)
class Traits:
    """A simulator's description of itself, as its attribute `traits`. Every field is optional.

    A subclass inherits the traits. If it replaces `simulate` and states no traits of its own, it
    loses `exact_likelihood`, `largest_polarization`, `scored_facets` and its channels, which may
    no longer hold. It loses the fast path of `TwoStage` even if it states traits.

    Args:
        parameters: The meaning of those parameters that have more than a name.
        lines: The lines that it models; slits of others are refused. None means any line.
        independent_pixels: If not, it gets evenly spaced pixels in their order along the slit.
        instrument: The keywords that `simulate` takes of psf_fwhm, pixel_scale and line. With
            position, a slit is replicated at its own places, which may be uneven or None. With
            group, runs of so many slits belong to one joint observation, and with raster_step
            they lie so many arcsec apart, or for None anywhere. b_los_sigma (S, N) is the noise
            of b_los; a call without it may return the pair (q, u) alone. field_profile (S, N) is a
            factor on the mean field; with `TwoStage` it lets a network learn regions.
            b_los_outer_sigma is the noise of the channel b_los_outer, which only a call with it
            returns. geometry is "any", or for each slit patchy, ordered or tangled; with
            `TwoStage` it lets a network learn the field for each, and from V alone.
        mu: The range of mu that it can simulate.
        symmetric_in_u: u and -u are equally likely, which speeds up learning.
        exact_likelihood: Its pixels are those of the plain CTR model in its line, so
            `ExactLikelihood` can judge and refine its networks.
        largest_polarization: A bound on the noise-free sqrt(q^2 + u^2), in percent; or one
            for each line, by its name.
        scored_facets: From theta, mu, a count and a generator to `ScoredFacets`, for a model of
            independent pixels with Gaussian noise. The default network then learns faster.
        cautions: From a posterior's summary to warnings about what limits that result.
        curve: A checkpoint keeps this curve, and rebuilds the simulator with `curve=`.
        revision: A number to raise when its distribution changes, so that older checkpoints
            warn. They also warn by themselves when its simulated slits change.
        channels: What it returns beside q and u. A network takes intensity, b_los and
            b_los_outer (in gauss) where a slit has them, and needs every other one.
        observed_parameters: Declares `TwoStage`, and names the parameters that `sun` ignores.

    >>> Traits({"b": Parameter(is_field=True)}, lines=(Line.named("mg-ii-k"),)).independent_pixels
    True
    """

    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    lines: Sequence[Line] = ()
    independent_pixels: bool = True
    instrument: Sequence[str] = ()
    mu: tuple[float, float] = (0.0, 1.0)
    symmetric_in_u: bool = False
    exact_likelihood: bool = False
    largest_polarization: float | Mapping[str, float] | None = None
    scored_facets: Callable[[Tensor, Tensor, int, torch.Generator], ScoredFacets] | None = None
    cautions: Callable[[Mapping[str, Any]], Sequence[str]] | None = None
    curve: Curve | None = None
    revision: int | None = None
    channels: Sequence[str] = ()
    observed_parameters: Sequence[str] | None = None

    def parameter(self, name: str) -> Parameter:
        return self.parameters.get(name, Parameter())

    def largest_in(self, line: Line) -> float | None:
        largest = self.largest_polarization
        return largest.get(line.name) if isinstance(largest, Mapping) else largest

    def line_like(self, line: Line) -> Line | None:
        """Its own version of this transition, if it has one."""
        return next((own for own in self.lines if own.same_transition(line)), None)


def traits_of(simulator: object) -> Traits:
    """A simulator's traits, or the defaults."""
    traits = getattr(simulator, "traits", None)
    if not isinstance(traits, Traits):
        return Traits(symmetric_in_u=getattr(simulator, "symmetric_in_u", False))
    holders = [getattr(each, "__dict__", ()) for each in (simulator, *type(simulator).__mro__)]
    for number, members in enumerate(holders):
        if "traits" in members:
            break
        if "simulate" in members:
            traits = replace(
                traits, exact_likelihood=False, largest_polarization=None, scored_facets=None
            )
        if any(name in members for name in ("simulate", "sun", "observe")):
            plain = [name for name in traits.instrument if name not in _NEEDS_OWN_CODE]
            traits = replace(traits, channels=(), instrument=plain)
        if number:
            traits = replace(traits, curve=None, revision=None)
    traits = _without_unknown_keywords(traits, simulator)
    if traits.observed_parameters is not None:
        # The two stages stand for `simulate` only if they were written with it or after it.
        newest = next(each for each in holders if "simulate" in each or "observe" in each)
        if "observe" not in newest:
            traits = replace(traits, observed_parameters=None)
    return traits


def lost_by_subclass(simulator: object) -> str | None:
    """A sentence on what its parent's traits offer, and its own methods are not trusted with."""
    if not isinstance(stated := getattr(simulator, "traits", None), Traits):
        return None
    kept = traits_of(simulator)
    lost = [
        what for x, what in _OFFERS.items() if x in set(stated.instrument) - set(kept.instrument)
    ]
    if stated.observed_parameters is not None and kept.observed_parameters is None:
        lost += ["regions and maps"] * ("field_profile" in stated.instrument)
    if not lost:
        return None
    return (
        f"{type(simulator).__name__} has methods of its own, so it loses "
        f"{'; '.join(dict.fromkeys(lost))}. To keep them, put your change into `sun` or `observe` "
        "with all of the parent's keywords by name, leave `simulate` as it is, and restate "
        "`traits` in your class."
    )


def _without_unknown_keywords(traits: Traits, simulator: object) -> Traits:
    def is_known(keyword: str) -> bool:
        methods = (getattr(simulator, name, None) for name in _NAMED_BY.get(keyword, ()))
        return all(keyword in _keywords(getattr(x, "__func__", x)) for x in methods if x)

    unknown = {keyword for keyword in traits.instrument if not is_known(keyword)}
    if "b_los_outer_sigma" in unknown or not {"b_los", "b_los_outer"} <= set(traits.channels):
        unknown |= {"b_los_outer", "b_los_outer_sigma"} & {*traits.channels, *traits.instrument}
    if not unknown:
        return traits
    instrument, channels = (
        tuple(name for name in names if name not in unknown)
        for names in (traits.instrument, traits.channels)
    )
    return replace(traits, instrument=instrument, channels=channels)


@functools.lru_cache(64)
def _keywords(function: Callable) -> frozenset[str]:
    return frozenset(inspect.signature(function).parameters)


def as_channels(simulated: Simulated) -> dict[str, Tensor]:
    if isinstance(simulated, Mapping):
        return dict(simulated)
    q, u = simulated
    return {"q": q, "u": u}
