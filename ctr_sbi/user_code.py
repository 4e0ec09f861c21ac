"""Importing a class that a user names."""

import importlib
import sys
from pathlib import Path
from typing import Any

from ctr_sbi.errors import InputError


def import_class(target: str) -> Any:
    """The class of module.Class. This runs the module's code."""
    module, _, name = target.rpartition(".")
    # Last on the path, so that the user's folder cannot shadow a library.
    if not module.startswith("ctr_sbi.") and str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError, SyntaxError) as error:
        raise InputError(
            f"{error}. Name it as module.Class, and run from the folder that holds the module."
        ) from None
