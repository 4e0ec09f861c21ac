"""A checkpoint's record of the paths among its settings."""

import copy
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ctr_sbi.neural.provenance import has_manifest


def portable(metadata: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """For a checkpoint in `folder`, without absolute paths, which would tell of the machine."""
    kept = copy.deepcopy(dict(metadata))
    kept["config"] = _without_folders(kept["config"])
    settings = kept["simulator"]["settings"]
    if has_manifest(settings):
        manifest = Path(settings["manifest"]).expanduser().resolve()
        settings["manifest"] = Path(os.path.relpath(manifest, folder.resolve())).as_posix()
    return kept


def _without_folders(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_folders(each) for key, each in value.items()}
    return Path(value).name if isinstance(value, str) and Path(value).is_absolute() else value
