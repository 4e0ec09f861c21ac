"""The lines of a text table that name its columns and their units."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from ctr_sbi.readers.tables import text_lines as lines
from ctr_sbi.readers.tables.cells import ColumnReader, is_blank, is_number
from ctr_sbi.readers.tables.names import plain, role_of, split_unit
from ctr_sbi.readers.tables.raw_table import MOST_COLUMNS

_LABEL = re.compile(r"^\s*(?:columns?|fields?)\s*[:=]", re.I)
Line = tuple[int, str]


@dataclass(frozen=True)
class Header:
    number: int
    names: list[str]


def header_cells(line: str, delimiter: str) -> list[str]:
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


def find_header(
    above: list[Line], delimiter: str, width: int, chosen: Mapping[str, str]
) -> Header | None:
    """The line that best names the columns. One in a comment may use another delimiter."""
    wanted = {plain(split_unit(name)[0]) for name in chosen.values() if not name.isdigit()}
    candidates = []
    for number, line in above:
        commented = lines.is_comment(line) and not (delimiter == ";" and line[0] == ";")
        bare = _LABEL.sub("", lines.uncomment(line) if commented else line)
        options = [(bare, delimiter)]
        options += [(lines.uncomment(bare), other) for other in lines.DELIMITERS]
        for rank, (words, splitter) in enumerate(options):
            names = header_cells(words, splitter)[: MOST_COLUMNS + 1]
            known = sum(bool(role_of(n)) or plain(split_unit(n)[0]) in wanted for n in names)
            fits = len(names) == width
            own_line = not lines.is_comment(line) and splitter == delimiter
            if sum(map(is_number, names)) >= 2 and known < 2:
                continue
            if (fits and (known >= 2 or (own_line and known))) or (own_line and known >= 2):
                score = (own_line and known >= 2, fits, known, number, -rank)
                candidates.append((score, Header(number, names)))
            elif fits and own_line and not any(map(is_number, names)):
                candidates.append(((False, False, 0, -number, 0), Header(number, names)))
    return max(candidates, key=lambda candidate: candidate[0])[1] if candidates else None


def take_units(readers: list[ColumnReader], cells: list[str], *, strict: bool) -> bool:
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
