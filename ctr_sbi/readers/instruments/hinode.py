"""Hinode's Spectro-Polarimeter at level 1, as SolarSoft's readl1_sbsp.pro reads it.

A file holds one slit position as (4, slit, 112). I wraps round in 16 bits, and SPBSHFT says
which Stokes parameters were halved on board. Positive Q is east-west. The wavelengths rise
along the first axis, whatever the sign of CDELT1.
"""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from ctr_sbi.readers.instruments.source import EAST_WEST, Header, Source
from ctr_sbi.readers.spectra.storage import Mended, NamedArray

# The least SPBSHFT at which I, Q, U and V are halved.
_HALVED_FROM = np.array([1, 3, 3, 2])
# Noise may take a faint I just below zero; a wrapped one lies far below.
_WRAPPED_BELOW = -500


class HinodeSP(Source):
    name = "Hinode SP"

    @classmethod
    def claims(cls, header: Header) -> bool:
        return "SPBSHFT" in header or str(header.get("INSTRUME")).upper() == "SOT/SP"

    def mended(self, array: NamedArray) -> NamedArray:
        if 4 not in array.shape or len(array.long_axes) < 3:
            return array
        header, axis = dict(array.header), array.shape.index(4)
        header[f"CTYPE{len(array.shape) - axis}"] = "STOKES"
        if len(array.shape) == 3:
            header = _with_pointing(header)
        header.setdefault("POLCCONV", EAST_WEST)
        if isinstance(step := header.get("CDELT1"), int | float) and step < 0:
            header["CDELT1"] = -step
            text = "CDELT1 is negative, as before version 1.05 of sp_prep; the wavelengths rise."
            array = replace(array, remarks=[*array.remarks, text])
        wrapped_below = 0 if header.get("BITPIX") == 16 else _WRAPPED_BELOW
        mend = functools.partial(_unpacked, axis, header.get("SPBSHFT") or 0, wrapped_below)
        return replace(array, header=header, data=Mended(array.data, mend))


def _with_pointing(header: dict[str, Any]) -> dict[str, Any]:
    """XCEN and YCEN are the middle of the slit, which runs north. The Stokes axis counts from I."""
    header |= {"CRPIX3": 1, "CRVAL3": 1, "CDELT3": 1}
    scale = header.get("CDELT2") or header.get("YSCALE")
    if scale and all(isinstance(header.get(key), int | float) for key in ("XCEN", "YCEN")):
        y = {"CTYPE2": "HPLT-TAN", "CUNIT2": "arcsec", "CRVAL2": header["YCEN"], "CDELT2": scale}
        x = {"CTYPE4": "HPLN-TAN", "CUNIT4": "arcsec", "CRVAL4": header["XCEN"], "CDELT4": scale}
        header |= x | y | {"CRPIX2": (header["NAXIS2"] + 1) / 2, "CRPIX4": 1, "WCSAXES": 4}
    return header


def _unpacked(
    axis: int, shift: int, wrapped_below: float, values: np.ndarray, index: tuple[slice, ...]
) -> np.ndarray:
    stokes = np.arange(4)[index[axis]].reshape(-1, *[1] * (values.ndim - axis - 1))
    values = np.where((stokes == 0) & (values < wrapped_below), values + 65536, values)
    return values * np.where(shift >= _HALVED_FROM[stokes], 2, 1)
