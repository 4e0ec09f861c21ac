"""What a slit file says about itself, in header keywords or in comments like `# line: mg-ii-k`."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from ctr_sbi.observing.reduced import Reduced
from ctr_sbi.observing.slit import Slit
from ctr_sbi.readers.columns.frame import ALREADY_TURNED
from ctr_sbi.readers.tables.names import plain
from ctr_sbi.simulators import Curve, Line
from ctr_sbi.simulators.physics.line import DEFAULT_ATMOSPHERE, LINES, as_line
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.findings import CAUTION, SEVERITIES, Finding, as_findings

_OTHER_NAMES = {"lymanalpha": "ly-alpha", "lya": "ly-alpha", "lyα": "ly-alpha", "mgk": "mg-ii-k"}
_NAMES = {plain(name): name for name in LINES} | _OTHER_NAMES
# A prefix that no other program writes, since these are repeated in every result.
REMARKS = {"notes": "ctr-sbi-note", "warnings": "ctr-sbi-warning"}
_DROPPED, _PACKED = "CTR-SBI-DROPPED", "CTR_SBI"
_KINDS, _REDUCTION = "CTR-SBI-FINDINGS", "CTR-SBI-REDUCTION"


def statements_of(slit: Slit) -> Iterator[tuple[str, object]]:
    """All that the columns leave out. A line of the user's own comes with its curve."""
    line = slit.line
    yield "line", line.name
    if line.is_shipped:
        yield "atmosphere", line.atmosphere
    else:
        yield "critical_field", line.critical_field
        if line.wavelength:
            yield "wavelength", line.wavelength
        yield "curve_mu", " ".join(map(repr, line.curve.mu.tolist()))
        yield "curve_q", " ".join(map(repr, line.curve.q.tolist()))
    if slit.psf_fwhm is not None:
        yield "psf_fwhm", slit.psf_fwhm
    if slit.time is not None:
        yield "date-avg", slit.time
    if slit.q_stated:
        yield ALREADY_TURNED.lower(), "limb"
    yield from (
        (_DROPPED.lower(), f"{count} for {reason}") for reason, count in slit.dropped.items()
    )
    for kind, key in REMARKS.items():
        yield from ((key, " ".join(text.split())) for text in getattr(slit, kind))
    if slit.warnings:
        findings = as_findings(dict.fromkeys(slit.warnings), "reading", CAUTION)
        yield _KINDS.lower(), " ".join(f"{each.code}={each.severity}" for each in findings)
    if settings := slit.reduction.as_text():
        yield _REDUCTION.lower(), settings


def packed(slit: Slit) -> dict[str, Any]:
    """The statements for a FITS or ECSV header. One text of JSON holds what ASCII cards cannot."""
    lines: dict[str, list[str]] = {}
    for key, value in statements_of(slit):
        lines.setdefault(key.upper(), []).append(str(value))
    whole = {key: "\n".join(values) for key, values in lines.items()}
    simple = ("LINE", "PSF_FWHM") if slit.line.name.isascii() else ("PSF_FWHM",)
    return {key: whole.pop(key) for key in simple if key in whole} | {_PACKED: json.dumps(whole)}


def unpacked(keywords: dict[str, Any]) -> dict[str, Any]:
    try:
        return dict(json.loads(keywords.get(_PACKED, "{}"))) | keywords
    except (TypeError, ValueError):
        raise InputError(f"The keyword {_PACKED} is damaged. Write the file again.") from None


def stated_drops(keywords: Mapping[str, Any]) -> Counter[str]:
    """The pixels that the step that wrote the file left out."""
    found = re.findall(r"(?m)^(\d+) for (.+)$", str(keywords.get(_DROPPED, "")))
    return Counter({reason: int(count) for count, reason in found})


def stated_remarks(keywords: Mapping[str, Any], kind: str) -> list[str]:
    """The notes or warnings of the step that wrote the file."""
    texts = list(dict.fromkeys(str(keywords.get(REMARKS[kind].upper(), "")).splitlines()))
    kinds = [each.partition("=")[::2] for each in str(keywords.get(_KINDS, "")).split()]
    if kind == "notes" or len(kinds) != len(texts) or any(x not in SEVERITIES for _, x in kinds):
        return texts
    return [Finding(*each, text) for each, text in zip(kinds, texts, strict=True)]


def stated_reduction(keywords: Mapping[str, Any]) -> Reduced:
    return Reduced.from_text(str(keywords.get(_REDUCTION, "")))


def line_for(keywords: Mapping[str, Any], given: Line | str | None, warnings: list[str]) -> Line:
    """The line that the user gives, or else the file's. They must not contradict each other."""
    stated = _stated_line(keywords)
    if stated is None:
        if given is None and "LINE" in keywords:
            warnings.append(
                f"The file names the line {str(keywords['LINE'])!r:.60}, which is unknown here, so "
                "it was taken as Lyman-alpha. Give --line, or --curve and --critical-field."
            )
        return as_line(given)
    name = given.name if isinstance(given, Line) else given
    if name is not None and plain(name) != plain(stated.name):
        raise InputError(
            f"The file states the line {stated.name}, not {name}. Leave out --line, or correct "
            "the file."
        )
    return given if isinstance(given, Line) else stated


def _stated_line(keywords: Mapping[str, Any]) -> Line | None:
    name = str(keywords.get("LINE", ""))
    if "\n" in name and any(plain(each) in _NAMES for each in name.splitlines()):
        raise InputError("The file states more than one line. Keep one line a file.")
    if "CURVE_MU" in keywords:
        try:
            curve = Curve(*(keywords[key].split() for key in ("CURVE_MU", "CURVE_Q")))
            return Line(name, keywords.get("WAVELENGTH"), keywords["CRITICAL_FIELD"], curve)
        except (KeyError, ValueError, AttributeError) as error:
            raise InputError(f"The line that the file describes is damaged: {error}") from None
    if plain(name) not in _NAMES:
        return None
    return Line.named(_NAMES[plain(name)], keywords.get("ATMOSPHERE", DEFAULT_ATMOSPHERE))
