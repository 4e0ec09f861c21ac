"""From the bytes of a text file to its text, in whatever encoding it was saved."""

import codecs
import re

from ctr_sbi.support.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LONE_GREEK_MU = re.compile(rb"(?<![A-Za-z\x80-\xff])\xec(?![A-Za-z\x80-\xff])")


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
