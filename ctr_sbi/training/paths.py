"""A checkpoint's record of the paths among its settings."""

import contextlib
import copy
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ctr_sbi.estimators.neural.provenance import has_manifest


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
