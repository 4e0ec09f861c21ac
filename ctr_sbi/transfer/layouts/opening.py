"""Which layout a snapshot's file has."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from ctr_sbi.support.errors import InputError
from ctr_sbi.transfer.layouts import porta
from ctr_sbi.transfer.layouts.bifrost import open_bifrost
from ctr_sbi.transfer.layouts.rh import open_rh
from ctr_sbi.transfer.layouts.stored import Stored

_BY_FIRST_BYTES = {b"\x89HDF": open_rh, b"SIMPLE": open_bifrost, porta.MARK: porta.open_porta}


@contextlib.contextmanager
def naming(source: object) -> Iterator[None]:
    """Errors say which snapshot they are about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


@contextlib.contextmanager
def reading() -> Iterator[None]:
    """h5py and astropy report a damaged file in several ways."""
    try:
        yield
    except InputError:
        raise
    except (OSError, TypeError, ValueError) as error:
        raise InputError(
            f"It cannot be read: {getattr(error, 'strerror', None) or error}."
        ) from None


def open_snapshots(path: Path) -> list[Stored]:
    """Only the header is read."""
    with naming(path), reading():
        with path.open("rb") as file:
            start = file.read(8)
        for mark, opened in _BY_FIRST_BYTES.items():
            if start.startswith(mark):
                return opened(path)
        raise InputError(
            "It is no snapshot in a known layout: RH 1.5D's HDF5, Bifrost's FITS or PORTA's .pmd. "
            "Unpack it if it is compressed, or give its arrays to ctr_sbi.Snapshot."
        )
