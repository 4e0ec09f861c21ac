"""The manifest of a grid: a CSV file with the columns file, mu and one for each parameter."""

import csv
import itertools
import math
from dataclasses import dataclass
from pathlib import Path

from ctr_sbi.support.encodings import decode
from ctr_sbi.support.errors import InputError


@dataclass(frozen=True)
class Manifest:
    """Sorted nodes of mu and of each parameter, and the files with the last one running fastest."""

    mu: list[float]
    parameters: dict[str, list[float]]
    files: list[Path]


def read_manifest(path: Path) -> Manifest:
    try:
        lines = decode(path.read_bytes()).splitlines()
        rows = list(csv.reader(line for line in lines if line.strip(" ,") and line[0] != "#"))
        return _parse([[cell.strip() for cell in row] for row in rows], path.parent)
    except OSError as error:
        raise InputError(f"Cannot read the manifest {path}: {error.strerror}.") from None
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def _parse(rows: list[list[str]], folder: Path) -> Manifest:
    header = rows[0] if rows else []
    if [name.lower() for name in header[:2]] != ["file", "mu"] or len(header) < 3 or len(rows) < 2:
        raise InputError(
            "A manifest is a CSV with the header file,mu,<parameters> and a row a map."
        )
    names = ["mu", *header[2:]]
    if len(set(names)) < len(names) or not all(names):
        raise InputError("Each parameter needs a name of its own in the header.")
    files: dict[tuple[float, ...], Path] = {}
    for row in rows[1:]:
        node = _node(row, len(names))
        if node in files:
            raise InputError(f"{_describe(names, node)} is listed twice. Keep one map a node.")
        files[node] = folder / row[0]
        if not files[node].is_file():
            raise InputError(f"The map {row[0]} is missing. Paths are relative to the manifest.")
    axes = [sorted(set(values)) for values in zip(*files, strict=True)]
    if hole := next((node for node in itertools.product(*axes) if node not in files), None):
        raise InputError(
            f"The grid has a hole: the map for {_describe(names, hole)} is missing. "
            "It needs every combination of the values."
        )
    if axes[0][0] < 0 or axes[0][-1] > 1:
        raise InputError("mu must lie in [0, 1].")
    for name, values in zip(names[1:], axes[1:], strict=True):
        if len(values) < 2:
            raise InputError(f"{name} has one value only. Add maps, or remove that column.")
    parameters = dict(zip(names[1:], axes[1:], strict=True))
    return Manifest(axes[0], parameters, [files[node] for node in itertools.product(*axes)])


def _node(row: list[str], count: int) -> tuple[float, ...]:
    try:
        node = tuple(float(cell) for cell in row[1:])
    except ValueError:
        node = ()
    if len(node) != count or not all(map(math.isfinite, node)):
        raise InputError(f"The row {','.join(row)!r} needs a file and {count} finite numbers.")
    return node


def _describe(names: list[str], node: tuple[float, ...]) -> str:
    return ", ".join(f"{name} = {value:g}" for name, value in zip(names, node, strict=True))
