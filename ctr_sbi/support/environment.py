"""Whatever the user's process is like: its arrays, torch's default precision, its process pools."""

import functools
import pickle
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def as_tensor(values: Any, **options: Any) -> Tensor:
    """torch.as_tensor, also for arrays that are big-endian, as from FITS, or reversed."""
    if isinstance(values, np.ndarray | np.generic):
        values = np.array(values, values.dtype.newbyteorder("="), order="C")
    return torch.as_tensor(values, **options)


def single_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Networks and tables are in single precision, whatever default the user has given torch."""

    @functools.wraps(function)
    def wrapped(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        usual = torch.get_default_dtype()
        if usual == torch.float32:
            return function(*arguments, **options)
        torch.set_default_dtype(torch.float32)
        try:
            return function(*arguments, **options)
        finally:
            torch.set_default_dtype(usual)

    return wrapped


class SentByValue:
    """Between processes torch keeps a file open for each tensor, until the system has no more.

    An object of this class travels as plain bytes instead.
    """

    def __getstate__(self) -> bytes:
        return pickle.dumps(vars(self))

    def __setstate__(self, state: bytes | dict[str, Any]) -> None:
        vars(self).update(pickle.loads(state) if isinstance(state, bytes) else state)
