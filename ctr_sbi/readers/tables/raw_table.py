"""What every format is reduced to, before any column is given a meaning."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ctr_sbi.support.errors import InputError

MOST_BYTES = 200_000_000
MOST_PIXELS = 5_000_000
MOST_COLUMNS = 1000
_STATEMENT = re.compile(r"^\W*([a-z][\w-]*)\s*[:=]\s*(.*?)[\s,;\"]*$", re.I | re.M)


@dataclass
class Column:
    """Numbers with NaN for blanks. A fault is raised only if the column is used."""

    name: str
    values: np.ndarray
    unit: str | None = None
    fault: str | None = None

    def numbers(self) -> np.ndarray:
        if self.fault:
            raise InputError(self.fault)
        return self.values


@dataclass
class RawTable:
    """Columns, the text above them, and header keywords in upper case.

    `caseless` says that the format keeps no case in its names, as IDL does.
    """

    columns: list[Column]
    preamble: str = ""
    keywords: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    caseless: bool = False


def check_bytes(count: int) -> None:
    if count > MOST_BYTES:
        raise InputError(
            f"The file holds more than the limit of {MOST_BYTES // 10**6} MB unpacked. "
            "Keep only the line-centre columns of one slit."
        )


def check_pixels(count: int) -> None:
    if count > MOST_PIXELS:
        raise InputError(f"The table has more rows than the limit of {MOST_PIXELS:,}. Split it.")


def keywords_in(text: str) -> dict[str, str]:
    """Statements such as `# line: mg-ii-k`. The values of a repeated one are joined by newlines."""
    keywords: dict[str, list[str]] = {}
    for key, value in _STATEMENT.findall(text):
        keywords.setdefault(key.upper(), []).append(value)
    return {key: "\n".join(dict.fromkeys(values)) for key, values in keywords.items()}
