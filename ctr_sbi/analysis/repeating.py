"""The settings of an analysis as plain values, and the analysis that a record describes."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ctr_sbi.estimators.interface import Estimator
from ctr_sbi.posterior.parameters.prior_record import recorded_prior
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.results.inputs import found_again
from ctr_sbi.results.stored import read_result
from ctr_sbi.simulators import Curve, Line
from ctr_sbi.support.defaults import Assumed
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.findings import CAUTION, INFO, Finding
from ctr_sbi.support.version import __version__, code_digest

# What `infer` records beside its settings. Trust is never taken from a file.
_NOT_REPEATED = ("joint", "no_pictures", "overwrite", "trust_simulator")
_RECORDED = "as recorded"


def plain_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """For JSON. The prior has a record of its own."""
    given = {key: x for key, x in settings.items() if x is not None and not isinstance(x, Assumed)}
    return {key: _RECORDED if key == "prior" else _plain(x) for key, x in given.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, Line):
        table = {"mu": value.curve.mu.tolist(), "q": value.curve.q.tolist()}
        own = {"line": vars(value) | {"curve": table}}
        return {"named": [value.name, value.atmosphere]} if value.is_shipped else own
    if isinstance(value, Estimator):
        return value.name
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if hasattr(value, "to_value") and hasattr(value, "unit"):
        return {"quantity": [np.asarray(value.value).tolist(), str(value.unit)]}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if hasattr(value, "tolist"):
        return value.tolist()
    return value if isinstance(value, int | float | str | None) else str(value)


def _restored(value: Any) -> Any:
    match value:
        case {"named": [str(name), str(atmosphere)]}:
            return Line.named(name, atmosphere)
        case {"line": {"curve": table} as line}:
            return Line(**line | {"curve": Curve(**table)})
        case {"quantity": [number, str(unit)]}:
            from astropy.units import Quantity

            return Quantity(number, unit)
    return value


def is_result(name: str) -> bool:
    if not name.lower().endswith(".json"):
        return False
    try:
        return "format_version" in json.loads(Path(name).expanduser().read_text("utf-8-sig"))
    except (OSError, ValueError, TypeError):
        return False


class Repeat:
    """The files and settings of a stored result, and what has changed since."""

    def __init__(self, name: str, overrides: Mapping[str, Any]) -> None:
        self.record = record = read_result(name).record
        self.folder, self.changes = Path(name).expanduser().parent, list[str]()
        if not record.get("inputs"):
            raise InputError(
                f"{name} names no input files: it was saved from Python, or by an earlier "
                "release. Give the files and the options themselves."
            )
        self.files = [found_again(each, self.folder, self.changes) for each in record["inputs"]]
        stored = {k: _restored(x) for k, x in record["options"].items() if k not in _NOT_REPEATED}
        for key, each in (record["other_inputs"] | record.get("region_inputs", {})).items():
            path = found_again(each, self.folder, self.changes)
            (stored if each is record["other_inputs"].get(key) else stored["region"])[key] = (
                os.fspath(path)
            )
        if stored.pop("prior", None) and "prior" not in overrides:
            stored["prior"] = recorded_prior(record["prior"])
        if "sensitivities" not in record:
            stored |= _as_infer_chose(record, stored)
        self.settings = stored | dict(overrides)

    def since(self, posterior: Posterior) -> list[str]:
        """The changes, with those of the code and the checkpoint."""
        found, record = list(self.changes), self.record
        if posterior.checkpoint.get("weights_sha256") != record["checkpoint_sha256"]:
            text = (
                f"That result was made with other weights ({record['checkpoint']}, "
                f"{str(record['checkpoint_sha256'])[:12]}). Give their file with --checkpoint."
            )
            found.append(Finding("checkpoint-changed", CAUTION, text))
        if (record["version"], record.get("code")) != (__version__, code_digest()):
            text = (
                f"That result was made by other code: ctr-sbi {record['version']} "
                f"({record.get('code')})."
            )
            found.append(Finding("code-changed", INFO, text))
        return found


def _as_infer_chose(record: Mapping[str, Any], stored: dict[str, Any]) -> dict[str, Any]:
    """`infer` records its defaults too, and may have run through several atmospheres."""
    if stored.get("q_reference") == "limb" and any(
        x["code"] == "q-assumed" for x in record["findings"]
    ):
        del stored["q_reference"]
    more = {"atmosphere": record["atmosphere"]} if stored.get("atmosphere") == "all" else {}
    if any(stored.get(key) for key in ("method", "checkpoint", "model_grid")):
        return more
    return more | (
        {"checkpoint": record["checkpoint"]} if record["checkpoint"] else {"method": "exact"}
    )
