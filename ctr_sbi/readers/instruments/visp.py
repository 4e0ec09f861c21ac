"""DKIST's ViSP at level 1: one tile-compressed file for each Stokes parameter and raster step.

DTYPEn names each axis of the whole data set, and DINDEXn is the file's place on it, from 1. The
pipeline turns positive Q east-west, as Hinode has it, and no keyword says so.
"""

from dataclasses import replace

from ctr_sbi.readers.instruments.source import EAST_WEST, Header, Source
from ctr_sbi.readers.spectra.storage import NamedArray


class Visp(Source):
    name = "DKIST ViSP"

    @classmethod
    def claims(cls, header: Header) -> bool:
        return str(header.get("INSTRUME")).upper() == "VISP" or bool(_places(header, "STOKES"))

    def mended(self, array: NamedArray) -> NamedArray:
        numbers = _places(array.header, "STOKES")
        if "POLCANGL" not in array.header:
            array = replace(array, header={"POLCCONV": EAST_WEST, **array.header})
        if numbers and numbers[0] in (1, 2, 3, 4):
            return replace(array, name=f"Stokes {'IQUV'[numbers[0] - 1]}")
        # Without polarimetry a data set has no such axis, and its frames hold I.
        alone = len(array.long_axes) == 2 and "DNAXIS" in array.header
        return replace(array, name="Stokes I") if alone else array

    def step(self, header: Header) -> int | None:
        steps = [header[f"DINDEX{n}"] for n in _axes(header) if _is_step(header, n)]
        return steps[0] if steps else None

    def repeat(self, header: Header) -> tuple[int, ...]:
        others = (n for n in _axes(header) if header.get(f"DTYPE{n}") != "STOKES")
        return tuple(header[f"DINDEX{n}"] for n in others if not _is_step(header, n))[::-1]


def _axes(header: Header) -> list[int]:
    return [n for n in range(1, 8) if isinstance(header.get(f"DINDEX{n}"), int)]


def _is_step(header: Header, axis: int) -> bool:
    return header.get(f"DTYPE{axis}", "SPATIAL" if axis == 3 else None) == "SPATIAL"


def _places(header: Header, kind: str) -> list[int]:
    return [header[f"DINDEX{n}"] for n in _axes(header) if header.get(f"DTYPE{n}") == kind]
