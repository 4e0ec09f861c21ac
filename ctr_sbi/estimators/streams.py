"""A stream of slits in batches of bounded size."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")
# Larger batches are no faster.
_SLITS_A_BATCH, _PIXELS_A_BATCH = 128, 100_000


def batches(items: Iterable[Item], pixels_of: Callable[[Item], int]) -> Iterator[list[Item]]:
    batch, pixels = list[Item](), 0
    try:
        for item in items:
            batch.append(item)
            pixels += pixels_of(item)
            if len(batch) == _SLITS_A_BATCH or pixels >= _PIXELS_A_BATCH:
                yield batch
                batch, pixels = [], 0
    except Exception:
        # A file that cannot be read must not cost the results of those before it.
        yield from filter(None, [batch])
        raise
    yield from filter(None, [batch])
