"""Files that follow the SOLARNET Metadata Recommendations (sections 5.4 and 15.8)."""

from dataclasses import replace

from ctr_sbi.readers.instruments.source import Header, Source
from ctr_sbi.readers.spectra.storage import NamedArray
from ctr_sbi.readers.tables.names import role_of


class Solarnet(Source):
    """POLCCONV, POLCANGL, WAVEREF and WAVEUNIT are read from any file, so little is left here."""

    name, rank = "SOLARNET", 0

    @classmethod
    def claims(cls, header: Header) -> bool:
        stated = header.get("SOLARNET")
        return isinstance(stated, int | float) and stated > 0

    def mended(self, array: NamedArray) -> NamedArray:
        # An observation's HDU may have any name, even one that looks like another role.
        header = array.header
        axes = [
            key[5:] for key, value in header.items() if key[:5] == "CTYPE" and value == "STOKES"
        ]
        all_stokes = any((header.get(f"NAXIS{axis}") or 0) > 1 for axis in axes)
        misleading = role_of(array.name) in ("i", "q", "u")
        return replace(array, name="observation") if all_stokes and misleading else array
