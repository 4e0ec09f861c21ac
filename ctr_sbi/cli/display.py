"""A result as a short table for people."""

from collections.abc import Mapping, Sequence
from typing import Any

from ctr_sbi.results.folder import JOINER
from ctr_sbi.results.wording import cells, detection
from ctr_sbi.support.errors import name_pixels
from ctr_sbi.support.findings import DO_NOT_QUOTE

_MOST_NAMED = 3
_HEADING = f"{'median':>9}{'68 % interval':>22}{'95 % interval':>22}"


def format_result(record: Mapping[str, Any]) -> str:
    file = record["file"] if record["file"].isprintable() else ascii(record["file"])
    if len(names := file.split(JOINER)) > _MOST_NAMED:
        file = f"{names[0]} and {len(names) - 1} more"
    width = max(len(name) for name in record["parameters"]) + 2
    lines = [
        f"Verdict: {record['verdict']}",
        *(f"  Warning: {text}" for text in record["warnings"]),
        f"{file}: {name_pixels(record['pixels'])}, {record['method']} posterior",
        f"  {'':{width}}{_HEADING}",
        *(f"  {name:{width}}{_row(row)}" for name, row in record["parameters"].items()),
    ]
    if (said := detection(record)) and record["verdict"] != DO_NOT_QUOTE:
        lines.append(f"  {said}")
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
    lines += [f"  Note: {text}" for text in record["notes"]]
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
