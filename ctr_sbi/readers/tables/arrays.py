"""Tables in memory, and the named arrays that binary formats hold."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ctr_sbi.readers.tables.cells import ColumnReader, finish_columns
from ctr_sbi.readers.tables.raw_table import (
    MOST_COLUMNS,
    Column,
    RawTable,
    check_pixels,
    keywords_in,
)
from ctr_sbi.support.errors import InputError


def from_object(source: Any) -> RawTable:
    """An astropy Table, a DataFrame, a mapping, or a numpy array."""
    if hasattr(source, "colnames"):
        columns = [as_column(name, source[name]) for name in source.colnames]
        # IPAC tables keep their keywords one level down.
        nested = source.meta.get("keywords")
        values = (
            {k: v.get("value") for k, v in nested.items()} if isinstance(nested, Mapping) else {}
        )
        comments = "\n".join(map(str, np.ravel(source.meta.get("comments", ()))))
        keywords = {str(key).upper(): value for key, value in (source.meta | values).items()}
        return RawTable(columns, comments, keywords_in(comments) | keywords)
    if isinstance(source, np.ndarray):
        return RawTable(unpack("", source))
    if hasattr(source, "reset_index") and source.index.name:
        source = source.reset_index(drop=source.index.name in source.columns)
    if isinstance(source, Mapping) or hasattr(source, "columns"):
        items = source.items()
        return RawTable([column for name, values in items for column in unpack(str(name), values)])
    raise InputError(
        f"Cannot read a slit from {type(source).__name__}. Give a path, an astropy Table, "
        "a DataFrame or a mapping of columns."
    )


def unpack(name: str, values: Any) -> list[Column]:
    """The fields of a record array, the columns of a bare matrix, or else one column."""
    if fields := getattr(getattr(values, "dtype", None), "names", None):
        return [as_column(field, values[field]) for field in fields]
    if name in ("", "arr_0") and np.ndim(values) == 2 and values.shape[1] <= MOST_COLUMNS:
        return [as_column(f"column {n}", column) for n, column in enumerate(values.T, 1)]
    return [as_column(name, values)]


def as_column(name: str, values: Any, unit: str | None = None) -> Column:
    if getattr(values, "unit", None) is not None:
        # A Quantity without dimension is a fraction; a table's column without one says nothing.
        unit = str(values.unit) or ("fraction" if hasattr(values, "to_value") else None)
    if hasattr(values, "detach"):
        values = values.detach().cpu()
    mask = getattr(values, "mask", False)
    try:
        array = np.asarray(getattr(values, "unmasked", values))
    except (ValueError, TypeError):
        return _faulty(name, "is not an array of numbers")
    if array.dtype == object and array.size == 1 and isinstance(array.flat[0], np.ndarray):
        array = array.flat[0]
    if sum(length > 1 for length in array.shape) > 1:
        return _faulty(name, f"has shape {array.shape}. Give one line-centre value a pixel")
    check_pixels(array.size)
    if array.dtype.kind in "fiu" or (array.dtype == bool and re.search("mask|bad", name, re.I)):
        with np.errstate(all="ignore"):
            column = Column(name, array.astype(float).ravel(), unit)
    elif array.dtype.kind in "OSUT":
        reader = ColumnReader(name, unit)
        for row, cell in enumerate(array.ravel().tolist(), 1):
            reader.add(cell.decode("latin-1") if isinstance(cell, bytes) else str(cell), row)
        (column,) = finish_columns([reader])
    else:
        return _faulty(name, f"holds {array.dtype}, not real numbers")
    if not callable(mask) and np.any(mask):
        column.values[np.ravel(mask)] = np.nan
    return column


def _faulty(name: str, fault: str) -> Column:
    return Column(name, np.empty(0), fault=f"The column {name!r} {fault}.")
