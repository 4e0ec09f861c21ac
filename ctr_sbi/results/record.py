"""A posterior as plain values, for JSON and for tables."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

from ctr_sbi.observing.slit import Slit
from ctr_sbi.posterior.parameters.prior_record import prior_record
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.posterior.rests_on import rests_on
from ctr_sbi.posterior.summary import is_detected
from ctr_sbi.simulators import Line
from ctr_sbi.support.findings import warnings_among
from ctr_sbi.support.numbers import digits_for

LINE_KEYS = ("line", "atmosphere", "critical_field")
# The last columns of a table, after those of the first format.
VERDICT_KEYS = ("verdict", "field_evidence")
PLACE_KEYS = ("solar_x", "solar_y", "mu", "mu_low", "mu_high", "time")
BASIS_KEYS = ("geometry", "signals")


def result_record(file: str, posterior: Posterior) -> dict[str, Any]:
    """One slit's result as strict JSON: an infinite value is None."""
    slit, fit = posterior.slit, posterior.fit
    dropped = Counter(slit.dropped) + Counter(posterior.left_out)
    return strict(
        {
            "file": file,
            "verdict": posterior.verdict,
            "method": posterior.method,
            **line_record(posterior.line),
            "pixels": len(slit),
            **({"slits": len(posterior.slits)} if len(posterior.slits) > 1 else {}),
            "dropped": dropped.total(),
            "dropped_reasons": dropped,
            "psf_fwhm": slit.psf_fwhm,
            "place": _place(slit),
            "channels": posterior.channels,
            "choice": posterior.choice,
            "notes": posterior.notes,
            "warnings": warnings_among(posterior.findings),
            "findings": [each.as_record() for each in posterior.findings],
            "fit": {"p_value": fit.p_value, "checks": fit.checks},
            "sign_evidence": fit.sign_evidence,
            "field_evidence": posterior.field_evidence,
            "field_detected": is_detected(posterior.field_evidence),
            "prior": prior_record(posterior.prior),
            "reductions": [
                x.known() for x in dict.fromkeys(each.reduction for each in posterior.slits)
            ],
            "parameters": posterior.summary(),
            "rests_on": rests_on(posterior),
            **posterior.details,
        }
    )


def _place(slit: Slit) -> dict[str, Any]:
    """The mean coordinates in arcsec, the mean and the range of mu, and the mean time."""
    means = [None if x is None else float(x.mean()) for x in (slit.solar_x, slit.solar_y, slit.mu)]
    values = (*means, float(slit.mu.min()), float(slit.mu.max()), slit.time)
    return dict(zip(PLACE_KEYS, values, strict=True))


def line_record(line: Line | None) -> dict[str, Any]:
    """The atmosphere is None for a curve of the user's own."""
    values = (None,) * 3 if line is None else (line.name, line.atmosphere, line.critical_field)
    return dict(zip(LINE_KEYS, values, strict=True))


def strict(value: Any, digits: int = 7) -> Any:
    """A row of a summary keeps more digits where its interval is narrow."""
    if isinstance(value, Mapping):
        if isinstance(interval := value.get("interval_68"), list):
            digits = max(digits, 3 + digits_for(*interval))
        return {key: strict(item, digits) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item, digits) for item in value]
    if isinstance(value, float):
        return float(f"{value:.{digits}g}") if math.isfinite(value) else None
    return value


def table_row(record: Mapping[str, Any]) -> dict[str, Any]:
    row = {key: record[key] for key in ("file", "method", "pixels", "dropped")}
    row["fit_p_value"] = record["fit"]["p_value"]
    for name, summary in record["parameters"].items():
        limited = "limit" in summary
        row |= {f"{name}_{key}": None if limited else summary[key] for key in ("mode", "median")}
        for level in (68, 95):
            low, high = summary[f"interval_{level}"]
            row |= {f"{name}_low_{level}": low, f"{name}_high_{level}": high}
    return (
        row
        | {"warnings": " ".join(record["warnings"])}
        | {key: record[key] for key in LINE_KEYS + VERDICT_KEYS}
        | record["place"]
        | {key: (record["rests_on"] or {}).get(key) for key in BASIS_KEYS}
    )
