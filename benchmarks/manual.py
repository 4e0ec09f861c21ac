"""The manual's tables, from the stored ones.

A page marks a place with `<!-- table: NAME -->` and `<!-- end -->`. Several names make one table.
"""

import re
from collections.abc import Sequence

from benchmarks import results

DOCS = results.ROOT / "docs"
_MARKED = re.compile(r"(<!-- table: ([\w ]+) -->\n).*?(<!-- end -->)", re.S)
_FIGURE = re.compile(r"(-?\d+\.?\d*)( ± \S+)?")
# Rows of one kind, by their numbers from 0. The manual shows them as one, with their range.
FOLDED: dict[str, dict[str, Sequence[int]]] = {
    "laws": {"each of the seven laws": range(7)},
    "terrain": {"hills, mountains or crests": range(3)},
    "set_aside": {"domes, spikes or furrows": range(3)},
    "instruments": {"2, 8 or 24 pixels": range(3, 6), "one or four regions of Ca I": (6, 7)},
    "lyman_alpha": {"seven kinds of structure, 0.5″ to 30″": range(7)},
    "several": {"eight slits, each law": range(1, 8)},
    "channel_faults": {"none; spikes, fill values or honestly noisy pixels": (0, 1, 2, 3, 4, 10)},
    "short_slits": {"16, 32 or 64 pixels, with a sigma of 0.1 or 0.2 %": range(6)},
    "networks": {"`clasp`": range(3), "`clasp`, other slits": range(6, 11)},
    "brute_force": {"ly-alpha": (0, 1), "mg-ii-k": (2, 3), "ca-i-4227": (4, 5)},
    "finer_table": {"200 to 20000": range(6)},
    "checks": {"q and u or their signal doubled; an offset of U; a spike; patches": range(5)},
    "correlated": {"… in thirds of the lengths, 0.32″ to 32″": range(4, 7)},
    "model_grid": {"four other grids": (5, 0, 7, 9), "the same four": (6, 1, 8, 10)},
}


def with_measured_tables(page: str) -> str:
    return _MARKED.sub(lambda mark: f"{mark[1]}{_table(mark[2].split())} {mark[3]}", page)


def shown_tables(page: str) -> list[str]:
    return [name for _, names, _ in _MARKED.findall(page) for name in names.split()]


def rewrite() -> None:
    for path in DOCS.glob("*.md"):
        if (new := with_measured_tables(old := path.read_text("utf-8"))) != old:
            path.write_text(new, "utf-8")


def _table(names: Sequence[str]) -> str:
    tables = {name: results.stored(name) for name in names}
    header, rows = tables[names[0]]["header"], []
    origins: dict[str, list[str]] = {}
    for name, table in tables.items():
        origins.setdefault(f"at {table['commit']}; {table['machine']}", []).append(name)
        if table["header"][1:] != header[1 : len(table["header"])]:
            raise ValueError(f"{name} does not have the columns of {names[0]}.")
        for number, row in enumerate(folded(table["rows"], FOLDED.get(name, {}))):
            source = [] if len(names) == 1 else ["" if number else f"`{name}`"]
            rows.append([*source, *row, *[""] * (len(header) - len(row))])
    header = header if len(names) == 1 else ["Table", "Case", *header[1:]]
    commands = (f"`python -m benchmarks {' '.join(each)}` {x}." for x, each in origins.items())
    body = results.heading(header) + "".join(map(results.line, rows))
    return f"{body}\n{' '.join(commands)}"


def folded(rows: Sequence[Sequence[str]], kinds: dict[str, Sequence[int]]) -> list[list[str]]:
    """Each kind stands where its first row stood."""
    shown = {number: list(row) for number, row in enumerate(rows)}
    for label, numbers in kinds.items():
        _, *columns = zip(*(shown.pop(number) for number in numbers), strict=True)
        shown[numbers[0]] = [label, *map(_span, columns)]
    return [shown[number] for number in sorted(shown)]


def _span(cells: Sequence[str]) -> str:
    figures = [found[1] for cell in cells if (found := _FIGURE.fullmatch(cell))]
    if len(figures) < len(cells):
        return "; ".join(dict.fromkeys(cells))
    return " to ".join(dict.fromkeys([min(figures, key=float), max(figures, key=float)]))
