"""Arrays that are slow to compute, kept in the user's cache folder."""

import contextlib
import hashlib
import logging
import os
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import platformdirs
from filelock import FileLock

from ctr_sbi.support.atomic import replacing

Arrays = dict[str, np.ndarray]
_log = logging.getLogger(__name__)


def cache_folder() -> Path:
    return Path(os.environ.get("CTR_SBI_CACHE") or platformdirs.user_cache_dir("ctr-sbi"))


def cached(kind: str, key: object, build: Callable[[], Arrays]) -> Arrays:
    """The arrays stored under `key`, whose repr must name all that they depend on.

    A damaged file fails the archive's checksums and is rebuilt. A second process waits for the
    first one's result. Where nothing can be written, the arrays are built and only returned.
    """
    path, digest = _place(kind, key)
    if (arrays := read_arrays(path, digest)) is not None:
        return arrays
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, NotImplementedError):
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(path.with_suffix(".lock")))
        if (arrays := read_arrays(path, digest)) is not None:
            return arrays
        arrays = build()
        try:
            with replacing(path) as draft, draft.open("wb") as file:
                np.savez(file, key=np.array(digest), **arrays)  # type: ignore[arg-type]
        except OSError as error:
            _log.warning(
                "Cannot write the cache in %s (%s), so this is computed again on each run. "
                "Set CTR_SBI_CACHE to a writable folder.",
                path.parent,
                error.strerror,
            )
        return arrays


def is_cached(kind: str, key: object) -> bool:
    return _place(kind, key)[0].exists()


def _place(kind: str, key: object) -> tuple[Path, str]:
    digest = hashlib.sha256(repr(key).encode()).hexdigest()[:24]
    return cache_folder() / f"{kind}-{digest}.npz", digest


def read_arrays(path: Path, digest: str) -> Arrays | None:
    """Those of an archive whose array `key` is this digest, if it is whole."""
    try:
        with np.load(path, allow_pickle=False) as archive:
            arrays = dict(archive)
        return arrays if arrays.pop("key") == digest else None
    except (OSError, ValueError, KeyError, EOFError, TypeError, RuntimeError, zipfile.BadZipFile):
        return None


def digest_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
