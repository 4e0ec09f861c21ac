"""The files that went into a result, so that it can be made again."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ctr_sbi.stokes_maps.manifest import read_manifest
from ctr_sbi.support.cache import digest_of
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
    return {"name": name, "path": relative, "sha256": digest_of(path)}


def described_grid(name: str, folder: Path) -> dict[str, Any]:
    """A manifest only names its maps, so they get a hash of their own."""
    return described(name, folder) | {"maps_sha256": _digest_of_maps(Path(name).expanduser())}


def found_again(
    entry: Mapping[str, Any], folder: Path, elsewhere: Sequence[str], changes: list[str]
) -> str:
    """Where that input is now. `changes` gains a finding if its content is another.

    `elsewhere` are files and folders that the user names, for data that have moved.
    """
    own = Path(entry["name"]).expanduser()
    places = [Path(os.path.relpath(folder.resolve() / entry["path"]))] if entry["path"] else []
    named = [Path(x).expanduser() for x in elsewhere]
    named = [x / own.name if x.is_dir() else x for x in named]
    alike = [*(x for x in named if x.name == own.name), *places, own]
    present = [path for path in alike if path.is_file()]
    candidates = (path for path in [*named, *present] if path.is_file())
    same = next((path for path in candidates if digest_of(path) == entry["sha256"]), None)
    if not entry["sha256"] or not (same or present):
        raise InputError(
            f"The input {entry['name']} is not at {alike[0]}. Put it back there, or name it or its "
            "folder after the result."
        )
    if same is None:
        text = (
            f"The input {entry['name']} has changed since that result was made, so this is no "
            "repetition. Restore the file, or analyse it anew."
        )
        changes.append(Finding("input-changed", CAUTION, text))
    elif "maps_sha256" in entry and _digest_of_maps(same) != entry["maps_sha256"]:
        text = (
            f"The maps of {entry['name']} have changed since that result was made, so this is no "
            "repetition. Restore them, or analyse it anew."
        )
        changes.append(Finding("input-changed", CAUTION, text))
    return str(same or present[0])


def _digest_of_maps(manifest: Path) -> str:
    digests = (digest_of(path) for path in read_manifest(manifest).files if path.is_file())
    return hashlib.sha256("".join(digests).encode()).hexdigest()
