"""Delimited text: find the delimiter and the header, then read the rows strictly."""

import itertools
import re
from collections.abc import Iterator, Mapping

import numpy as np

from ctr_sbi.readers.tables import text_lines as lines
from ctr_sbi.readers.tables.cells import ColumnReader, finish_columns, is_blank, is_number
from ctr_sbi.readers.tables.header import Header, Line, find_header, header_cells, take_units
from ctr_sbi.readers.tables.raw_table import (
    MOST_COLUMNS,
    MOST_PIXELS,
    RawTable,
    check_pixels,
    keywords_in,
)
from ctr_sbi.support.errors import InputError

_SEARCHED_LINES, _SEARCHED_TEXT = 2000, 4_000_000
_SAMPLED_LINES = 40
_MOST_CELLS = 50_000_000
_RULE = re.compile(r"[\s|+:,;]*[-=_]{2}[-=_\s|+:,;]*")


def read_text(text: str, chosen: Mapping[str, str]) -> RawTable:
    rows = max(text.count("\n"), text.count("\r"))
    if rows > MOST_PIXELS + _SEARCHED_LINES:
        check_pixels(rows)
    start = text if len(text) < _SEARCHED_TEXT else text[: text.rfind("\n", 0, _SEARCHED_TEXT) + 1]
    head = list(itertools.islice(lines.numbered_lines(start or text), _SEARCHED_LINES))
    if not head:
        raise InputError("The file is empty. A slit needs the columns mu, q, u and sigma.")
    errors = []
    # Blanks and tabs can split a file alike; if the first reading is ragged the second may not be.
    for delimiter in _likeliest_delimiters(head):
        try:
            return _read(text, head, delimiter, chosen)
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _numbers_in(line: str, delimiter: str) -> int:
    return sum(map(is_number, lines.split(line, delimiter)[:MOST_COLUMNS]))


def _is_remark(line: str, delimiter: str) -> bool:
    """A line that starts with the delimiter ; is a row with an empty first cell."""
    if delimiter == ";" and line.lstrip().startswith(";") and _numbers_in(line, ";") >= 2:
        return False
    return lines.is_comment(line) or _RULE.fullmatch(line) is not None


def _likeliest_delimiters(head: list[Line]) -> list[str]:
    scores = {}
    for delimiter in lines.DELIMITERS:
        rows = (line for _, line in reversed(head) if not _is_remark(line, delimiter))
        counts = (_numbers_in(line, delimiter) for line in itertools.islice(rows, _SAMPLED_LINES))
        scores[delimiter] = sum(count for count in counts if count >= 2)
    best = max(scores.values())
    if not best:
        raise InputError(
            "The file has no rows of numbers. Write one pixel a line, under a header such as "
            "mu,q,u,sigma."
        )
    return [delimiter for delimiter, score in scores.items() if score == best]


def _read(text: str, head: list[Line], delimiter: str, chosen: Mapping[str, str]) -> RawTable:
    data = [
        (number, lines.split(line, delimiter))
        for number, line in head
        if not _is_remark(line, delimiter) and _could_be_row(line, delimiter)
    ]
    width = int(np.median([len(cells) for _, cells in data[-_SAMPLED_LINES:]] or [0]))
    if not 2 <= width <= MOST_COLUMNS:
        raise InputError(f"A slit table has 2 to {MOST_COLUMNS} columns, one pixel a line.")
    # By its size, so that a table beyond the limit is never parsed.
    if len(text) > _MOST_CELLS:
        rows = text.count("\n") or text.count("\r")
        _check_cells(rows * width * len(data) // head[-1][0])
    full_rows = [number for number, cells in data if len(cells) == width] or [data[0][0]]
    # A title may look like a row, but three such lines are the table.
    above = [line for line in head if line[0] < full_rows[min(2, len(full_rows) - 1)]]
    header = find_header(above, delimiter, width, chosen)
    if header is None:
        if not chosen:
            raise InputError(
                f"No header names the {width} columns. Add one, such as mu,q,u,sigma, or say "
                "which is which with --columns mu=1,q=2,u=3,sigma=4."
            )
        header = Header(data[0][0] - 1, [f"column {n + 1}" for n in range(width)])
    names = header.names
    if len(names) == width - 1 and all(cells[0].strip('" ').isdigit() for _, cells in data):
        names = ["", *names]
    readers = [ColumnReader(name.strip()) for name in names]
    body = (line for line in lines.numbered_lines(text) if line[0] > header.number)
    warnings = _fill(readers, body, delimiter, header)
    preamble = "\n".join(line for number, line in head if number < full_rows[0])
    return RawTable(finish_columns(readers), preamble, keywords_in(preamble), warnings)


def _could_be_row(line: str, delimiter: str) -> bool:
    cells = lines.split(line, delimiter)[:MOST_COLUMNS]
    return any(itertools.islice(filter(None, map(is_number, cells)), 1, 2))


def _fill(
    readers: list[ColumnReader], body: Iterator[Line], delimiter: str, header: Header
) -> list[str]:
    warnings: list[str] = []
    rows = 0
    stray: Line | None = None
    for number, line in body:
        if not line[0].isdigit() and _is_remark(line, delimiter):
            if not rows and lines.is_comment(line):
                take_units(readers, lines.split(lines.uncomment(line), delimiter), strict=True)
            continue
        cells = lines.split(line, delimiter)
        if not rows and not "".join(cells).strip("- "):
            continue
        if not line[0].isdigit() and _is_words(cells):
            if header_cells(line, delimiter) == header.names:
                warnings[:] = [f"The header repeats on line {number}; all rows are one slit."]
            elif rows or not take_units(readers, cells, strict=False):
                stray = stray or (number, line)
            continue
        if stray:
            raise InputError(
                f"Line {stray[0]} ({stray[1].strip()[:40]!r}) is not a row of the table. "
                "Remove it or start it with #; keep one slit a file."
            )
        _add_row(readers, cells, number, delimiter)
        rows += 1
        _check_cells(rows * len(readers))
    if stray:
        warnings.append(f"The text after the table, from line {stray[0]}, was ignored.")
    return warnings


def _check_cells(count: int) -> None:
    if count > _MOST_CELLS:
        raise InputError(f"The table exceeds the limit of {_MOST_CELLS:,} cells. Split it.")


def _is_words(cells: list[str]) -> bool:
    """Text with at most a stray number, as in a row of units or a footer."""
    numbers = 0
    for cell in cells:
        numbers += is_number(cell) and not cell.strip().lower().startswith(("1e-", "10"))
        if numbers > 1:
            return False
    return not all(is_blank(cell) or is_number(cell) for cell in cells)


def _add_row(readers: list[ColumnReader], cells: list[str], number: int, delimiter: str) -> None:
    shifted = len(cells) < len(readers) and delimiter == lines.BLANKS
    if shifted or any(cell.strip() for cell in cells[len(readers) :]):
        raise InputError(
            f"Line {number} has {len(cells)} cells where the header has {len(readers)}. Write nan "
            "for a missing value, and do not use the comma as both delimiter and decimal mark."
        )
    for reader, cell in zip(readers, cells, strict=False):
        reader.add(cell, number)
    for reader in readers[len(cells) :]:
        reader.add_absent(number)
