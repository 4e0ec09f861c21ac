"""A result as a short table for people."""

from collections.abc import Mapping, Sequence
from typing import Any

from ctr_sbi.errors import name_pixels

_HEADING = f"{'median':>9}{'68 % interval':>22}{'95 % interval':>22}"


def format_result(record: Mapping[str, Any]) -> str:
    file = record["file"] if record["file"].isprintable() else ascii(record["file"])
    width = max(len(name) for name in record["parameters"]) + 2
    lines = [
        f"{file}: {name_pixels(record['pixels'])}, {record['method']} posterior",
        f"  {'':{width}}{_HEADING}",
        *(f"  {name:{width}}{_row(row)}" for name, row in record["parameters"].items()),
    ]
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
    for label, key in (("Note", "notes"), ("Warning", "warnings")):
        lines += [f"  {label}: {text}" for text in record[key]]
    return "\n".join(lines)


def format_atmospheres(records: Sequence[Mapping[str, Any]]) -> str:
    """One slit's results under several atmospheres, a block for each parameter."""
    lines = ["What the choice of atmosphere costs:"]
    for name in records[0]["parameters"]:
        lines.append(f"  {name:13}{_HEADING}")
        lines += [f"    {r['atmosphere']:11}{_row(r['parameters'][name])}" for r in records]
    return "\n".join(lines)


def _row(row: Mapping[str, Any]) -> str:
    limit = row.get("limit")
    if limit == "unconstrained":
        return f"{'-':>9}{limit:>22}"
    form = {"upper": "below {1}", "lower": "above {0}", None: "{0} to {1}"}[limit]
    intervals = (form.format(*map(_number, row[f"interval_{level}"])) for level in (68, 95))
    return f"{'-' if limit else _number(row['median']):>9}" + "".join(f"{x:>22}" for x in intervals)


def _number(value: float | None) -> str:
    return "inf" if value is None else f"{float(f'{value:.3g}'):g}"
