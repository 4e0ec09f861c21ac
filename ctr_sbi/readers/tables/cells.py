"""Numbers as people and programs write them."""

import math
import re
import unicodedata
from array import array

import numpy as np

from ctr_sbi.readers.tables.raw_table import Column

_BLANKS = {"", "-", "--", "---", ".", "...", "?", "na", "n/a", "n.a.", "null", "none", "indef"}
_BLANKS |= {"<na>", "#n/a", "#nv", "#num!", "#div/0!", "#value!", "missing", "masked", "\\n"}
_TRUTH = {"true": 1.0, "t": 1.0, "false": 0.0, "f": 0.0}
_TIDY = str.maketrans("−–—‐‑", "-----", "\u200b\u200e\u200f\ufeff\"'“”‘’")
_NUMBER = re.compile(r"([+-]?) ?(\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:[edq]([+-]?\d+))? ?(%?)", re.ASCII)
PLAIN_NUMBER = r"[+-]?[0-9]+(?:\.[0-9]*)?(?:[eE][+-]?[0-9]+)?"
_PLAIN = re.compile(PLAIN_NUMBER)
_ACCOUNTING_NEGATIVE = re.compile(r"\((\d*[.,]\d+)\)|(\d*[.,]\d+)-")
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")


def _tidy(cell: str) -> str:
    # Compatibility forms mend full-width digits, but would turn a raised digit into a plain one.
    plain = cell if re.search("[²³¹⁰-⁹₀-₉]", cell) else unicodedata.normalize("NFKC", cell)
    text = plain.translate(_TIDY).strip().lower()
    match = _ACCOUNTING_NEGATIVE.fullmatch(text)
    return f"-{match[1] or match[2]}" if match else text


def is_number(cell: str) -> bool:
    if _PLAIN.fullmatch(cell):
        return True
    text = _tidy(cell)
    return text in ("nan", "-nan") or _NUMBER.fullmatch(text) is not None


def is_blank(cell: str) -> bool:
    text = _tidy(cell)
    # Fortran prints stars for a value that overflows its field.
    return text in _BLANKS or not text.strip("*")


class ColumnReader:
    """Collects one column's cells, and how they were written."""

    def __init__(self, name: str, unit: str | None = None) -> None:
        self.name, self.unit = name, unit
        self.fault: str | None = None
        self.has_point = self.has_decimal_comma = False
        self._values = array("d")
        self._percent_signs = 0
        self._doubtful: str | None = None

    def add(self, cell: str, line: int) -> None:
        try:
            value = float(cell.replace("_", "?"))
            self.has_point = self.has_point or "." in cell
        except ValueError:
            value = math.nan if self.fault else self._untidy(cell, line)
        self._values.append(value)

    def add_absent(self, line: int) -> None:
        self.fault = self.fault or f"Line {line} ends before the column {self.name!r}. Complete it."
        self._values.append(math.nan)

    def finish(self, commas_are_decimal: bool) -> Column:
        values, fault = np.array(self._values), self.fault
        if self._doubtful and not commas_are_decimal:
            fault = fault or f"{self._doubtful} may hold a decimal or a thousands comma. Remove it."
        if 0 < self._percent_signs < np.count_nonzero(np.isfinite(values) & (np.abs(values) < 99)):
            fault = fault or f"Only some cells of {self.name!r} end in %. Write them all one way."
        return Column(self.name, values, "%" if self._percent_signs else self.unit, fault)

    def _untidy(self, cell: str, line: int) -> float:
        text = _tidy(cell)
        where = f"Line {line}: {cell.strip()[:40]!r} in the column {self.name!r}"
        if text in _TRUTH and re.search("mask|bad", self.name, re.I):
            return _TRUTH[text]
        match = _NUMBER.fullmatch(text)
        if match is None:
            if not is_blank(cell) and text.lstrip("+-") not in ("nan", "inf", "infinity"):
                self.fault = f"{where} is not a number. Correct it, or leave it blank."
            return math.nan
        sign, digits, exponent, percent = match.groups()
        if exponent is None and _MAYBE_THOUSANDS.fullmatch(digits):
            self._doubtful = self._doubtful or where
        else:
            self.has_decimal_comma |= "," in digits
        self.has_point |= "." in digits
        self._percent_signs += bool(percent)
        return float(f"{sign}{digits.replace(',', '.')}e{exponent or 0}")


def finish_columns(readers: list[ColumnReader]) -> list[Column]:
    """1,234 is read as a decimal only where the rest of the table proves that it is one."""
    numeric = [reader for reader in readers if not reader.fault]
    decimal = any(r.has_decimal_comma for r in numeric) and not any(r.has_point for r in numeric)
    return [reader.finish(decimal or reader.has_decimal_comma) for reader in readers]
