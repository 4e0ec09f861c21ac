"""From bytes to lines of text, and from a line to its cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterator

from ctr_sbi.support.errors import InputError

BLANKS = " "
DELIMITERS = ("\t", ";", "|", BLANKS, ",")
_LONGEST_LINE = 100_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMMENT = re.compile(r"\s*\"?(?:#(?!N/A|NV|NUM!|DIV/0!|VALUE!)|[;%!]|//)+")
_TRAILING_COMMENT = re.compile(r"\s(?:#(?!N/A|NV|NUM!|DIV/0!|VALUE!)|[;!] )[^\"]*$")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t])"(?:[^"]|"")*$')
_LONE_GREEK_MU = re.compile(rb"(?<![A-Za-z\x80-\xff])\xec(?![A-Za-z\x80-\xff])")
_WORD = re.compile(r"\"[^\"]*\"|\S+")


def decode(content: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    start = content[:400]
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Code pages agree on digits, so a wrong guess can only leave a name unrecognized.
        code_page = "cp1253" if _LONE_GREEK_MU.search(content[:100_000]) else "cp1252"
        text = "\0" if encoding else content.decode(code_page, errors="replace")
    text = text.rstrip("\x1a\0") if text.strip("\0") else text
    if "\0" in text:
        raise InputError(
            "The file is neither text nor FITS, npz or an IDL save file, or it is damaged. "
            "Export the slit as CSV."
        )
    return text.lstrip("\ufeff")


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
