"""The command line as people type it, in the form that Hydra's parser needs."""

import re
from collections.abc import Sequence
from pathlib import Path

_PATH = re.compile(
    r"(\+*(?:out|start_from|curve|manifest|resume|hydra\.(?:run|sweep)\.dir))=(.+)", re.S
)
_SWEEP = ("--multirun", "-m")


def for_hydra(arguments: Sequence[str]) -> list[str]:
    """Paths are quoted, and the sweep's flag goes first: the parser takes it at the ends only."""
    sweep = [word for word in arguments if word in _SWEEP]
    return [*sweep, *(_quoted(word, bool(sweep)) for word in arguments if word not in _SWEEP)]


def _quoted(word: str, sweep: bool) -> str:
    match = _PATH.fullmatch(word)
    if not match or match[2].lower() in ("null", "true", "false"):
        return word
    key, value = match.groups()
    if value[0] == value[-1] and value[0] in "'\"":
        return word
    paths = (
        Path(each).expanduser() if each[:1] == "~" else each
        for each in (value.split(",") if sweep else [value])
    )
    # Backslashes count only before a quote, the closing one included.
    escaped = (
        re.sub(r"(\\*)('|\Z)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), str(path))
        for path in paths
    )
    return f"{key}=" + ",".join(f"'{text}'" for text in escaped)
