"""One result as a self-contained HTML page."""

from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

import jinja2

from ctr_sbi.posterior.fit import ALARM
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.results import wording
from ctr_sbi.results.methods import LIMITS, ZEEMAN_LIMITS
from ctr_sbi.support.findings import DO_NOT_QUOTE
from ctr_sbi.support.version import __version__

# Of the notes of single slits, and of the inputs' names. The result file has them all.
_MOST_LISTED = 40


def filled(package: str, template: str, values: Mapping[str, Any]) -> str:
    """Everything is escaped, so that text from files and names stays text."""
    text = (resources.files(package) / template).read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string(text).render(values) + "\n"


def result_page(
    posterior: Posterior, record: Mapping[str, Any], inputs: Sequence[str], **parts: Any
) -> str:
    """`parts` are the template's title, truth, pictures, methods and files."""
    rows, ranges = record["parameters"], posterior.prior.box.ranges
    prior = ", ".join(f"{name} from {low:g} to {high:g}" for name, (low, high) in ranges.items())
    assumptions = [*_some(record["notes"]), f"The prior is flat in {prior}.", LIMITS]
    if record["psf_fwhm"] and "amplitude" in ranges:
        assumptions.insert(0, f"The PSF is a Gaussian of {record['psf_fwhm']:g} arcsec (FWHM).")
    values = {
        "record": {**record, "warnings": _some(record["warnings"])},
        "quotable": record["verdict"] != DO_NOT_QUOTE,
        "field": wording.field_in_words(rows["field_gauss"]),
        "detection": wording.detection(record),
        "parameters": [
            (x, wording.cells(rows[name])) for name, x in wording.PARAMETERS.items() if name in rows
        ],
        "sensitivities": [
            (
                x["case"],
                wording.cells(x["field_gauss"]) if x["field_gauss"] else ["-"] * 3,
                x["remark"],
            )
            for x in record["sensitivities"]
        ],
        "checks": [
            (wording.check_in_words(x), p, p >= ALARM) for x, p in record["fit"]["checks"].items()
        ],
        "assumptions": assumptions + ([ZEEMAN_LIMITS] if "b_los" in posterior.channels else []),
        "inputs": _some(inputs),
        "version": __version__,
    }
    return filled("ctr_sbi.results", "page.html", values | parts)


def _some(texts: Sequence[str]) -> list[str]:
    more = len(texts) - _MOST_LISTED
    return (
        [*texts[:_MOST_LISTED], f"and {more} more in the result's JSON file"]
        if more > 0
        else list(texts)
    )
