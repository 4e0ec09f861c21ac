"""What a source of spectra may say about its files. A new instrument is one file beside this."""

import functools
import importlib
import pkgutil
from collections.abc import Mapping
from typing import Any

from ctr_sbi.readers import instruments
from ctr_sbi.readers.spectra.storage import NamedArray

Header = Mapping[str, Any]
# POLCCONV for a positive Q that lies east-west.
EAST_WEST = "(+HPLN,+HPLT,+HPRZ)"


class Source:
    """Files of no particular instrument. A subclass gives `claims`, and whatever else differs.

    Attributes:
        name: What the output calls it.
        rank: Where several claim a header, the highest wins.
    """

    name, rank = "no particular instrument", 1

    @classmethod
    def claims(cls, header: Header) -> bool:
        """Whether an image's header, with the primary one beneath it, is its own."""
        return False

    def mended(self, array: NamedArray) -> NamedArray:
        """The array with a name, header, unit and values that follow the standard."""
        return array

    def step(self, header: Header) -> int | None:
        """The number of the raster step, where the header counts them."""
        return None

    def repeat(self, header: Header) -> tuple[int, ...]:
        """What tells the exposures of one step apart, where the header counts them."""
        return ()


def source_of(headers: list[Header]) -> Source:
    claiming = (kind for kind in _sources() if any(map(kind.claims, headers)))
    return max(claiming, key=lambda kind: kind.rank, default=Source)()


@functools.cache
def _sources() -> list[type[Source]]:
    found = pkgutil.iter_modules(instruments.__path__, f"{instruments.__name__}.")
    modules = [importlib.import_module(module.name) for module in found]
    classes = (each for module in modules for each in vars(module).values())
    return [each for each in classes if isinstance(each, type) and issubclass(each, Source)]
