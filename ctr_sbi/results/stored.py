"""Saving a posterior from Python, and opening a saved result."""

import copy
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctr_sbi.posterior.densities.density import StoredDensity
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.posterior.summary import summary_rows
from ctr_sbi.results.folder import FORMAT_VERSION, ResultFolder
from ctr_sbi.results.record import result_record
from ctr_sbi.results.view import OWN, FieldView, View, field_curve, stored_slits
from ctr_sbi.simulators import CRITICAL_FIELD
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.findings import CAUTION, NOTE, Finding, as_findings
from ctr_sbi.support.notebook import Shown

_PROVENANCE = ("format_version", "version", "checkpoint", "checkpoint_sha256", "options")
# Earlier results lack these.
_FOR_A_REPEAT = ("code", "inputs", "prior")


def save(
    posterior: Posterior,
    folder: str | Path,
    name: str = "slit",
    *,
    picture: bool = True,
    overwrite: bool = False,
) -> Path:
    """Write what `ctr-sbi infer --out` writes.

    Args:
        posterior: From any estimator.
        folder: It is made if need be.
        name: Of the files. One that is taken gets a number.
        picture: False leaves the picture out, which is much faster.
        overwrite: Replace files of that name instead.

    Returns:
        The path of the result's JSON file, for `read_result`.

    Raises:
        InputError: If it is given no posterior.

    >>> import ctr_sbi
    >>> posterior = ctr_sbi.load("clasp").infer(ctr_sbi.Slit([0.3], [-0.2], [0.1], 0.05))
    >>> save(posterior, "results", "limb", picture=False).name
    'limb.json'
    """
    if not isinstance(posterior, Posterior):
        raise InputError(f"save needs a Posterior, not {type(posterior).__name__}.")
    results = ResultFolder(Path(folder).expanduser(), [], {}, overwrite=overwrite)
    path = results.add(result_record(name, posterior), posterior)
    if picture:
        from ctr_sbi.results.plots.inference import save_picture

        save_picture(posterior, name, path)
    results.write_table()
    return path.with_suffix(".json")


@dataclass(frozen=True)
class Result(Shown):
    """A stored result. `record` is its JSON, and `draws` is (count, D), or None if lost.

    `field_gauss` holds the same draws as fields, where the result has them.
    """

    record: dict[str, Any]
    parameter_names: tuple[str, ...]
    draws: Tensor | None
    field_gauss: Tensor | None = None

    def summary(self) -> dict[str, dict[str, Any]]:
        """As `Posterior.summary`, to seven digits."""
        return _with_infinities(self.record["parameters"])

    @property
    def warnings(self) -> list[str]:
        """Those of the posterior, and those of its fit check."""
        return list(self.record["warnings"])

    @property
    def findings(self) -> list[Finding]:
        """As `Posterior.findings`. Those of an earlier result are its warnings and its notes."""
        if "findings" in self.record:
            return [Finding(x["code"], x["severity"], x["text"]) for x in self.record["findings"]]
        notes = as_findings(self.record.get("notes", ()), "earlier", NOTE)
        return [*as_findings(self.warnings, "earlier", CAUTION), *notes]

    @property
    def provenance(self) -> dict[str, Any]:
        """The versions, the checkpoint, the options, the prior and the inputs that made it."""
        keys = (*_PROVENANCE, *(key for key in _FOR_A_REPEAT if key in self.record))
        return {key: copy.deepcopy(self.record.get(key)) for key in keys}

    @property
    def verdict(self) -> str | None:
        """As `Posterior.verdict`; None for a result of a release that gave none."""
        return self.record.get("verdict")

    def view(self) -> View:
        """What its pictures need. A result that kept no slit still has its posterior."""
        if self.draws is None:
            raise InputError("This result has lost its file of draws. Put it beside the JSON file.")
        record, kept = self.record, self.record.get("observation", {})
        spans = zip(self.draws.amin(0).tolist(), self.draws.amax(0).tolist(), strict=True)
        column, density = kept.get("field_column", self._column_of_b()), StoredDensity(self.draws)
        field = None
        if column is not None and "field_gauss" in record["parameters"]:
            curves = kept.get("field_curves") or {OWN: field_curve(density, column)}
            field = FieldView(curves, self.summary()["field_gauss"])
        return View(
            self.parameter_names,
            kept.get("labels") or list(self.parameter_names),
            list(kept.get("prior", {}).values()) or list(spans),
            column,
            kept.get("critical_field") or record.get("critical_field") or CRITICAL_FIELD,
            density,
            stored_slits(kept),
            record.get("line"),
            record["method"],
            self.verdict,
            record["fit"]["p_value"],
            field,
        )

    def _column_of_b(self) -> int | None:
        known = "b" in self.parameter_names and "field_gauss" in self.record["parameters"]
        return self.parameter_names.index("b") if known else None

    def shown(self) -> tuple[str, list[list[str]], list[str]]:
        title = f"{self.record['file']}: {self.record['method']} posterior"
        return title, summary_rows(self.summary()), self.warnings


def read_result(path: str | Path) -> Result:
    """Open a result of `save` or of `ctr-sbi infer --out`.

    Args:
        path: Its JSON file.

    Returns:
        An object with `summary()`, `warnings`, `verdict`, `provenance`, `draws` and the whole
        `record`. `plot` and `to_arviz` take it.

    Raises:
        InputError: If it is no result, is damaged, or comes from a later release.

    >>> import ctr_sbi
    >>> posterior = ctr_sbi.load("clasp").infer(ctr_sbi.Slit([0.3], [-0.2], [0.1], 0.05))
    >>> tuple(read_result(save(posterior, "results", picture=False)).draws.shape)
    (2000, 2)
    """
    path = Path(path).expanduser()
    try:
        record = json.loads(path.read_text("utf-8-sig"))
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} is of a later format. Upgrade ctr-sbi.")
        names, table, draws = (
            tuple(record["parameters"]),
            path.with_name(f"{path.stem}_draws.csv"),
            None,
        )
        field = None
        if table.exists():
            draws = torch.from_numpy(
                np.loadtxt(table, delimiter=",", skiprows=1, ndmin=2, encoding="utf-8")
            )
            derived = len(record.get("observation", {}).get("prior", names)) < draws.shape[1]
            draws, field = (draws[:, :-1], draws[:, -1]) if derived else (draws, None)
            names = names[: draws.shape[1]]
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not a whole result of ctr-sbi ({error!r:.150}).") from None
    return Result(record, names, draws, field)


def _with_infinities(value: Any) -> Any:
    """JSON has no infinity, so an open end of an interval is stored as null."""
    if isinstance(value, dict):
        return {key: _with_infinities(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_with_infinities(each) for each in value]
    return math.inf if value is None else value
