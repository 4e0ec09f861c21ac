"""One picture for each check."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ctr_sbi.diagnostics import checks
from ctr_sbi.diagnostics.checks import CheckResult
from ctr_sbi.diagnostics.trials import Comparison, Trials
from ctr_sbi.results.plots.contours import draw_regions
from ctr_sbi.results.plots.style import ACCENT, BAND, BLUE, literal, panels

_LEVELS = np.linspace(0, 1, 101)


def _excess(ranks: np.ndarray) -> np.ndarray:
    return np.searchsorted(np.sort(ranks), _LEVELS) / len(ranks) - _LEVELS


def _row_of_panels(count: int) -> tuple[Figure, list[Axes]]:
    columns = min(count, 3)
    figure, axes = panels(math.ceil(count / columns), columns, height=2.7)
    for unused in axes[count:]:
        unused.remove()
    return figure, axes[:count]


def _band(axis: Axes, half_width: np.ndarray | float) -> None:
    axis.fill_between(_LEVELS, -half_width, half_width, color=BAND, lw=0, label="sampling band")
    axis.axhline(0, color="black", lw=0.6)


def coverage(trials: Trials, risk: float) -> Figure:
    figure, (whole, close) = panels(1, 2, height=3.3)
    whole.plot([0, 1], [0, 1], color="black", lw=0.6)
    _band(close, checks.coverage_band(_LEVELS, len(trials.truth), risk))
    for name, reached in checks.credible_levels(trials).items():
        (line,) = whole.plot(_LEVELS, _LEVELS + _excess(reached), label=f" {literal(name)}")
        close.plot(_LEVELS, _excess(reached), color=line.get_color())
    whole.set(xlabel="stated level", ylabel="share of truths inside")
    close.set(xlabel="stated level", ylabel="share inside minus level")
    whole.legend()
    close.legend()
    return figure


def ranks(trials: Trials, risk: float) -> Figure:
    figure, axes = _row_of_panels(len(trials.box))
    for axis, name, values in zip(axes, trials.box.names, trials.ranks.T, strict=True):
        _band(axis, checks.uniformity_band(len(values), risk))
        axis.plot(_LEVELS, _excess(values), color=BLUE)
        axis.set(xlabel=f"rank of the true {literal(name)}", ylabel="excess over uniform")
    return figure


def tarp(trials: Trials, risk: float) -> Figure:
    figure, (axis,) = panels(1, 1, height=2.6)
    _band(axis, checks.uniformity_band(len(trials.truth), risk))
    axis.plot(_LEVELS, _excess(trials.tarp_rank), color=BLUE)
    axis.set(xlabel="stated level", ylabel="share inside minus level")
    return figure


def classifier(results: list[CheckResult]) -> Figure:
    figure, (axis,) = panels(1, 1, height=0.9 + 0.2 * len(results))
    colours = [BLUE if result.passed else ACCENT for result in results]
    axis.barh([literal(r.group) for r in results], [r.value for r in results], color=colours)
    axis.axvline(results[0].threshold, color="black", ls="--", label="threshold")
    axis.set(xlabel="distance of the classifier from 1/2")
    axis.invert_yaxis()
    axis.legend(loc="lower right")
    return figure


def against_exact(trials: Trials) -> Figure:
    figure, axes = panels(1, 3, height=2.7)
    pixels, sigma, _ = trials.setting[: len(trials.divergences)].T
    kl, c2st, efficiency = trials.divergences.T
    shown = {"KL (nat)": kl.clip(1e-4), "best C2ST": c2st, "sampling efficiency": efficiency}
    for axis, (label, values) in zip(axes, shown.items(), strict=True):
        points = axis.scatter(pixels, values, c=sigma, s=5, lw=0)
        axis.set(xscale="log", xlabel="pixels", ylabel=label)
    axes[0].set_yscale("log")
    figure.colorbar(points, label="sigma (%)")
    return figure


def side_by_side(comparisons: list[Comparison]) -> Figure:
    figure, axes = panels(2, 2, height=2.8)
    for axis, each in zip(axes, comparisons, strict=False):
        draw_regions(axis, {"exact": each.exact, "estimate": each.estimate})
        axis.plot(*each.truth.flip(0).tolist(), "k+", label="truth")
        slit = each.exact.slit
        axis.set_title(f"KL {each.kl:.2g} nat, N = {len(slit)}, sigma {slit.sigma.median():.2g} %")
    axes[0].legend()
    return figure


def recovery(trials: Trials) -> Figure:
    figure, axes = _row_of_panels(len(trials.box))
    shown = slice(0, 1500)
    estimates = np.median(trials.draws[shown], 1)
    shrunk = checks.contraction(trials).mean(0)
    for column, (axis, name) in enumerate(zip(axes, trials.box.names, strict=True)):
        colour = trials.setting[shown, 0]
        points = axis.scatter(
            trials.truth[shown, column], estimates[:, column], c=colour, s=4, lw=0, norm="log"
        )
        axis.plot(*[trials.box.ranges[name]] * 2, color="black", lw=0.6)
        title = f"contraction {shrunk[column]:.2f}"
        axis.set(xlabel=f"true {literal(name)}", ylabel="posterior median", title=title)
    figure.colorbar(points, ax=axes, label="pixels")
    return figure


def learning_curve(history: list[dict[str, float]]) -> Figure:
    labels = {
        "log_prob": "ln posterior at the truth",
        "coverage_90": "90 % coverage",
        "kl": "KL (nat)",
    }
    names = [name for name in labels if name in history[0]]
    figure, axes = _row_of_panels(len(names))
    for axis, name in zip(axes, names, strict=True):
        axis.plot(
            *zip(*((row["step"], row[name]) for row in history), strict=True), ".-", color=BLUE
        )
        axis.set(xlabel="step", ylabel=labels[name], yscale="log" if name == "kl" else "linear")
    axes[1].axhline(0.9, color="black", lw=0.6)
    return figure
