"""A checkpoint's record of its simulator, and the way back from the record to the simulator."""

import hashlib
import inspect
import json
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ctr_sbi.errors import InputError
from ctr_sbi.simulators import Curve, Line, Simulator
from ctr_sbi.simulators.protocol import traits_of
from ctr_sbi.user_code import import_class

# Simulators of this package, which a checkpoint may name without the user's trust.
_OURS = ("ctr_sbi.simulators.", "ctr_sbi.maps.")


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
    fingerprint = _fingerprint(simulator, settings, curve)
    return {"settings": settings, "curve": table, "fingerprint": fingerprint}


def needs_no_trust(settings: Mapping[str, Any]) -> bool:
    target = str(settings["_target_"])
    return target.startswith(_OURS) and hasattr(import_class(target), "simulate")


def restore(
    record: Mapping[str, Any], folder: Path, *, trusted: bool
) -> tuple[Simulator | None, list[str]]:
    """The recorded simulator if it is ours or trusted, and a warning if it has changed.

    The path of a grid's manifest is kept relative to the checkpoint's `folder`.
    """
    settings = dict(record["settings"])
    if not (trusted or needs_no_trust(settings)):
        return None, []
    if has_manifest(settings):
        settings["manifest"] = os.path.normpath(folder.resolve() / settings["manifest"])
        if not Path(settings["manifest"]).is_file():
            return None, [f"The maps that it was trained on are not at {settings['manifest']}."]
    curve = Curve(**record["curve"]) if record["curve"] else None
    simulator = make_simulator(settings, curve)
    if _fingerprint(simulator, settings, curve) == record["fingerprint"]:
        return simulator, []
    return simulator, [
        "The simulator has changed since this checkpoint was trained. "
        "Check it with `ctr-sbi diagnose`, or train it again."
    ]


def has_manifest(settings: Mapping[str, Any]) -> bool:
    return settings["_target_"] == "ctr_sbi.maps.cuts.MapCuts"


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
