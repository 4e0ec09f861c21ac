"""From text to its lines, and from a line to its cells."""

import csv
import io
import re
from collections.abc import Iterator

from ctr_sbi.support.errors import InputError

BLANKS = " "
DELIMITERS = ("\t", ";", "|", BLANKS, ",")
_LONGEST_LINE = 100_000
_COMMENT = re.compile(r"\s*\"?(?:#(?!N/A|NV|NUM!|DIV/0!|VALUE!)|[;%!]|//)+")
_TRAILING_COMMENT = re.compile(r"\s(?:#(?!N/A|NV|NUM!|DIV/0!|VALUE!)|[;!] )[^\"]*$")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t])"(?:[^"]|"")*$')
_WORD = re.compile(r"\"[^\"]*\"|\S+")


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines that hold something. A quoted cell may run over several."""
    lines = enumerate(io.StringIO(text, newline=None), 1)
    for number, line in lines:
        while len(line) <= _LONGEST_LINE and '"' in line and _opens_a_quote(line):
            following = next(lines, None)
            if following is None:
                raise InputError(f"Line {number} opens a quote that is never closed. Close it.")
            line = f"{line.rstrip()} {following[1]}"
        if len(line) > _LONGEST_LINE:
            raise InputError(
                f"Line {number} is longer than the limit of {_LONGEST_LINE:,} characters. "
                "Write one pixel a line, and close every quote."
            )
        if line.strip(' \t\n,;|"\xa0\f'):
            yield number, line.rstrip("\n")


def _opens_a_quote(line: str) -> bool:
    return line.count('"') % 2 == 1 and not is_comment(line) and bool(_OPEN_QUOTE.search(line))


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def uncomment(line: str) -> str:
    return _COMMENT.sub("", line, 1) if is_comment(line) else line


def split(line: str, delimiter: str) -> list[str]:
    if "#" in line or (delimiter != ";" and ("; " in line or "! " in line)):
        line = _TRAILING_COMMENT.sub("", line)
    if delimiter == BLANKS:
        return _WORD.findall(line) if '"' in line else line.split()
    if '"' in line:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return line.split(delimiter)
