"""Delimited text: find the delimiter and the header, then read the rows strictly."""

import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ctr_sbi.errors import InputError
from ctr_sbi.files import lines
from ctr_sbi.files.cells import ColumnReader, finish_columns, is_blank, is_number
from ctr_sbi.files.names import plain, role_of, split_unit
from ctr_sbi.files.table import MOST_COLUMNS, MOST_PIXELS, RawTable, check_pixels

_SEARCHED_LINES = 2000
_SAMPLED_LINES = 40
_MOST_CELLS = 50_000_000
_RULE = re.compile(r"[\s|+:,;]*[-=_]{2}[-=_\s|+:,;]*")
_LABEL = re.compile(r"^\s*(?:columns?|fields?)\s*[:=]", re.I)

Line = tuple[int, str]


@dataclass(frozen=True)
class _Header:
    number: int
    names: list[str]


def read_text(text: str, chosen: Mapping[str, str]) -> RawTable:
    rows = max(text.count("\n"), text.count("\r"))
    if rows > MOST_PIXELS + _SEARCHED_LINES:
        check_pixels(rows)
    head = list(itertools.islice(lines.numbered_lines(text), _SEARCHED_LINES))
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
    full_rows = [number for number, cells in data if len(cells) == width] or [data[0][0]]
    # A title may look like a row, but three such lines are the table.
    above = [line for line in head if line[0] < full_rows[min(2, len(full_rows) - 1)]]
    header = _find_header(above, delimiter, width, chosen)
    if header is None:
        if not chosen:
            raise InputError(
                f"No header names the {width} columns. Add one, such as mu,q,u,sigma, or say "
                "which is which with --columns mu=1,q=2,u=3,sigma=4."
            )
        header = _Header(data[0][0] - 1, [f"column {n + 1}" for n in range(width)])
    names = header.names
    if len(names) == width - 1 and all(cells[0].strip('" ').isdigit() for _, cells in data):
        names = ["", *names]
    readers = [ColumnReader(name.strip()) for name in names]
    body = (line for line in lines.numbered_lines(text) if line[0] > header.number)
    warnings = _fill(readers, body, delimiter, header)
    preamble = "\n".join(line for number, line in head if number < full_rows[0])
    return RawTable(finish_columns(readers), preamble, warnings=warnings)


def _could_be_row(line: str, delimiter: str) -> bool:
    cells = lines.split(line, delimiter)[:MOST_COLUMNS]
    return any(itertools.islice(filter(None, map(is_number, cells)), 1, 2))


def _header_cells(line: str, delimiter: str) -> list[str]:
    cells = lines.split(line, delimiter)
    if delimiter != lines.BLANKS:
        return cells
    names: list[str] = []
    for cell in cells:
        if names and (cell[0] in "[(" or cell == "%"):
            names[-1] += f" {cell}"
        else:
            names.append(cell)
    return names


def _find_header(
    above: list[Line], delimiter: str, width: int, chosen: Mapping[str, str]
) -> _Header | None:
    """The line that best names the columns. One in a comment may use another delimiter."""
    wanted = {plain(split_unit(name)[0]) for name in chosen.values() if not name.isdigit()}
    candidates = []
    for number, line in above:
        commented = lines.is_comment(line) and not (delimiter == ";" and line[0] == ";")
        bare = _LABEL.sub("", lines.uncomment(line) if commented else line)
        options = [(bare, delimiter)]
        options += [(lines.uncomment(bare), other) for other in lines.DELIMITERS]
        for rank, (words, splitter) in enumerate(options):
            names = _header_cells(words, splitter)[: MOST_COLUMNS + 1]
            known = sum(bool(role_of(n)) or plain(split_unit(n)[0]) in wanted for n in names)
            fits = len(names) == width
            own_line = not lines.is_comment(line) and splitter == delimiter
            if sum(map(is_number, names)) >= 2 and known < 2:
                continue
            if (fits and (known >= 2 or (own_line and known))) or (own_line and known >= 2):
                score = (own_line and known >= 2, fits, known, number, -rank)
                candidates.append((score, _Header(number, names)))
            elif fits and own_line and not any(map(is_number, names)):
                candidates.append(((False, False, 0, -number, 0), _Header(number, names)))
    return max(candidates, key=lambda candidate: candidate[0])[1] if candidates else None


def _fill(
    readers: list[ColumnReader], body: Iterator[Line], delimiter: str, header: _Header
) -> list[str]:
    warnings: list[str] = []
    rows = 0
    stray: Line | None = None
    for number, line in body:
        if not line[0].isdigit() and _is_remark(line, delimiter):
            if not rows and lines.is_comment(line):
                _take_units(readers, lines.split(lines.uncomment(line), delimiter), strict=True)
            continue
        cells = lines.split(line, delimiter)
        if not rows and not "".join(cells).strip("- "):
            continue
        if not line[0].isdigit() and _is_words(cells):
            if _header_cells(line, delimiter) == header.names:
                warnings[:] = [f"The header repeats on line {number}; all rows are one slit."]
            elif rows or not _take_units(readers, cells, strict=False):
                stray = stray or (number, line)
            continue
        if stray:
            raise InputError(
                f"Line {stray[0]} ({stray[1].strip()[:40]!r}) is not a row of the table. "
                "Remove it or start it with #; keep one slit a file."
            )
        _add_row(readers, cells, number, delimiter)
        rows += 1
        if rows * len(readers) > _MOST_CELLS:
            raise InputError(f"The table exceeds the limit of {_MOST_CELLS:,} cells. Split it.")
    if stray:
        warnings.append(f"The text after the table, from line {stray[0]}, was ignored.")
    return warnings


def _is_words(cells: list[str]) -> bool:
    """Text with at most a stray number, as in a row of units or a footer."""
    numbers = 0
    for cell in cells:
        numbers += is_number(cell) and not cell.strip().lower().startswith(("1e-", "10"))
        if numbers > 1:
            return False
    return not all(is_blank(cell) or is_number(cell) for cell in cells)


def _take_units(readers: list[ColumnReader], cells: list[str], *, strict: bool) -> bool:
    """Read a row of units below the header. In a comment it must look like one."""
    units = [cell.strip().strip('[]()"') for cell in cells]
    if strict and not any(unit.lower() in ("%", "percent", "fraction") for unit in units):
        return False
    if len(units) < len(readers):
        # Blanks cannot mark an empty cell, but one unit repeated belongs to the polarization.
        polarized = [
            r for r in readers if role_of(r.name) in ("q", "u", "sigma", "sigma_q", "sigma_u")
        ]
        if len(set(units)) > 1 or len(units) != len(polarized):
            return False
        readers = polarized
    if any(units[len(readers) :]) or any(reader.unit for reader in readers):
        return False
    for reader, unit in zip(readers, units, strict=False):
        reader.unit = None if is_blank(unit) else unit
    return True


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
