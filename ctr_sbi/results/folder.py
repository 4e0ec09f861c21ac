"""A folder of results. Nothing is replaced unless asked, an input never, and no row is lost."""

import contextlib
import csv
import hashlib
import io
import itertools
import json
import os
import re
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock

from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.results.inputs import described, described_grid
from ctr_sbi.results.record import (
    BASIS_KEYS,
    LINE_KEYS,
    PLACE_KEYS,
    VERDICT_KEYS,
    strict,
    table_row,
)
from ctr_sbi.results.view import named_draws, stored_observation
from ctr_sbi.support.atomic import identity, write_text
from ctr_sbi.support.numbers import digits_for
from ctr_sbi.support.version import __version__, code_digest

FORMAT_VERSION = 1
DRAWS, _LONGEST_STEM = 2000, 100
# Between the names of the files of one joint result.
JOINER = " + "
# The options that may name a file.
FILE_OPTIONS = ("curve", "model_grid", "checkpoint")
_ENDINGS = (".json", "_draws.csv", ".png")
# What a spreadsheet would run as a formula, or turn into a number or a date.
_NOT_TEXT = re.compile(r"\s*[=+\-@].*|[\t\r].*|[\d\s.,:/eE%-]+", re.S)


class ResultFolder:
    """The files of one call. The version, the checkpoint and the options go into them."""

    def __init__(
        self,
        folder: Path,
        inputs: Iterable[str | None],
        options: Mapping[str, Any],
        *,
        overwrite: bool,
    ) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, self._overwrite, self._options = folder, overwrite, strict(options, 17)
        self._inputs = set(map(identity, filter(None, inputs))) - {None}
        self._other_inputs = {
            key: (described_grid if key == "model_grid" else described)(str(options[key]), folder)
            for key in FILE_OPTIONS
            if options.get(key) and Path(str(options[key])).expanduser().is_file()
        }
        self._claimed: set[str] = set()
        self._next_number: dict[str, int] = {}
        self._rows: list[dict[str, Any]] = []

    def add(
        self,
        record: Mapping[str, Any],
        posterior: Posterior,
        tag: str = "",
        more: Sequence[str] = (),
        files: Sequence[str] = (),
    ) -> Path:
        """Write the summary and the draws, and return the path reserved for the picture.

        The same stem is free for `more` endings. `files` are those that this result was read from.
        """
        provenance = self._provenance(posterior.checkpoint)
        inputs = {
            "inputs": [described(name, self._folder) for name in files],
            "code": code_digest(),
            "other_inputs": self._other_inputs,
        }
        observation = json.dumps(stored_observation(posterior), allow_nan=False)
        with self._turn():
            stem = _stem(record["file"], is_file=bool(files)) + tag
            summary, draws, picture, *_ = self._claim(stem, (*_ENDINGS, *more))
            # An earlier picture would not show these numbers.
            picture.unlink(missing_ok=True)
            # The many numbers of the observation stand on one line, after what people read.
            text = json.dumps({**record, **provenance, **inputs}, indent=1).removesuffix("\n}")
            write_text(summary, f'{text},\n "observation": {observation}\n}}\n')
        columns = named_draws(posterior, posterior.sample(DRAWS, torch.Generator().manual_seed(0)))
        theta = np.stack(list(columns.values()), 1)
        line = (
            ",".join(f"%.{3 + digits_for(*x)}g" for x in np.quantile(theta, [0.16, 0.84], 0).T)
            + "\n"
        )
        header = _csv([map(_as_text, columns)])
        write_text(draws, header + line * DRAWS % tuple(theta.ravel().tolist()))
        self._add_row(table_row(record) | {"summary": summary.name}, provenance)
        return picture

    @property
    def has_results(self) -> bool:
        return any("summary" in row for row in self._rows)

    def picture_for(self, file: str, tag: str) -> Path:
        """A free path for one more picture of this input."""
        (picture,) = self._claim(_stem(file) + tag, (".png",))
        picture.unlink(missing_ok=True)
        return picture

    def beside_table(self, endings: Sequence[str]) -> list[Path]:
        """Free paths for files that show all rows."""
        with self._turn():
            return self._claim("results", endings)

    def add_failure(self, file: str, message: str) -> None:
        self._add_row({"file": file, "error": message}, self._provenance({}))

    def write_table(self) -> Path:
        """A row for each input. Of a table that it replaces, it keeps the rows that still hold."""
        with self._turn():
            (path,) = self._claim("results", (".csv",))
            rows = [*self._standing_rows(path), *self._rows]
            last = [
                "error",
                *self._provenance({}),
                *LINE_KEYS,
                *VERDICT_KEYS,
                *PLACE_KEYS,
                *BASIS_KEYS,
            ]
            names = [
                *dict.fromkeys(name for row in rows for name in row if name not in last),
                *last,
            ]
            write_text(path, _csv([names, *(map(row.get, names) for row in rows)]))
        return path

    def _add_row(self, row: Mapping[str, Any], provenance: Mapping[str, Any]) -> None:
        cells = {**row, **provenance, "options": json.dumps(self._options)}
        self._rows.append({_as_text(name): _as_text(cell) for name, cell in cells.items()})

    def _standing_rows(self, table: Path) -> list[dict[str, Any]]:
        try:
            rows = list(csv.DictReader(io.StringIO(table.read_text("utf-8-sig", "replace"))))
        except (OSError, csv.Error):
            return []
        replaced = {row.get("summary") for row in self._rows}
        return [
            {name: cell for name, cell in row.items() if name is not None}
            for row in rows
            if "format_version" in row
            and row.get("summary") not in replaced
            and (self._folder / str(row.get("summary")).removeprefix("'")).is_file()
        ]

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        """Runs that share the folder take turns at choosing names. The lock lies outside it."""
        name = hashlib.sha256(str(identity(self._folder)).encode()).hexdigest()[:16]
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(OSError, NotImplementedError):
                stack.enter_context(FileLock(Path(tempfile.gettempdir()) / f"ctr-sbi-{name}.lock"))
            yield

    def _provenance(self, checkpoint: Mapping[str, Any]) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "version": __version__,
            "checkpoint": checkpoint.get("name"),
            "checkpoint_sha256": checkpoint.get("weights_sha256"),
            "options": self._options,
        }

    def _claim(self, stem: str, endings: Sequence[str]) -> list[Path]:
        """The first of stem, stem-2, ... under which every ending is free."""
        for number in itertools.count(self._next_number.get(stem + endings[0], 1)):
            name = stem if number == 1 else f"{stem}-{number}"
            paths = [self._folder / f"{name}{ending}" for ending in endings]
            if all(map(self._is_free, paths)):
                break
        self._next_number[stem + endings[0]] = number + 1
        # Some file systems ignore the case of letters.
        self._claimed.update(path.name.casefold() for path in paths)
        return paths

    def _is_free(self, path: Path) -> bool:
        if path.name.casefold() in self._claimed:
            return False
        return not path.exists() or (self._overwrite and identity(path) not in self._inputs)


def _stem(file: str, *, is_file: bool = True) -> str:
    """A dot ends a name only before an ending such as .csv, and not in mu0.3."""
    # os.path, since Path raises where the joined names are too long for one.
    if is_file and JOINER in file and not os.path.exists(file):  # noqa: PTH110
        return "joint"
    name = Path(file.removesuffix(".gz") if is_file else file).name
    ending = r"\.[A-Za-z]\w{0,5}$" if is_file else r"\.(csv|fits|json|txt)$"
    return "stdin" if file == "-" else _shortened(re.sub(ending, "", name) or name or "slit")


def _shortened(stem: str) -> str:
    """Long names that begin alike stay apart."""
    if len(stem) <= _LONGEST_STEM:
        return stem
    return f"{stem[: _LONGEST_STEM - 9]}-{hashlib.sha256(ascii(stem).encode()).hexdigest()[:8]}"


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _NOT_TEXT.fullmatch(cell) else cell


def _csv(rows: Iterable[Iterable[Any]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(rows)
    return buffer.getvalue()
