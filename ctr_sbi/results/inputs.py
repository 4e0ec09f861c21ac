"""The files that went into a result, so that it can be made again."""

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ctr_sbi.support.errors import InputError
from ctr_sbi.support.findings import CAUTION, Finding


def described(name: str, folder: Path) -> dict[str, Any]:
    """Its path from the result's folder, so that the two can move together; and its hash."""
    path = Path(name).expanduser()
    if not path.is_file():
        return {"name": name, "path": None, "sha256": None}
    try:
        relative = Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:
        # On another drive.
        relative = str(path.resolve())
    return {"name": name, "path": relative, "sha256": _digest(path)}


def found_again(entry: Mapping[str, Any], folder: Path, changes: list[str]) -> str:
    """Where that input is now. `changes` gains a finding if its content is another."""
    places = [Path(entry["name"]).expanduser()]
    if entry["path"]:
        places.insert(0, Path(os.path.relpath(folder.resolve() / entry["path"])))
    if not entry["sha256"] or not (present := [path for path in places if path.is_file()]):
        raise InputError(f"The input {entry['name']} is not at {places[0]}. Put it back there.")
    if same := next((path for path in present if _digest(path) == entry["sha256"]), None):
        return str(same)
    text = (
        f"The input {entry['name']} has changed since that result was made, so this is no "
        "repetition. Restore the file, or analyse it anew."
    )
    changes.append(Finding("input-changed", CAUTION, text))
    return str(present[0])


def _digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
