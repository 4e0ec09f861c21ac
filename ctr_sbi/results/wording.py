"""A record's numbers and checks in words, for the command's output, the page and the paragraph."""

import math
from collections.abc import Mapping
from typing import Any

_CHECKS = {
    "amplitude": "The size of Q/I and U/I",
    "q_offset": "The mean level of Q/I",
    "u_offset": "The mean level of U/I",
    "centre_to_limb": "The change of Q/I towards the limb",
    "correlation": "The likeness of neighbouring pixels",
    "noise": "The scatter from pixel to pixel, against the stated noise and PSF",
    "outliers": "The pixel that stands out most",
    "b_los": "The size of the longitudinal field",
    "b_los_noise": "The scatter of the longitudinal field, against its stated noise",
    "zeeman_hanle": "The agreement of the Zeeman and the Hanle signals",
}
PARAMETERS = {
    "a": "Corrugation a (large is flat, below 0 is spicular)",
    "b": "Field on the paper's scale, b = B / (B + B_H)",
    "field_gauss": "Mean field strength B (G)",
    "length_arcsec": "Size of the corrugation (arcsec)",
    "unresolved_share": "Share of the corrugation that the blur hides",
    "amplitude": "Factor on the anisotropy",
}


def number(value: float | None) -> str:
    return "inf" if value is None else f"{float(f'{value:.3g}'):g}"


def cells(row: Mapping[str, Any]) -> list[str]:
    """The median and the two intervals. A mere bound has no median worth quoting."""
    limit = row.get("limit")
    if limit == "unconstrained":
        return ["-", limit, ""]
    form = {"upper": "below {1}", "lower": "above {0}", None: "{0} to {1}"}[limit]
    intervals = (form.format(*map(number, row[f"interval_{level}"])) for level in (68, 95))
    return ["-" if limit else number(row["median"]), *intervals]


def field_in_words(row: Mapping[str, Any]) -> str:
    median, inner, outer = cells(row)
    if row.get("limit") == "unconstrained":
        return "unconstrained"
    if "limit" in row:
        return f"{outer} G (95 % limit)"
    return f"{median} G (68 % interval {inner} G, 95 % interval {outer} G)"


def detection(record: Mapping[str, Any]) -> str | None:
    """The word "detected" appears only where it is true, so that nobody can misread it."""
    if (evidence := record.get("field_evidence")) is None:
        return None
    odds = math.exp(evidence)
    said = "over 10,000" if odds > 1e4 else number(float(f"{odds:.2g}"))
    if record["field_detected"]:
        return f"A field is detected, with odds of {said} to 1 against none."
    return f"The odds for a field against none are {said} to 1; a detection needs 20."


def check_in_words(name: str) -> str:
    return _CHECKS.get(name, name.replace("_", " "))
