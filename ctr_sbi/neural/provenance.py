"""A checkpoint's record of its simulator, and the way back from the record to the simulator."""

import hashlib
import importlib
import inspect
import json
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ctr_sbi.errors import InputError
from ctr_sbi.inference.model import is_built_in
from ctr_sbi.simulators import CTR, Curve, Line, Simulator, StructuredCTR

_BUILT_IN = {"ctr_sbi.simulators.CTR": CTR, "ctr_sbi.simulators.StructuredCTR": StructuredCTR}
# Raise this when a built-in simulator's distribution changes: older checkpoints then warn.
_PHYSICS_REVISION = 1


def make_simulator(settings: Mapping[str, Any], curve: Curve | None) -> Simulator:
    """The simulator that a `_target_` and its options name. This runs the target's code."""
    options = dict(settings)
    target = str(options.pop("_target_"))
    if isinstance(options.get("line"), Mapping) and curve is not None:
        options["line"] = Line(**options["line"], curve=curve)
    elif curve is not None:
        options["curve"] = curve
    try:
        simulator = (_BUILT_IN.get(target) or _import(target))(**options)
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
    if is_built_in(simulator):
        curve = simulator.curve  # type: ignore[attr-defined]
    table = None if curve is None else {"mu": curve.mu.tolist(), "q": curve.q.tolist()}
    settings = dict(settings)
    if is_built_in(simulator):
        settings["_target_"] = f"ctr_sbi.simulators.{type(simulator).__name__}"
    fingerprint = _fingerprint(simulator, settings, curve)
    return {"settings": settings, "curve": table, "fingerprint": fingerprint}


def restore(record: Mapping[str, Any], *, trusted: bool) -> tuple[Simulator | None, list[str]]:
    """The recorded simulator if it is built in or trusted, and a warning if it has changed."""
    settings = record["settings"]
    if settings["_target_"] not in _BUILT_IN and not trusted:
        return None, []
    curve = Curve(**record["curve"]) if record["curve"] else None
    simulator = make_simulator(settings, curve)
    if _fingerprint(simulator, settings, curve) == record["fingerprint"]:
        return simulator, []
    return simulator, [
        "The simulator has changed since this checkpoint was trained. "
        "Check it with `ctr-sbi diagnose`, or train it again."
    ]


def _import(target: str) -> Any:
    module, _, name = target.rpartition(".")
    # Last on the path, so that the user's folder cannot shadow a library.
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError, SyntaxError) as error:
        raise InputError(
            f"{error}. Name it as module.Class, and run from the folder that holds the module."
        ) from None


def _fingerprint(simulator: Simulator, settings: Mapping[str, Any], curve: Curve | None) -> str:
    source = ""
    if not is_built_in(simulator):
        try:
            source = inspect.getsource(sys.modules[type(simulator).__module__])
        except (OSError, TypeError, KeyError):
            source = type(simulator).__qualname__
    parts = [_PHYSICS_REVISION, settings, curve and curve.fingerprint, source]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]
