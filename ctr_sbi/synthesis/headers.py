"""What a synthetic map's header says of how it was made, and of whether to trust it."""

import re
import textwrap
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ctr_sbi.support.findings import Finding, gravest_first, verdict_of

LEFT_OUT = (
    "The model is a two-level atom with complete redistribution, in a periodic box. It leaves out "
    "partial redistribution and with it the polarization of the wings, the polarization of the "
    "lower level and of the continuum, the transverse Zeeman effect, and the Sun's curvature."
)
_FINDING = re.compile(r"([\w-]+) \((\w+)\): (.*)")
_COMMENT_WIDTH = 72


def finding_cards(findings: Iterable[Finding]) -> dict[str, Any]:
    ordered = gravest_first(findings)
    texts = (f"{x.code} ({x.severity}): {x}" for x in ordered)
    cards = {f"FIND{number}": in_ascii(text) for number, text in enumerate(texts, 1)}
    lines = "".join(x.ljust(_COMMENT_WIDTH) for x in textwrap.wrap(LEFT_OUT, _COMMENT_WIDTH))
    return {"VERDICT": verdict_of(ordered), **cards, "COMMENT": lines}


def in_ascii(text: str) -> str:
    return text.encode("ascii", "backslashreplace").decode()


def findings_in(header: Mapping[str, Any]) -> list[Finding]:
    stored = (_FINDING.fullmatch(str(x)) for key, x in header.items() if key.startswith("FIND"))
    return [Finding(*found.groups()) for found in stored if found]


def header_of(path: Path) -> Mapping[str, Any]:
    """Empty for a file that is no FITS."""
    from astropy.io import fits

    try:
        return fits.getheader(path)
    except OSError:
        return {}
