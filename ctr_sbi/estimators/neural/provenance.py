"""A checkpoint's record of its simulator, and the way back from the record to the simulator."""

import contextlib
import copy
import hashlib
import inspect
import json
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ctr_sbi.estimators.neural.behaviour import behaves_as
from ctr_sbi.observing.domain import Domain
from ctr_sbi.posterior.parameters.box import Box, prior_box
from ctr_sbi.simulators import Curve, Line, RealisticCTR, Simulator
from ctr_sbi.simulators.protocol import lost_by_subclass, traits_of
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.findings import CAUTION, NOTE, Finding
from ctr_sbi.support.user_code import import_class, stored_path

# Simulators of this package, which a checkpoint may name without the user's trust.
_OURS = ("ctr_sbi.simulators.", "ctr_sbi.maps.", "ctr_sbi.estimators.maps.", "ctr_sbi.injection.")
_OF_MAPS = ("ctr_sbi.maps.cuts.MapCuts", "ctr_sbi.injection.map_suns.MapSuns")
# What the defaults of RealisticCTR were when checkpoints of each format were trained.
_SUNS_OF_FORMAT: dict[Any, dict[str, Any]] = {
    1: {"side_light": False, "field_laws": "narrow"},
    2: {"geometries": False},
}


def make_simulator(settings: Mapping[str, Any], curve: Curve | None) -> Simulator:
    """The simulator that a `_target_` and its options name. This runs the target's code."""
    options = dict(settings)
    target = str(options.pop("_target_"))
    if isinstance(options.get("line"), Mapping) and curve is not None:
        options["line"] = Line(**options["line"], curve=curve)
    elif curve is not None:
        options["curve"] = curve
    try:
        simulator = import_class(target)(**options)
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot make the simulator {target}: {error}") from None
    if not isinstance(simulator, Simulator):
        raise InputError(f"{target} is no simulator: it needs parameter_names, prior and simulate.")
    return simulator


def line_settings(line: Line) -> dict[str, Any]:
    """All of a line but its curve. A release that knows no lines refuses a record with these."""
    return {"line": {key: value for key, value in vars(line).items() if key != "curve"}}


def describe(simulator: Simulator, settings: Mapping[str, Any], curve: Curve | None) -> dict:
    """The record. It holds the curve itself, so it outlives a change of the shipped one."""
    curve, settings = traits_of(simulator).curve or curve, dict(settings)
    table = None if curve is None else {"mu": curve.mu.tolist(), "q": curve.q.tolist()}
    if simulator.__module__.startswith(_OURS) and not needs_no_trust(settings):
        settings["_target_"] = f"{simulator.__module__}.{type(simulator).__name__}"
    settings["_target_"] = stored_path(settings["_target_"])
    fingerprint = _fingerprint(simulator, settings, curve)
    return {"settings": settings, "curve": table, "fingerprint": fingerprint}


def needs_no_trust(settings: Mapping[str, Any]) -> bool:
    target = str(settings["_target_"])
    return target.startswith(_OURS) and hasattr(import_class(target), "simulate")


def restore(
    metadata: Mapping[str, Any], folder: Path, *, trusted: bool
) -> tuple[Simulator | None, list[str]]:
    """The recorded simulator if it is ours or trusted, and a warning if it has changed.

    The path of a grid's manifest is kept relative to the checkpoint's `folder`.
    """
    record = metadata["simulator"]
    settings = dict(record["settings"])
    if not (trusted or needs_no_trust(settings)):
        return None, []
    if has_manifest(settings):
        settings["manifest"] = os.path.normpath(folder.resolve() / settings["manifest"])
        if not Path(settings["manifest"]).is_file():
            return None, [f"The maps that it was trained on are not at {settings['manifest']}."]
    curve = Curve(**record["curve"]) if record["curve"] else None
    simulator = make_simulator(_defaults_of_its_time(metadata) | settings, curve)
    lost = lost_by_subclass(simulator)
    notes: list[str] = [Finding("subclass-loses", NOTE, lost)] if lost else []
    if _is_unchanged(simulator, metadata, _fingerprint(simulator, settings, curve)):
        return simulator, notes
    return simulator, [
        *notes,
        Finding(
            "simulator-changed",
            CAUTION,
            "The simulator has changed since this checkpoint was trained. "
            "Check it with `ctr-sbi diagnose`, or train it again.",
        ),
    ]


def _defaults_of_its_time(metadata: Mapping[str, Any]) -> dict[str, Any]:
    made = import_class(str(metadata["simulator"]["settings"]["_target_"]))
    ours = made.__init__ is RealisticCTR.__init__
    return _SUNS_OF_FORMAT.get(metadata.get("format_version"), {}) if ours else {}


def _is_unchanged(simulator: Simulator, metadata: Mapping[str, Any], fingerprint: str) -> bool:
    record, box = metadata["simulator"], Box(metadata["prior"])
    # Without a revision the fingerprint covers the source, whose edits may change nothing.
    only_behaviour = "behaviour" in record and traits_of(simulator).revision is None
    if prior_box(simulator).ranges != box.ranges or not (
        only_behaviour or fingerprint == record["fingerprint"]
    ):
        return False
    domain = Domain(**metadata["domain"])
    return "behaviour" not in record or behaves_as(record["behaviour"], simulator, box, domain)


def has_manifest(settings: Mapping[str, Any]) -> bool:
    return stored_path(settings["_target_"]) in _OF_MAPS


def _fingerprint(simulator: Simulator, settings: Mapping[str, Any], curve: Curve | None) -> str:
    source, revision = "", traits_of(simulator).revision
    if revision is None:
        try:
            source = inspect.getsource(sys.modules[type(simulator).__module__])
        except (OSError, TypeError, KeyError):
            source = type(simulator).__qualname__
    settings = {**settings, "manifest": None} if has_manifest(settings) else settings
    parts = [revision or 1, settings, curve and curve.fingerprint, source]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]


def portable(metadata: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """For a checkpoint in `folder`, without absolute paths, which would tell of the machine."""
    kept = copy.deepcopy(dict(metadata))
    kept["config"] = _without_folders(kept["config"])
    settings = kept["simulator"]["settings"]
    if has_manifest(settings):
        manifest = Path(settings["manifest"]).expanduser().resolve()
        # No relative path leads to another drive of Windows, so there the whole one stays.
        with contextlib.suppress(ValueError):
            manifest = Path(os.path.relpath(manifest, folder.resolve()))
        settings["manifest"] = manifest.as_posix()
    return kept


def _without_folders(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_folders(each) for key, each in value.items()}
    return Path(value).name if isinstance(value, str) and Path(value).is_absolute() else value
