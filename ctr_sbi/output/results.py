"""Results as records and files. Nothing is replaced unless asked, and an input never."""

import csv
import io
import itertools
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from ctr_sbi.atomic import write_text
from ctr_sbi.inference.posterior import Posterior
from ctr_sbi.simulators import Line
from ctr_sbi.version import __version__

FORMAT_VERSION = 1
DRAWS = 2000
# Between the names of the files of one joint result.
JOINER = " + "
_LINE_KEYS = ("line", "atmosphere", "critical_field")
_ENDINGS = (".json", "_draws.csv", ".png")
# What a spreadsheet would run as a formula, or turn into a number or a date.
_NOT_TEXT = re.compile(r"\s*[=+\-@].*|[\t\r].*|[\d\s.,:/eE%-]+", re.S)


def result_record(file: str, posterior: Posterior) -> dict[str, Any]:
    """One slit's result as strict JSON: an infinite value is None."""
    slit, fit = posterior.slit, posterior.fit
    return _finite(
        {
            "file": file,
            "method": posterior.method,
            **line_record(posterior.line),
            "pixels": len(slit),
            **({"slits": len(posterior.slits)} if len(posterior.slits) > 1 else {}),
            "dropped": sum(slit.dropped.values()),
            "dropped_reasons": slit.dropped,
            "notes": slit.notes,
            "warnings": posterior.warnings + fit.warnings,
            "fit": {"p_value": fit.p_value, "checks": fit.checks},
            "parameters": posterior.summary(),
            **posterior.details,
        }
    )


def line_record(line: Line | None) -> dict[str, Any]:
    """The atmosphere is None for a curve of the user's own."""
    values = (None,) * 3 if line is None else (line.name, line.atmosphere, line.critical_field)
    return dict(zip(_LINE_KEYS, values, strict=True))


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.7g}") if math.isfinite(value) else None
    return value


class ResultFolder:
    """The files of one call. The version, the checkpoint and the options go into them."""

    def __init__(
        self, folder: Path, inputs: Iterable[str], options: Mapping[str, Any], *, overwrite: bool
    ) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, self._overwrite = folder, overwrite
        self._options = _finite(options)
        self._reserved = {_identity(Path(name).expanduser()) for name in inputs}
        self._next_number: dict[str, int] = {}
        self._rows: list[dict[str, Any]] = []
        (self.table,) = self._claim("results", (".csv",))

    def add(
        self,
        record: Mapping[str, Any],
        posterior: Posterior,
        checkpoint: Mapping[str, Any],
        tag: str = "",
    ) -> Path:
        """Write the summary and the draws, and return the path reserved for the picture."""
        summary, draws, picture = self._claim(_stem(record["file"]) + tag, _ENDINGS)
        provenance = self._provenance(checkpoint)
        write_text(summary, json.dumps({**record, **provenance}, indent=1) + "\n")
        theta = posterior.sample(DRAWS, torch.Generator().manual_seed(0)).tolist()
        numbers = ([f"{value:.6g}" for value in row] for row in theta)
        write_text(draws, _csv([map(_as_text, posterior.parameter_names), *numbers]))
        made_by = {key: provenance[key] for key in ("checkpoint", "checkpoint_sha256")}
        line = {key: record[key] for key in _LINE_KEYS}
        self._rows.append(_flattened(record) | {"summary": summary.name} | made_by | line)
        return picture

    def picture_for(self, file: str) -> Path:
        """A path for one more picture of this input."""
        return self._claim(_stem(file), (".png",))[0]

    def add_failure(self, file: str, message: str) -> None:
        self._rows.append({"file": file, "error": message})

    def write_table(self) -> None:
        common = self._provenance({}) | {"options": json.dumps(self._options)}
        last = ["error", *common, *_LINE_KEYS]
        names = [*dict.fromkeys(name for row in self._rows for name in row if name not in last)]
        names += last
        rows = [[{**common, **row}.get(name) for name in names] for row in self._rows]
        write_text(self.table, _csv([map(_as_text, names), *(map(_as_text, row) for row in rows)]))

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
        self._reserved.update(map(_identity, paths))
        return paths

    def _is_free(self, path: Path) -> bool:
        return _identity(path) not in self._reserved and (self._overwrite or not path.exists())


def _stem(file: str) -> str:
    if JOINER in file and not Path(file).exists():
        return "joint"
    return "stdin" if file == "-" else Path(file.removesuffix(".gz")).stem[:100]


def _identity(path: Path) -> str:
    # Some file systems ignore the case of letters.
    return str(path.resolve()).casefold()


def _flattened(record: Mapping[str, Any]) -> dict[str, Any]:
    row = {key: record[key] for key in ("file", "method", "pixels", "dropped")}
    row["fit_p_value"] = record["fit"]["p_value"]
    for name, summary in record["parameters"].items():
        limited = "limit" in summary
        row |= {f"{name}_{key}": None if limited else summary[key] for key in ("mode", "median")}
        for level in (68, 95):
            low, high = summary[f"interval_{level}"]
            row |= {f"{name}_low_{level}": low, f"{name}_high_{level}": high}
    return row | {"warnings": " ".join(record["warnings"])}


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _NOT_TEXT.fullmatch(cell) else cell


def _csv(rows: Iterable[Iterable[Any]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(rows)
    return buffer.getvalue()
