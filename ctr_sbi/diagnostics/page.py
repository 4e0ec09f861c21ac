"""The report as one self-contained HTML page."""

from collections.abc import Mapping
from typing import Any

from ctr_sbi.diagnostics import checks, classifier, figures
from ctr_sbi.diagnostics.checks import CheckResult
from ctr_sbi.diagnostics.trials import Trials
from ctr_sbi.results.plots.style import encoded, plot_style
from ctr_sbi.results.result_page import filled

_BAND = (
    f"the sampling band plus {checks.ALLOWANCE[0]} for all slits, or plus {checks.ALLOWANCE[1]} "
    "for a group."
)
# Title, how to read it, threshold.
SECTIONS = {
    "coverage": (
        "Expected coverage",
        "A 90 % region should hold the truth 90 % of the time: a curve below the diagonal is "
        "overconfident, and one above it is too cautious.",
        f"At the 50, 68, 90 and 95 % levels, coverage may differ from the level by {_BAND}",
    ),
    "held": (
        "Coverage on the snapshots that were held out",
        "A curve below the diagonal is overconfident. A few Suns are no sample of the model, so "
        "one above it is no fault. A single snapshot serves for both training and this test.",
        "The 90 % intervals hold at least {} of the truths ({} in a group), less the sampling "
        "band.".format(*checks.LEAST_COVERAGE),
    ),
    "ranks": (
        "Calibration ranks",
        "The truth should rank evenly among the draws: one arch means a bias, an S a wrong width.",
        f"The largest excess may be {_BAND}",
    ),
    "tarp": (
        "TARP",
        "Balls around random points test the joint posterior from its draws alone; the curve "
        "should stay near zero.",
        f"The largest excess may be {_BAND}",
    ),
    "classifier": (
        "Local classifier test (L-C2ST)",
        "A classifier tries to tell truths from draws at a typical slit of each group; short "
        "bars mean that it cannot.",
        f"The largest distance in {classifier.NULL_TRIALS} trials with shuffled labels, plus "
        f"{classifier.ALLOWANCE}.",
    ),
    "exact": (
        "Against the exact posterior",
        "A perfect estimator has KL 0, C2ST 0.5 and efficiency 1; below, the worst slits show the "
        "68 and 95 % regions of both.",
        "Mean KL at most {} nat ({} in a group), mean C2ST at most {} ({}), median efficiency at "
        "least {} ({}).".format(*checks.MOST_KL, *checks.MOST_C2ST, *checks.LEAST_EFFICIENCY),
    ),
    "recovery": (
        "Recovery and contraction",
        "Points near the diagonal mean that the data are used; a flat cloud is the prior returned.",
        f"The mean of ln(posterior / prior) at the truth is at least {checks.LEAST_GAIN} nat, and "
        "not clearly negative in any group; one of the first two parameters that are no nuisances "
        f"loses at least {checks.LEAST_CONTRACTION:.0%} of its prior variance. The verdict names "
        "each parameter of interest that loses less.",
    ),
}


def render(
    record: Mapping[str, Any], trials: Trials, results: list[CheckResult], risk: float
) -> str:
    by_check = {name: [r for r in results if r.check == name] for name in SECTIONS}
    with plot_style():
        pictures = {"recovery": [figures.recovery(trials)]}
        pictures["held" if by_check["held"] else "coverage"] = [figures.coverage(trials, risk)]
        if by_check["ranks"]:
            pictures["ranks"] = [figures.ranks(trials, risk)]
            pictures["tarp"] = [figures.tarp(trials, risk)]
            pictures["classifier"] = [figures.classifier(by_check["classifier"])]
        if by_check["exact"]:
            pictures["exact"] = [figures.against_exact(trials), figures.side_by_side(trials.worst)]
        curve = (
            encoded(figures.learning_curve(record["history"]))
            if len(record["history"]) > 1
            else None
        )
        sections = [
            {
                "texts": SECTIONS[name],
                "passed": all(result.passed for result in rows),
                "pictures": [encoded(figure) for figure in pictures[name]],
                "results": rows,
            }
            for name, rows in by_check.items()
            if rows
        ]
    more = {"sections": sections, "learning_curve": curve, "has_exact": bool(by_check["exact"])}
    return filled("ctr_sbi.diagnostics", "report.html", {**record, **more})
