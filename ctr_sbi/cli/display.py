"""A result as a short table for people."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ctr_sbi.results.basis_words import basis_in_lines
from ctr_sbi.results.folder import JOINER
from ctr_sbi.results.wording import cells, changes_in_words, detection, headline, regions_in_words
from ctr_sbi.support.errors import name_pixels
from ctr_sbi.support.findings import CAUTION, DO_NOT_QUOTE, GRAVE, INFO, NOTE

_MOST_NAMED, _MOST_LINES = 3, 24
_IN_THE_HEADLINE = ("upper-limit", "lower-limit", "unconstrained", "a-at-edge")
# Notes of a default that changes the answer.
_DEFAULTS = ("q-assumed", "regions")
_HEADING = f"{'median':>9}{'68 % interval':>22}{'95 % interval':>22}"


def format_analysis(record: Mapping[str, Any], verbose: bool) -> str:
    """The verdict, the field and what needs attention."""
    quotable = record["verdict"] != DO_NOT_QUOTE
    parts = [*regions_in_words(record), *changes_in_words(record)]
    regions = [f"  {text}" for text in parts] if quotable else []
    if verbose:
        return "\n".join([format_result(record), *regions])
    findings = [x for x in record["findings"] if x["code"] not in _IN_THE_HEADLINE]
    lines = [
        f"Verdict: {record['verdict']}",
        *_labelled(x for x in findings if x["severity"] in (CAUTION, GRAVE)),
    ]
    if quotable:
        lines += [*(f"  {text}" for text in headline(record)), *regions]
        lines += [f"  {text}" for text in basis_in_lines(record)]
    lines += _labelled(x for x in findings if x["severity"] == INFO or x["code"] in _DEFAULTS)
    return "\n".join(
        lines if len(lines) <= _MOST_LINES else [*lines[:_MOST_LINES], "  --verbose shows more."]
    )


def format_in_brief(record: Mapping[str, Any]) -> str:
    """One of many observations: its verdict and its field, its worries, and any default."""
    field = "" if record["verdict"] == DO_NOT_QUOTE else f" {headline(record)[0]}"
    said = (
        x for x in record["findings"] if x["severity"] in (CAUTION, GRAVE) or x["code"] in _DEFAULTS
    )
    return "\n".join([f"{record['file']}: {record['verdict']}.{field}", *_labelled(said)])


def _labelled(findings: Iterable[Mapping[str, str]]) -> list[str]:
    return [
        f"  {'Warning' if x['severity'] in (CAUTION, GRAVE) else 'Note'}: {x['text']}"
        for x in findings
    ]


def format_result(record: Mapping[str, Any]) -> str:
    file = record["file"] if record["file"].isprintable() else ascii(record["file"])
    if len(names := file.split(JOINER)) > _MOST_NAMED:
        file = f"{names[0]} and {len(names) - 1} more"
    width = max(len(name) for name in record["parameters"]) + 2
    lines = [
        f"Verdict: {record['verdict']}",
        *_labelled(x for x in record["findings"] if x["severity"] in (CAUTION, GRAVE)),
        f"{file}: {name_pixels(record['pixels'])}, {record['method']} posterior",
        f"  {'':{width}}{_HEADING}",
        *(f"  {name:{width}}{_row(row)}" for name, row in record["parameters"].items()),
    ]
    if (said := detection(record)) and record["verdict"] != DO_NOT_QUOTE:
        lines.append(f"  {said}")
    if record["verdict"] != DO_NOT_QUOTE:
        lines += [f"  {text}" for text in basis_in_lines(record)]
    if record["choice"]:
        lines.append(f"  {record['choice']}")
    if record["line"]:
        atmosphere = record["atmosphere"] or "an atmosphere of your own"
        scale = f"b = B / (B + {record['critical_field']:g} G)"
        lines.append(f"  Line: {record['line']} in {atmosphere}, {scale}")
    if (p_value := record["fit"]["p_value"]) is not None:
        lines.append(f"  Fit: p = {p_value:.2g} (below 0.01 the model does not describe the slit)")
    if refined := record.get("refine"):
        lines.append(
            f"  Refined: efficiency {refined['efficiency']:.1%}, log evidence "
            f"{refined['log_evidence']:.2f} +- {refined['log_evidence_error']:.1g}"
        )
    if mcmc := record.get("mcmc"):
        lines.append(
            f"  MCMC: R-hat {mcmc['r_hat']:.3f}, {mcmc['effective_draws']:.0f} effective draws"
        )
    if found := record.get("calibration"):
        lines.append(
            f"  Calibrated: ln L was divided by {found['temperature']:.3g}. On {found['cuts']:.0f} "
            f"cuts from the maps, that takes the 90 % intervals' coverage from "
            f"{found['uncorrected_coverage']:.2f} to {found['coverage']:.2f}"
        )
    lines += _labelled(x for x in record["findings"] if x["severity"] in (INFO, NOTE))
    return "\n".join(lines)


def format_atmospheres(records: Sequence[Mapping[str, Any]]) -> str:
    """One slit's results under several atmospheres, a block for each parameter."""
    lines = ["What the choice of atmosphere costs:"]
    for name in records[0]["parameters"]:
        lines.append(f"  {name:13}{_HEADING}")
        lines += [f"    {r['atmosphere']:11}{_row(r['parameters'][name])}" for r in records]
    return "\n".join(lines)


def _row(row: Mapping[str, Any]) -> str:
    return "{:>9}{:>22}{:>22}".format(*cells(row)).rstrip()
