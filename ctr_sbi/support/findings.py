"""What a result has to say, as data; and the verdict that it adds up to."""

from collections.abc import Iterable
from typing import Any

# How it was done; something to know of the result; something probably wrong; and unfit to quote.
NOTE, INFO, CAUTION, GRAVE = SEVERITIES = ("note", "info", "caution", "grave")
USABLE, WITH_CAUTION, DO_NOT_QUOTE = "usable", "use with caution", "do not quote"
_VERDICTS = {NOTE: USABLE, INFO: USABLE, CAUTION: WITH_CAUTION, GRAVE: DO_NOT_QUOTE}


class Finding(str):
    """A code for programs, a severity, and a text for people. It also serves as that text."""

    code: str
    severity: str

    def __new__(cls, code: str, severity: str, text: str) -> "Finding":
        finding = super().__new__(cls, text)
        finding.code, finding.severity = code, severity
        return finding

    def __reduce__(self) -> tuple[Any, ...]:
        return Finding, (self.code, self.severity, self.text)

    @property
    def text(self) -> str:
        return str(self)

    def as_record(self) -> dict[str, str]:
        return {"code": self.code, "severity": self.severity, "text": self.text}


def as_findings(texts: Iterable[str], code: str, severity: str) -> list[Finding]:
    """Plain texts, such as a user's own, get this code and severity."""
    return [x if isinstance(x, Finding) else Finding(code, severity, x) for x in texts]


def has_code(findings: Iterable[str], *codes: str) -> bool:
    return any(getattr(each, "code", None) in codes for each in findings)


def reworded(finding: str, text: str) -> str:
    return Finding(finding.code, finding.severity, text) if isinstance(finding, Finding) else text


def gravest_first(findings: Iterable[Finding]) -> list[Finding]:
    """The findings in the order of their severity, without repetitions."""
    return sorted(dict.fromkeys(findings), key=lambda each: -SEVERITIES.index(each.severity))


def warnings_among(findings: Iterable[Finding]) -> list[str]:
    return [each.text for each in gravest_first(findings) if each.severity != NOTE]


def verdict_of(findings: Iterable[Finding]) -> str:
    return _VERDICTS[max((each.severity for each in findings), key=SEVERITIES.index, default=NOTE)]
