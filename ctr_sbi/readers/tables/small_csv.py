"""The cells of a small CSV file of ours, after a spreadsheet may have saved it again."""

import csv

from ctr_sbi.support.encodings import decode


def cells_of(content: bytes) -> list[list[str]]:
    lines = [x for x in decode(content).splitlines() if x.strip(" ,;\t")]
    lines = [x for x in lines if not x.startswith(("#", "sep="))]
    separator = max(",;\t", key=lines[0].count) if lines else ","
    rows = csv.reader((line.rstrip(" " + separator) for line in lines), delimiter=separator)
    return [[cell.strip() for cell in row] for row in rows]
