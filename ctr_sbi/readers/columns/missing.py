"""Dropping the pixels that a table marks as missing, and counting them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ctr_sbi.readers.tables.names import is_quality_flag, plain, split_unit
from ctr_sbi.readers.tables.raw_table import Column
from ctr_sbi.support.errors import InputError, name_rows
from ctr_sbi.support.findings import INFO, Finding

FILL_VALUES = np.array(
    [-99, -99.9, -99.99, -200, -999, -999.9, -999.99, -9999, -32768, 99, 999, 9999], np.float32
)
_HUGE = 1e20
_FLAGS = ("flag", "flags", "quality", "good", "valid")


def masked(
    roles: dict[str, Column], columns: Sequence[Column], warnings: list[str]
) -> dict[str, Column]:
    """With NaN where a mask is set: NAME.mask for one column, and mask, bad or DQ for q."""
    roles = dict(roles)
    for mask in columns:
        name = plain(mask.name)
        if name in _FLAGS and (mask.fault or len(np.unique(mask.values)) > 1):
            warnings.append(
                f"The column {mask.name!r} was not used. Call it mask if 1 marks bad rows."
            )
        for role, column in roles.items():
            stems = {plain(column.name), plain(split_unit(column.name)[0])}
            own = any(name in (f"{stem}mask", f"mask{stem}") for stem in stems)
            general = role == "q" and (name in ("mask", "masked", "bad") or is_quality_flag(mask))
            if not (own or general) or column.fault:
                continue
            bad = np.nan_to_num(mask.numbers()) != 0
            if len(bad) != len(column.values) or (general and bad.mean() > 0.5):
                raise InputError(
                    f"The column {mask.name!r} must have a value for each row: 1 where it is bad, "
                    "and 0 for the good majority. Turn it round, or remove it."
                )
            roles[role] = replace(column, values=np.where(bad, np.nan, column.values))
    return roles


class Pixels:
    """The rows that are still in, and why the others are not."""

    def __init__(self, columns: dict[str, Column], intensity: Column | None) -> None:
        sizes = {role: len(column.numbers()) for role, column in columns.items()}
        count = sizes.get("q", sizes.get("b_los", 0))
        if any(n != count and (n != 1 or role in ("u", "mu")) for role, n in sizes.items()):
            lengths = ", ".join(f"{columns[role].name} has {n}" for role, n in sizes.items())
            raise InputError(f"The columns differ in length: {lengths}. Give one value a pixel.")
        if intensity is not None and (intensity.fault or len(intensity.values) == count):
            blank = np.full(count, np.nan)
            columns["i"] = replace(intensity, values=blank) if intensity.fault else intensity
        self.columns = {
            role: replace(column, values=np.broadcast_to(column.values, count))
            for role, column in columns.items()
        }
        self.rows = np.arange(1, count + 1)
        self.dropped: Counter[str] = Counter()
        self._drop_missing()

    def drop(self, bad: np.ndarray, reason: str) -> None:
        if bad.any():
            self.dropped[reason] += int(bad.sum())
            self.rows = self.rows[~bad]
            self.columns = {r: replace(c, values=c.values[~bad]) for r, c in self.columns.items()}
        if not len(self.rows):
            raise InputError(" ".join(["No usable pixel is left.", *self.account(), "Check it."]))

    def account(self) -> list[str]:
        reasons = ", ".join(f"{count} for {reason}" for reason, count in self.dropped.items())
        return (
            [Finding("pixels-dropped", INFO, f"Dropped {self.dropped.total()} pixels: {reasons}.")]
            if self.dropped
            else []
        )

    def polarization(self) -> dict[str, Column]:
        for role, column in self.columns.items():
            if role.startswith("sigma") and (bad := column.values <= 0).any():
                raise InputError(
                    f"sigma is not positive in {name_rows(self.rows[bad].tolist())}. Give the "
                    "noise there, blank the cell to drop the pixel, or use --sigma."
                )
        return {r: c for r, c in self.columns.items() if r in ("i", "q", "u") or "sigma" in r}

    def _drop_missing(self) -> None:
        required = [role for role in self.columns if role != "i"]
        for role in required:
            reason = "no mu (off the limb?)" if role == "mu" else "a missing value"
            self.drop(~np.isfinite(self.columns[role].values), reason)
        for role in required:
            values = self.columns[role].values
            fill = np.abs(values) >= _HUGE
            # -200 is a fair coordinate, and a fair Stokes Q in counts.
            if role not in ("x", "y", "limb_distance", "position"):
                listed = np.isin(values.astype(np.float32), FILL_VALUES)
                if listed.any():
                    odd = np.abs(values) > 20 * np.median(np.abs(values))
                    fill |= listed & (odd | self._beyond_intensity(values))
            self.drop(fill, "a fill value")
        signal = [c.values for r, c in self.columns.items() if r in "qu" or "sigma" in r]
        if signal:
            self.drop(~np.any(signal, axis=0), "a fill value")

    def _beyond_intensity(self, values: np.ndarray) -> np.ndarray | bool:
        return "i" not in self.columns or ~(np.abs(values) < 0.03 * self.columns["i"].values)
