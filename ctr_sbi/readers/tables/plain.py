"""A short cut for the commonest file: comments, a header and nothing but plain numbers in CSV.

It reads such a file exactly as the general reader does, several times as fast.
"""

import re

import numpy as np

from ctr_sbi.readers.tables.cells import PLAIN_NUMBER
from ctr_sbi.readers.tables.names import role_of
from ctr_sbi.readers.tables.raw_table import MOST_COLUMNS, Column, RawTable, keywords_in

_LONGEST_TEXT = 1_000_000
_TOP = re.compile(r"(?:#[^\r\n]{0,1000}\n){0,100}([A-Za-z][\w/,%\[\]]{0,1000})\n")


def read_plain(text: str) -> RawTable | None:
    """None for any other file."""
    if len(text) > _LONGEST_TEXT or not (top := _TOP.match(text)):
        return None
    names, body = top[1].split(","), text[top.end() :]
    if not {"q", "u"} <= set(map(role_of, names)) or len(names) > MOST_COLUMNS:
        return None
    if not re.fullmatch(f"(?:{','.join([PLAIN_NUMBER] * len(names))}\n){{3,}}+", body):
        return None
    values = np.array(body[:-1].replace("\n", ",").split(","), float).reshape(-1, len(names))
    columns = [Column(name, column) for name, column in zip(names, values.T.copy(), strict=True)]
    preamble = top[0][:-1]
    return RawTable(columns, preamble, keywords_in(preamble))
