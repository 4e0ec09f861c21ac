"""A record's numbers and checks in words, for the command's output, the page and the paragraph."""

import math
from collections.abc import Mapping
from typing import Any

from ctr_sbi.support.errors import name_pixels
from ctr_sbi.support.numbers import digits_for, number

_MOST_PAIRS = 6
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
    "b_los_outer": "The longitudinal field of the outer lobes, against that of the inner ones",
    "b_los_outer_noise": "Its scatter, against its stated noise",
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


def cells(row: Mapping[str, Any]) -> list[str]:
    """The median and the two intervals. A mere bound has no median worth quoting."""
    limit, digits = row.get("limit"), digits_for(*row["interval_68"])
    if limit == "unconstrained":
        return ["-", limit, ""]
    form = {"upper": "below {1}", "lower": "above {0}", None: "{0} to {1}"}[limit]
    intervals = (
        form.format(*(number(x, digits) for x in row[f"interval_{level}"])) for level in (68, 95)
    )
    return ["-" if limit else number(row["median"], digits), *intervals]


def headline(record: Mapping[str, Any]) -> list[str]:
    """The result in a few sentences, which the terminal, the page and the paragraph share."""
    rows = record["parameters"]
    if "field_gauss" not in rows:
        return [
            "{} is {} (68 % interval {}).".format(name, *cells(row)) for name, row in rows.items()
        ]
    sentences = [
        f"The mean field is {field_in_words(rows['field_gauss'])}.",
        *filter(None, [detection(record)]),
    ]
    if "a" in rows and "q" in record.get("channels", "q"):
        low, high = record["prior"]["a"]["range"]
        edge = any(x["code"] == "a-at-edge" for x in record["findings"])
        reach = (
            f", and its posterior reaches the edge of its range, {low:g} to {high:g}"
            if edge
            else ""
        )
        sentences.append(
            "The corrugation a is {0} (68 % interval {1}){3}.".format(*cells(rows["a"]), reach)
        )
    return sentences


def regions_in_words(record: Mapping[str, Any]) -> list[str]:
    regions, pairs = record.get("regions", {}), record.get("region_comparisons", ())
    return [
        *(
            f"In {name} ({name_pixels(x['pixels'])}) the mean field is "
            f"{field_in_words(x['field_gauss'])}."
            for name, x in regions.items()
        ),
        *(
            f"The probability that it is stronger in {x['region']} than in {x['other']} is "
            f"{chance(x['probability_stronger'])}."
            for x in pairs[:_MOST_PAIRS]
        ),
    ]


def changes_in_words(record: Mapping[str, Any]) -> list[str]:
    """Of a time series, with 68 % intervals or 95 % limits."""
    sentences = []
    for name, x in record.get("map", {}).get("changes", {}).items():
        ends = "exposure" if x["exposures"] == 1 else f"{x['exposures']} exposures"
        sentences.append(
            f"In {name} the field is {field_in_brief(x['first'])} in the first {ends} and "
            f"{field_in_brief(x['last'])} in the last; the probability that it has grown is "
            f"{chance(x['probability_grown'])}."
        )
    return sentences


def chance(probability: float) -> str:
    """No network's probability is good to more than two digits."""
    return (
        "above 0.99"
        if probability > 0.99
        else "below 0.01"
        if probability < 0.01
        else f"{probability:.2f}"
    )


def field_in_words(row: Mapping[str, Any], unit: str = " G") -> str:
    median, inner, outer = cells(row)
    if row.get("limit") == "unconstrained":
        return "unconstrained"
    if "limit" in row:
        return f"{outer}{unit} (95 % limit)"
    return f"{median}{unit} (68 % interval {inner}{unit}, 95 % interval {outer}{unit})"


def field_in_brief(row: Mapping[str, Any]) -> str:
    median, inner, outer = cells(row)
    if "limit" in row:
        return f"{outer} G" if outer else inner
    return f"{median} G ({inner} G)"


def detection(record: Mapping[str, Any]) -> str | None:
    """The word "detected" appears only where it is true, so that nobody can misread it."""
    if (evidence := record.get("field_evidence")) is None:
        return None
    limit = record["parameters"].get("field_gauss", {}).get("limit")
    if record["field_detected"] and limit in ("upper", "unconstrained"):
        return None
    odds = math.exp(evidence)
    said = "over 10,000" if odds > 1e4 else number(odds, 2)
    if record["field_detected"]:
        return f"A field is detected, with odds of {said} to 1 against none."
    return f"The odds for a field against none are {said} to 1; a detection needs 20."


def check_in_words(name: str) -> str:
    return _CHECKS.get(name, name.replace("_", " "))
