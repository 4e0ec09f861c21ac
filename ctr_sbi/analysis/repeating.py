"""The settings of an analysis as plain values, and the analysis that a record describes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ctr_sbi.estimators.interface import Estimator
from ctr_sbi.estimators.regions import Regions
from ctr_sbi.posterior.parameters.prior_record import recorded_prior
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.readers.columns.region_masks import named_regions
from ctr_sbi.results.inputs import found_again
from ctr_sbi.results.stored import read_result
from ctr_sbi.simulators import Curve, Line
from ctr_sbi.support.atomic import identity
from ctr_sbi.support.defaults import Assumed
from ctr_sbi.support.errors import InputError, listed
from ctr_sbi.support.findings import CAUTION, INFO, Finding
from ctr_sbi.support.version import __version__, code_digest

# What `infer` records beside its settings. Trust is never taken from a file.
_NOT_REPEATED = ("joint", "no_pictures", "overwrite", "trust_simulator")
_RECORDED = "as recorded"
_PAIRS = ("a_range", "b_range", "field_range", "samples", "lobes")
_TEXTS = ("checkpoint", "model_grid", "method", "curve", "atmosphere", "geometry", "signals")
# The recorded settings that each new one replaces.
_RIVALS = {
    "a_range": ("prior",),
    "b_range": ("field_range", "prior"),
    "field_range": ("b_range", "prior"),
    "prior": ("a_range", "b_range", "field_range"),
    "checkpoint": ("method", "model_grid", "uncorrected"),
    "method": ("checkpoint", "model_grid", "uncorrected", "geometry", "signals"),
    "model_grid": ("method", "checkpoint", "curve", "atmosphere", "geometry", "signals"),
    "atmosphere": ("curve",),
    "curve": ("atmosphere",),
    "samples": ("centre", "half_width"),
    "centre": ("samples",),
    "half_width": ("samples",),
    "date": ("solar_radius",),
}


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
        case list():
            return list(map(_restored, value))
    return value


def is_result(name: str) -> bool:
    if not name.lower().endswith(".json"):
        return False
    try:
        # By its text, so that a damaged record is called one.
        return b'"format_version"' in Path(name).expanduser().read_bytes()
    except OSError:
        return False


class Repeat:
    """The files and settings of a stored result, and what has changed since.

    `elsewhere` are files and folders in which to look for inputs that have moved.
    """

    def __init__(
        self, name: str, overrides: Mapping[str, Any], elsewhere: Sequence[str] = ()
    ) -> None:
        self.record = read_result(name).record
        self.folder, self.changes = Path(name).expanduser().parent, list[str]()
        self._elsewhere, self._overrides, self._used = elsewhere, overrides, set[Any]()
        if not self.record.get("inputs"):
            raise InputError(
                f"{name} names no input files: it was saved from Python, or by an earlier "
                "release. Give the files and the options themselves."
            )
        if lost := [x for x in elsewhere if not Path(x).expanduser().exists()]:
            raise InputError(f"{lost[0]} does not exist. Name the moved inputs or their folder.")
        try:
            self.files = list(map(self._found, self.record["inputs"]))
            self.settings = self._stored() | dict(overrides)
        except InputError:
            raise
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            raise InputError(
                f"{name} is damaged, or was edited: its inputs and options cannot be used "
                f"({error!r:.100}). Restore it, or give the files and the options themselves."
            ) from None
        if odd := [
            x for x in elsewhere if Path(x).expanduser().is_file() and identity(x) not in self._used
        ]:
            raise InputError(f"{odd[0]} is none of that result's inputs. Analyse it by itself.")

    def _found(self, entry: Mapping[str, Any]) -> str:
        path = found_again(entry, self.folder, self._elsewhere, self.changes)
        self._used.add(identity(path))
        return path

    def _stored(self) -> dict[str, Any]:
        record = self.record
        stored = {k: _restored(x) for k, x in record["options"].items() if k not in _NOT_REPEATED}
        _check_kinds(stored)
        if "sensitivities" not in record:
            stored |= _as_infer_chose(record, stored)
        rivals = {x for key in self._overrides for x in _RIVALS.get(key, ())} & stored.keys()
        for key in rivals | self._overrides.keys():
            stored.pop(key, None)
        if rivals := rivals - self._overrides.keys():
            flags = listed(sorted(f"--{x.replace('_', '-')}" for x in rivals))
            text = f"What was given now replaces the recorded {flags}."
            self.changes.append(Finding("option-replaced", INFO, text))
        if stored.pop("prior", None):
            stored["prior"] = recorded_prior(record["prior"])
        regions = named_regions(stored.get("region", {}))
        for given, files in (
            (stored, record["other_inputs"]),
            (regions, record.get("region_inputs", {})),
        ):
            # An entry counts only while its option still names that file.
            given |= {k: self._found(x) for k, x in files.items() if given.get(k) == x["name"]}
        return stored | ({"region": regions} if regions else {})

    def since(self, posterior: Posterior, regions: Regions | None) -> list[str]:
        """The changes, with those of the code and the checkpoint."""
        found, record = list(self.changes), self.record
        if posterior.checkpoint.get("weights_sha256") != record.get("checkpoint_sha256"):
            text = (
                f"That result was made with other weights ({record.get('checkpoint')}, "
                f"{str(record.get('checkpoint_sha256'))[:12]}). Give their file with --checkpoint."
            )
            found.append(Finding("checkpoint-changed", CAUTION, text))
        if (record.get("version"), record.get("code")) != (__version__, code_digest()):
            text = (
                f"That result was made by other code: ctr-sbi {record.get('version')} "
                f"({record.get('code')})."
            )
            found.append(Finding("code-changed", INFO, text))
        if regions and "region" not in self._overrides:
            found += self._moved_regions(posterior, regions)
        return found

    def _moved_regions(self, posterior: Posterior, regions: Regions) -> list[str]:
        """Release 0.2 counted positions from the last pixel that was left, and not the file's."""
        before = {name: x.get("pixels") for name, x in self.record.get("regions", {}).items()}
        is_cut = "slit" in str(self.settings.get("select")) or bool(posterior.slit.dropped)
        ranges = any(":" in x for x in self.settings["region"].values() if isinstance(x, str))
        if "rests_on" not in self.record and is_cut and ranges:
            text = (
                "That result counted positions from the last pixel that was used. They now count "
                "from the file's last pixel, so its ranges may name other pixels. Check --region."
            )
            return [Finding("positions-changed", CAUTION, text)]
        text = f"The regions have {regions.pixels} pixels, and in that result they had {before}."
        return [] if before == regions.pixels else [Finding("regions-changed", INFO, text)]


def _check_kinds(stored: Mapping[str, Any]) -> None:
    """The command line has checked these, but nothing has checked a record that was edited."""
    for key, value in stored.items():
        pair = isinstance(value, list) and len(value) == 2
        numbers = pair and all(isinstance(x, int | float) or hasattr(x, "unit") for x in value)
        if key in _PAIRS and not (numbers or hasattr(value, "unit")):
            raise ValueError(f"{key} must be a list of two numbers")
        if key in _TEXTS and not isinstance(value, str):
            raise ValueError(f"{key} must be text")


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
