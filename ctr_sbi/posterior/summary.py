"""A posterior's marginals as numbers, with the edges of the prior taken into account."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ctr_sbi.observing.slit import Slit
from ctr_sbi.posterior.densities.by_geometry import INCLINATION
from ctr_sbi.posterior.densities.density import Density
from ctr_sbi.posterior.parameters.box import Box
from ctr_sbi.posterior.parameters.prior import Prior
from ctr_sbi.simulators import Line, Traits
from ctr_sbi.support.findings import CAUTION, INFO, NOTE, Finding
from ctr_sbi.support.numbers import digits_for, number

# The marginal density at an edge over its peak. The first is the usual 95 % likelihood bound.
_NOT_EXCLUDED = math.exp(-1.92)
_PILED_UP = 0.5
# A nuisance mostly returns its prior. It is warned of when the outer fifth of its range holds
# twice its share.
_OUTER, _CROWDED_SHARE = 0.2, 0.4
# In degrees: a 68 % interval that is wider says little. That of an isotropic field has 48.
_OPEN_INCLINATION = 35.0
_LEVELS = np.array([0.5, 0.16, 0.84, 0.025, 0.975])

# b below this counts as no field, and a field as detected above these odds.
NO_FIELD, DETECTION_ODDS = 0.05, 20
# Smaller probabilities are rounding, so ln of the odds ends near 13.
_LEAST_MASS = 1e-7
Summary = dict[str, dict[str, Any]]


class _Marginal:
    def __init__(self, density: Density, box: Box, axis: int) -> None:
        self.edges, mass = density.marginal(axis)
        self.cumulative = np.zeros(len(self.edges))
        mass.cumsum(out=self.cumulative[1:])
        profile = density.profile(axis)[1]
        self.bounds, peak = box.ranges[box.names[axis]], int(profile.argmax())
        ends = self.edges.item(0), self.edges.item(-1)
        near = 0.02 * (ends[1] - ends[0])
        self.at_edges = [
            profile.item(end) / profile.item(peak) if abs(ends[end] - bound) < near else 0.0
            for end, bound in zip((0, -1), self.bounds, strict=True)
        ]
        if peak in (0, len(profile) - 1):
            mode = ends[peak > 0]
        else:
            mode = _vertex(
                self.edges[peak - 1 : peak + 3].tolist(), profile[peak - 1 : peak + 2].tolist()
            )
        self._figures = [mode, *np.interp(_LEVELS, self.cumulative, self.edges).tolist()]

    def quantile(self, level: float) -> float:
        return float(np.interp(level, self.cumulative, self.edges))

    def describe(self, convert: Callable[..., float] = float, *more: Any) -> dict[str, Any]:
        mode, median, *ends = [convert(figure, *more) for figure in self._figures]
        intervals = {"interval_68": sorted(ends[:2]), "interval_95": sorted(ends[2:])}
        return {"mode": mode, "median": median, **intervals}


def _vertex(edges: list[float], heights: list[float]) -> float:
    """The peak of the parabola through three cells."""
    left, middle, right = ((low + high) / 2 for low, high in itertools.pairwise(edges))
    rise = (heights[1] - heights[0]) / (middle - left)
    fall = (heights[1] - heights[2]) / (right - middle)
    if rise + fall <= 0:
        return middle
    return (left + middle) / 2 + (right - left) / 2 * rise / (rise + fall)


def field_evidence(density: Density, prior: Prior, traits: Traits) -> float | None:
    """ln of the odds for a field against none: the posterior's over the prior's (a Bayes factor).

    "None" is b below NO_FIELD, since no density can be read reliably at the edge itself. There
    are no odds for a model without b, or under a prior that rules out either side.
    """
    names = prior.box.names
    fields = [n for n, name in enumerate(names) if traits.parameter(name).is_field]
    axis = fields[0] if fields else names.index("b") if "b" in names else None
    if axis is None or not 1e-4 < (before := prior.mass_below(axis, NO_FIELD)) < 1 - 1e-4:
        return None
    edges, mass = density.marginal(axis)
    after = float(np.interp(NO_FIELD, edges, [0, *mass.cumsum()]))
    after = min(max(after, _LEAST_MASS), 1 - _LEAST_MASS)
    return math.log((1 - after) / after * before / (1 - before))


def is_detected(evidence: float | None) -> bool | None:
    return None if evidence is None else evidence > math.log(DETECTION_ODDS)


def summarize(
    density: Density, prior: Prior, traits: Traits, slits: Sequence[Slit], undetected: bool
) -> tuple[Summary, list[str]]:
    """The summary, with the quantities that the model derives, and warnings about edges.

    An `undetected` field gets an upper limit, whatever the density at b = 0.
    """
    summary, derived, warnings = {}, {}, []
    line = traits.line_like(slits[0].line) or slits[0].line
    for axis, name in enumerate(prior.box.names):
        marginal, parameter = _Marginal(density, prior.box, axis), traits.parameter(name)
        summary[name], limits = marginal.describe(), list[str]()
        for key, convert in parameter.derived.items():
            derived[key] = marginal.describe(_mean_over_slits, convert, slits)
        if parameter.is_field:
            derived["field_gauss"], limits = _field(marginal, line, undetected)
        if not parameter.open_ended:
            at_edges = _nuisance_warnings if parameter.nuisance else _edge_warnings
            warnings += limits or at_edges(name, marginal, prior.name)
        assumed = not all(slit.q_stated for slit in slits)
        if parameter.negative_if_q_reversed and assumed and summary[name]["median"] < 0:
            warnings.append(
                Finding(
                    "negative-a",
                    NOTE,
                    f"{name} < 0 is favoured, and a reversed sign of Q looks just so. Nothing "
                    "stated the direction of positive Q: give --q-reference limb or radial, "
                    "whichever is true.",
                )
            )
    summary |= derived
    return summary, [*warnings, *(traits.cautions(summary) if traits.cautions else ())]


def field_summary(density: Density, prior: Prior, line: Line) -> dict[str, Any]:
    """The row field_gauss, for a density of b alone."""
    undetected = not is_detected(field_evidence(density, prior, Traits()))
    return _field(_Marginal(density, prior.box, 0), line, undetected)[0]


def inclination_summary(density: Density) -> dict[str, Any]:
    row = _Marginal(density, INCLINATION, 0).describe()
    is_open = np.ptp(row["interval_68"]) > _OPEN_INCLINATION
    return row | ({"limit": "unconstrained"} if is_open else {})


def _mean_over_slits(
    value: float, convert: Callable[[float, Slit], float], slits: Sequence[Slit]
) -> float:
    return math.fsum(convert(value, slit) for slit in slits) / len(slits)


def _nuisance_warnings(name: str, marginal: _Marginal, source: str) -> list[str]:
    low, high = marginal.bounds
    inner = (low + _OUTER * (high - low), high - _OUTER * (high - low))
    below, not_above = np.interp(inner, marginal.edges, marginal.cumulative)
    return [
        Finding(
            "nuisance-at-edge",
            CAUTION,
            f"The posterior of {name} piles up at the {side} edge of the {source} ({bound:g}). Its "
            "true value may lie beyond, and the other parameters would then be wrong. Check the "
            "unit and the calibration of Q and U, or train on a wider range.",
        )
        for side, bound, share in (("lower", low, below), ("upper", high, 1 - not_above))
        if share > _CROWDED_SHARE
    ]


def _edge_warnings(name: str, marginal: _Marginal, source: str) -> list[str]:
    return [
        Finding(
            f"{name}-at-edge",
            INFO,
            f"The posterior of {name} piles up at the {side} edge of the {source} ({bound:g}): "
            f"that end of its intervals comes from the {source}, not from the data.",
        )
        for side, bound, height in zip(
            ("lower", "upper"), marginal.bounds, marginal.at_edges, strict=True
        )
        if height > _PILED_UP
    ]


def _field(b: _Marginal, line: Line, undetected: bool) -> tuple[dict[str, Any], list[str]]:
    field = b.describe(line.field)
    no_field = undetected or (b.bounds[0] == 0 and b.at_edges[0] > _NOT_EXCLUDED)
    saturated = b.bounds[1] == 1 and b.at_edges[1] > _NOT_EXCLUDED
    # Where the prior ends before the data do, its edge is no limit.
    cut_above = b.bounds[1] < 1 and b.at_edges[1] > _NOT_EXCLUDED
    cut_below = b.bounds[0] > 0 and b.at_edges[0] > _NOT_EXCLUDED and not no_field
    if cut_above or cut_below:
        return _cut_by_prior(
            field, b, line, (no_field or cut_below, saturated or cut_above), cut_above
        )
    if not (no_field or saturated):
        return field, []
    for key, level in (("interval_68", 0.68), ("interval_95", 0.95)):
        field[key] = [
            0.0 if no_field else line.field(b.quantile(1 - level)),
            math.inf if saturated else line.field(b.quantile(level)),
        ]
    low, high = field["interval_95"]
    if no_field and saturated:
        field["limit"] = "unconstrained"
        return field, [
            Finding(
                "unconstrained",
                INFO,
                "The field is unconstrained: the data exclude neither b = 0 nor b = 1.",
            )
        ]
    if no_field:
        field["limit"] = "upper"
        return field, [
            Finding(
                "upper-limit",
                INFO,
                "The data do not exclude a Sun without a field. "
                f"They give only the upper limit, B < {high:.3g} G (95 %).",
            )
        ]
    field["limit"] = "lower"
    return field, [
        Finding(
            "lower-limit",
            INFO,
            "The Hanle effect may be saturated: b reaches the edge of the prior at 1. "
            f"The data give only the lower limit, B > {low:.3g} G (95 %).",
        )
    ]


def _cut_by_prior(
    field: dict[str, Any], b: _Marginal, line: Line, open_ends: tuple[bool, bool], above: bool
) -> tuple[dict[str, Any], list[str]]:
    side, edge = ("upper", b.bounds[1]) if above else ("lower", b.bounds[0])
    text = (
        f"The posterior of b piles up at the {side} edge of the prior ({line.field(edge):.3g} G). "
        "The data allow fields beyond it, so that end of the intervals is no measurement and no "
        "limit. Widen the prior, unless you know that bound from elsewhere."
    )
    if all(open_ends):
        field["limit"] = "unconstrained"
        for key in ("interval_68", "interval_95"):
            field[key] = [line.field(end) for end in b.bounds]
    return field, [Finding("prior-edge", CAUTION, text)]


def summary_rows(summary: Summary) -> list[list[str]]:
    """As text. A mere bound has no median worth quoting."""
    rows = [["", "median", "68 % interval", "95 % interval"]]
    for name, row in summary.items():
        digits = digits_for(*row["interval_68"])
        intervals = (" to ".join(number(x, digits) for x in row[f"interval_{n}"]) for n in (68, 95))
        rows.append([name, "-" if "limit" in row else number(row["median"], digits), *intervals])
    return rows
