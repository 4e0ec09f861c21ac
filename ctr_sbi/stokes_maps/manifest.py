"""The manifest of a grid: a CSV file with the columns file, mu and one for each parameter.

With the columns azimuth and snapshot, a node of the grid may have several views.
"""

import csv
import itertools
import math
from dataclasses import dataclass
from pathlib import Path

from ctr_sbi.support.encodings import decode
from ctr_sbi.support.errors import InputError

_OF_VIEW = ("azimuth", "snapshot")


@dataclass(frozen=True)
class Manifest:
    """Sorted nodes of mu and of each parameter, and the files: the `views` of one node run
    fastest, and then the last parameter."""

    mu: list[float]
    parameters: dict[str, list[float]]
    files: list[Path]
    views: int = 1


def read_manifest(path: Path) -> Manifest:
    try:
        lines = decode(path.read_bytes()).splitlines()
        lines = [line for line in lines if line.strip(" ,;\t") and line[0] != "#"]
        separator = max(",;\t", key="".join(lines[:1]).count)
        rows = csv.reader((line.rstrip(" " + separator) for line in lines), delimiter=separator)
        return _parse(_in_order([[cell.strip() for cell in row] for row in rows]), path.parent)
    except OSError as error:
        raise InputError(f"Cannot read the manifest {path}: {error.strerror}.") from None
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def _in_order(rows: list[list[str]]) -> list[list[str]]:
    """With the columns that are no parameters first."""
    names = [name.lower() for name in rows[0]] if rows else []
    leading = ["file", "mu", *(_OF_VIEW if set(_OF_VIEW) <= set(names) else ())]
    first = [names.index(name) for name in leading if name in names]
    order = [*first, *(n for n in range(len(names)) if n not in first)]
    return [[row[n] for n in order] if len(row) == len(names) else row for row in rows]


def _parse(rows: list[list[str]], folder: Path) -> Manifest:
    header = rows[0] if rows else []
    leading = [name.lower() for name in header[:4]]
    first = 4 if leading[2:] == list(_OF_VIEW) else 2
    if leading[:2] != ["file", "mu"] or len(header) <= first or len(rows) < 2:
        raise InputError(
            "A manifest is a CSV with the header file,mu,<parameters> and a row a map."
        )
    names = ["mu", *header[first:]]
    if len(set(names)) < len(names) or not all(names):
        raise InputError("Each parameter needs a name of its own in the header.")
    files: dict[tuple[tuple[float, ...], tuple], Path] = {}
    for row in rows[1:]:
        node, view = _node_and_view(row, first, len(header))
        if (node, view) in files:
            raise InputError(
                f"{_describe(names, node, view)} is listed twice. Keep one map a node."
            )
        files[node, view] = folder / row[0]
        if not files[node, view].is_file():
            raise InputError(f"The map {row[0]} is missing. Paths are relative to the manifest.")
    axes = [sorted(set(values)) for values in zip(*(node for node, _ in files), strict=True)]
    views = sorted({view for _, view in files})
    every = list(itertools.product(itertools.product(*axes), views))
    if hole := next((each for each in every if each not in files), None):
        raise InputError(
            f"The grid has a hole: the map for {_describe(names, *hole)} is missing. "
            "It needs every combination of the values."
        )
    if axes[0][0] < 0 or axes[0][-1] > 1:
        raise InputError("mu must lie in [0, 1].")
    parameters = {x: values for x, values in zip(names[1:], axes[1:], strict=True) if values[1:]}
    # `synthesize` writes all of its columns, whether or not they vary.
    if (fixed := [x for x in names[1:] if x not in parameters]) and not (views[0] and parameters):
        cure = "as in --field-scale 0,1,4" if views[0] else "or remove that column"
        raise InputError(f"{fixed[0]} has one value only. Add maps, {cure}.")
    return Manifest(axes[0], parameters, [files[each] for each in every], len(views))


def _node_and_view(row: list[str], first: int, columns: int) -> tuple[tuple[float, ...], tuple]:
    """mu and the parameters; and the azimuth and the snapshot, if the manifest has them."""
    try:
        numbers = [float(cell) for cell in row[1 : min(first, 3)] + row[first:]]
    except ValueError:
        numbers = [math.nan]
    if len(row) != columns or not all(map(math.isfinite, numbers)):
        count = columns - first // 2
        raise InputError(f"The row {','.join(row)!r} needs a file and {count} finite numbers.")
    view = (numbers.pop(1), row[3]) if first > 2 else ()
    return tuple(numbers), view


def _describe(names: list[str], node: tuple[float, ...], view: tuple) -> str:
    values = (f"{name} = {value:g}" for name, value in zip(names, node, strict=True))
    return ", ".join(
        [*values, *(f"{x} = {value}" for x, value in zip(_OF_VIEW, view, strict=False))]
    )
