"""A manifest: a CSV file with the columns file, mu and one for each parameter of the maps.

With the columns azimuth and snapshot, a node of the grid may have several views.
"""

import contextlib
import csv
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ctr_sbi.readers.tables.small_csv import cells_of
from ctr_sbi.support.errors import InputError

_OF_VIEW = ("azimuth", "snapshot")
_LAYOUT = "A manifest is a CSV with the header file,mu,<parameters> and a row a map."


class ListedMap(NamedTuple):
    """One row. `view` holds those of the azimuth and the snapshot that the manifest has."""

    file: Path
    mu: float
    parameters: dict[str, float]
    view: dict[str, float | str]

    @property
    def snapshot(self) -> str:
        return str(self.view.get("snapshot", ""))

    @property
    def place(self) -> dict[str, float | str]:
        return {"mu": self.mu, **self.parameters, **self.view}


@dataclass(frozen=True)
class Manifest:
    """Sorted nodes of mu and of each parameter, and the files: the views of one node run
    fastest, and then the last parameter. `snapshots` names that of each view."""

    mu: list[float]
    parameters: dict[str, list[float]]
    files: list[Path]
    snapshots: list[str]

    @property
    def views(self) -> int:
        return len(self.snapshots)


def read_listed(path: Path) -> list[ListedMap]:
    """Any maps. They need not form a grid, and a column of remarks is passed over."""
    with _naming(path):
        header, *rows = _without_remarks(_cells(path))
        return _listed(header, rows, [x for x in _OF_VIEW if x in map(str.lower, header)], path)


def read_manifest(path: Path) -> Manifest:
    """A whole grid. An azimuth or a snapshot without the other is one of its parameters."""
    with _naming(path):
        header, *rows = _cells(path)
        of_view = _OF_VIEW if set(_OF_VIEW) <= set(map(str.lower, header)) else ()
        if len(header) <= 2 + len(of_view):
            raise InputError(_LAYOUT)
        return _as_grid(_listed(header, rows, of_view, path))


def is_manifest(path: Path) -> bool:
    with contextlib.suppress(InputError), _naming(path):
        return "file" in map(str.lower, _cells(path)[0])
    return False


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot read the manifest {path}: {error.strerror}.") from None
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def _cells(path: Path) -> list[list[str]]:
    if not (rows := cells_of(path.read_bytes())):
        raise InputError(_LAYOUT)
    return rows


def _without_remarks(table: list[list[str]]) -> list[list[str]]:
    if len(set(map(len, table))) > 1:
        return table
    kept = [
        column
        for column in zip(*table, strict=True)
        if column[0].lower() in ("file", "mu", *_OF_VIEW) or any(map(_is_number, column[1:]))
    ]
    return [list(row) for row in zip(*kept, strict=True)] or table


def _is_number(cell: str) -> bool:
    with contextlib.suppress(ValueError):
        return math.isfinite(float(cell))
    return False


def _listed(
    header: list[str], rows: list[list[str]], of_view: Sequence[str], path: Path
) -> list[ListedMap]:
    names = [x.lower() if x.lower() in ("file", "mu", *of_view) else x for x in header]
    if not ({"file", "mu"} <= set(names) and rows):
        raise InputError(_LAYOUT)
    if len(set(names)) < len(names) or not all(names):
        raise InputError("Each parameter needs a name of its own in the header.")
    found: dict[tuple, ListedMap] = {}
    for row in rows:
        listed = _row(names, row, of_view, path.parent)
        if found.setdefault(tuple(listed.place.values()), listed) is not listed:
            raise InputError(f"{_describe(listed.place)} is listed twice. Keep one map a node.")
        if not listed.file.is_file():
            name = row[names.index("file")]
            raise InputError(f"The map {name} is missing. Paths are relative to the manifest.")
        if not 0 <= listed.mu <= 1:
            raise InputError("mu must lie in [0, 1].")
    return list(found.values())


def _row(names: list[str], row: list[str], of_view: Sequence[str], folder: Path) -> ListedMap:
    texts = {"file", "snapshot"} & {"file", *of_view}
    cells = dict(zip(names, row, strict=False))
    odd = [f": see {k}" for k, x in cells.items() if k not in texts and not _is_number(x)]
    if odd or len(row) != len(names):
        wanted = f"a file and {len(names) - len(texts)} finite numbers{next(iter(odd), '')}"
        raise InputError(f"The row {','.join(row)!r} needs {wanted}.")
    numbers = {name: float(cell) for name, cell in cells.items() if name not in texts}
    view = {name: numbers.pop(name, cells[name]) for name in of_view}
    return ListedMap(folder / cells["file"], numbers.pop("mu"), numbers, view)


def _as_grid(listed: list[ListedMap]) -> Manifest:
    files, names = {tuple(x.place.values()): x.file for x in listed}, [*listed[0].place]
    axes = {name: sorted({x.parameters[name] for x in listed}) for name in listed[0].parameters}
    mu, views = sorted({x.mu for x in listed}), sorted({(*x.view.values(),) for x in listed})
    every = [(*node, *x) for node in itertools.product(mu, *axes.values()) for x in views]
    if hole := next((each for each in every if each not in files), None):
        raise InputError(
            f"The grid has a hole: the map for {_describe(dict(zip(names, hole, strict=True)))} is "
            "missing. It needs every combination of the values."
        )
    parameters = {name: values for name, values in axes.items() if values[1:]}
    # `synthesize` writes all of its columns, whether or not they vary.
    if (fixed := [x for x in axes if x not in parameters]) and not (views[0] and parameters):
        cure = "as in --field-scale 0,1,4" if views[0] else "or remove that column"
        raise InputError(f"{fixed[0]} has one value only. Add maps, {cure}.")
    snapshots = [str(view[-1]) if view else "" for view in views]
    return Manifest(mu, parameters, [files[each] for each in every], snapshots)


def _describe(place: dict[str, float | str]) -> str:
    return ", ".join(f"{k} = {x if isinstance(x, str) else f'{x:g}'}" for k, x in place.items())
