"""ZIMPOL at IRSOL, as its public pipeline exports it (github.com/irsol-locarno).

The extensions are Stokes I, Q/I, U/I and V/I, each of shape (wavelength, slit, 1).
"""

from dataclasses import replace

from ctr_sbi.readers.instruments.source import Header, Source
from ctr_sbi.readers.spectra.storage import NamedArray

_RATIO = "fractional pol."


class Zimpol(Source):
    name = "ZIMPOL"

    @classmethod
    def claims(cls, header: Header) -> bool:
        named = "ZIMPOL" in str(header.get("INSTRUME")).upper()
        return named or str(header.get("BUNIT")).lower() == _RATIO

    def mended(self, array: NamedArray) -> NamedArray:
        header = dict(array.header)
        if (header.get("CRVAL3"), header.get("CDELT3")) == (0, 1):
            # The pipeline's mark of a spectrum that was never calibrated.
            for key in ("CDELT3", "CD3_3", "PC3_3"):
                header.pop(key, None)
        unit = "fraction" if str(array.unit).lower() == _RATIO else array.unit
        return replace(array, header=header, unit=unit)
