"""One result as a self-contained HTML page."""

from collections.abc import Mapping, Sequence
from typing import Any

import jinja2

from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.posterior.predictive_check import ALARM
from ctr_sbi.results import wording
from ctr_sbi.results.basis_words import basis_for_page
from ctr_sbi.results.methods import limits, prior_in_words
from ctr_sbi.results.plots.raster_panels import is_raster
from ctr_sbi.results.reduction_words import instruments_in_words
from ctr_sbi.results.view import View, mean_level
from ctr_sbi.support.findings import CAUTION, DO_NOT_QUOTE, GRAVE, INFO
from ctr_sbi.support.version import __version__, code_digest

# Of the notes of single slits, and of the inputs' names. The result file has them all.
_MOST_LISTED = 40


def filled(package: str, template: str, values: Mapping[str, Any]) -> str:
    """Everything is escaped, so that text from files and names stays text."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(package, "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(template).render(values) + "\n"


def result_page(
    posterior: Posterior, view: View, record: Mapping[str, Any], inputs: Sequence[str], **parts: Any
) -> str:
    """`parts` are the template's title, truth, pictures, methods and files."""
    rows, findings = record["parameters"], record["findings"]
    labels = {name: wording.PARAMETERS.get(name, name) for name in rows if name != "log_length"}
    worries = {each["code"]: each["severity"] for each in findings}
    values = {
        "record": record,
        "worries": _some([x["text"] for x in findings if x["severity"] in (GRAVE, CAUTION)]),
        "remarks": _some([x["text"] for x in findings if x["severity"] == INFO]),
        "quotable": record["verdict"] != DO_NOT_QUOTE,
        "headline": " ".join(wording.headline(record)),
        "basis": basis_for_page(record),
        "data": instruments_in_words(posterior.slits),
        "parameters": [(label, wording.cells(rows[name])) for name, label in labels.items()],
        "regions": [
            (name, x["pixels"], wording.cells(x["field_gauss"]))
            for name, x in record.get("regions", {}).items()
        ],
        "comparisons": wording.regions_in_words(record)[len(record.get("regions", ())) :],
        "changes": wording.changes_in_words(record),
        "sensitivities": [
            (
                x["case"],
                wording.cells(x["field_gauss"]) if x["field_gauss"] else ["-"] * 3,
                x["remark"],
            )
            for x in record["sensitivities"]
        ],
        "checks": [
            _check(name, p, worries.get(name.replace("_", "-")), view)
            for name, p in record["fit"]["checks"].items()
        ],
        "assumptions": [*_some(record["notes"]), prior_in_words(record), *limits(posterior)],
        "raster": is_raster(view.slits),
        "inputs": _some(inputs),
        "version": f"{__version__} ({code_digest()})",
    }
    return filled("ctr_sbi.results", "page.html", values | parts)


def _check(name: str, p_value: float, severity: str | None, view: View) -> dict[str, Any]:
    """A mean level comes with the very numbers that the picture shows."""
    label, outcome = wording.check_in_words(name), "as the model expects"
    if name.endswith("_offset") and (level := mean_level(view.slits, name[0])):
        label += ": {:.2f} %, where the model expects {:.2f} to {:.2f} %".format(*level)
        outcome = outcome if level[1] <= level[0] <= level[2] else "unusual, but it passes"
    worry = "unlike the model" if p_value < ALARM else "doubtful" if severity else None
    return {"label": label, "p": p_value, "outcome": worry or outcome, "worries": bool(worry)}


def _some(texts: Sequence[str]) -> list[str]:
    more = len(texts) - _MOST_LISTED
    return (
        [*texts[:_MOST_LISTED], f"and {more} more in the result's JSON file"]
        if more > 0
        else list(texts)
    )
