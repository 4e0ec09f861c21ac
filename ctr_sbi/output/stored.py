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

from ctr_sbi.cells import Shown
from ctr_sbi.errors import InputError
from ctr_sbi.inference.posterior import Posterior
from ctr_sbi.inference.summary import summary_rows
from ctr_sbi.output.record import result_record
from ctr_sbi.output.results import FORMAT_VERSION, ResultFolder

_PROVENANCE = ("format_version", "version", "checkpoint", "checkpoint_sha256", "options")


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
        from ctr_sbi.plots.result import save_picture

        save_picture(posterior, name, path)
    results.write_table()
    return path.with_suffix(".json")


@dataclass(frozen=True)
class Result(Shown):
    """A stored result. `record` is its JSON, and `draws` is (count, D), or None if lost."""

    record: dict[str, Any]
    parameter_names: tuple[str, ...]
    draws: Tensor | None

    def summary(self) -> dict[str, dict[str, Any]]:
        """As `Posterior.summary`, to seven digits."""
        return _with_infinities(self.record["parameters"])

    @property
    def warnings(self) -> list[str]:
        """Those of the posterior, and those of its fit check."""
        return list(self.record["warnings"])

    @property
    def provenance(self) -> dict[str, Any]:
        """The versions, the checkpoint and the options that made it."""
        return {key: copy.deepcopy(self.record.get(key)) for key in _PROVENANCE}

    def shown(self) -> tuple[str, list[list[str]], list[str]]:
        title = f"{self.record['file']}: {self.record['method']} posterior"
        return title, summary_rows(self.summary()), self.warnings


def read_result(path: str | Path) -> Result:
    """Open a result of `save` or of `ctr-sbi infer --out`.

    Args:
        path: Its JSON file.

    Returns:
        An object with `summary()`, `warnings`, `provenance`, `draws` and the whole `record`.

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
        if table.exists():
            draws = torch.from_numpy(
                np.loadtxt(table, delimiter=",", skiprows=1, ndmin=2, encoding="utf-8")
            )
            names = names[: draws.shape[1]]
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not a whole result of ctr-sbi ({error!r:.150}).") from None
    return Result(record, names, draws)


def _with_infinities(value: Any) -> Any:
    """JSON has no infinity, so an open end of an interval is stored as null."""
    if isinstance(value, dict):
        return {key: _with_infinities(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_with_infinities(each) for each in value]
    return math.inf if value is None else value
