"""What every format is reduced to, before any column is given a meaning."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ctr_sbi.errors import InputError

MOST_BYTES = 200_000_000
MOST_PIXELS = 5_000_000
MOST_COLUMNS = 1000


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
    """Columns, the text above them, and header keywords in upper case."""

    columns: list[Column]
    preamble: str = ""
    keywords: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def check_bytes(count: int) -> None:
    if count > MOST_BYTES:
        raise InputError(
            f"The file holds more than the limit of {MOST_BYTES // 10**6} MB unpacked. "
            "Keep only the line-centre columns of one slit."
        )


def check_pixels(count: int) -> None:
    if count > MOST_PIXELS:
        raise InputError(f"The table has more rows than the limit of {MOST_PIXELS:,}. Split it.")
