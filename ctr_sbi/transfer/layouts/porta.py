"""PORTA's .pmd files for its two-level module: little-endian, in cgs units, (z, y, x) with z up."""

import functools
import math
import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import constants

from ctr_sbi.support.errors import InputError
from ctr_sbi.transfer.atom import Atom, atom_of_levels, excitation_temperature
from ctr_sbi.transfer.layouts.stored import Stored, even_spacing
from ctr_sbi.transfer.snapshot import Snapshot

MARK = b"portapmd"
# Where the header keeps each thing, in bytes.
_ORDER, _SIZE, _COUNTS, _AXES, _MODULE = 8, 41, 89, (101, 65637, 131173), 196717
_LENGTHS, _ATOM, _MOST_NODES = 201836, 201844, 8192
# A node's numbers: nine of the gas, the two density matrices, nine of J^K_Q, and four more.
_OF_GAS, _OF_LIGHT, _LAST = 9, 9, 4
_PLANCK, _LIGHT = 1e7 * constants.h, 100 * constants.c


class _Header(NamedTuple):
    """`start` is the first node's byte, and `shape` is (z, y, x, numbers of a node)."""

    height: np.ndarray
    spacing: list[float]
    atom: Atom
    lower_weight: int
    start: int
    shape: tuple[int, ...]


def open_porta(path: Path) -> list[Stored]:
    header = _header(path)
    read = functools.partial(_read, path.absolute())
    return [Stored(path.stem, header.height, (header.shape[1], header.shape[2]), read, header.atom)]


def porta_nodes(path: Path) -> np.ndarray:
    """(z, y, x, numbers): all that the file holds for each node, its own solution too."""
    header = _header(path)
    return np.memmap(path, "<f8", "r", header.start, header.shape)


def _header(path: Path) -> _Header:
    with path.open("rb") as file:
        head = file.read(_ATOM + 52)
    if len(head) < _ATOM + 52:
        raise InputError("It ends within its header. Copy it again.")
    module = head[_MODULE : _MODULE + 1023].split(b"\0")[0].decode(errors="replace")
    if head[_ORDER] or module != "twolevel":
        raise InputError(
            f"Only little-endian files of PORTA's twolevel module are read: {module!r}."
        )
    counts, (skipped, node) = (
        struct.unpack_from("<3i", head, _COUNTS),
        struct.unpack_from("<2i", head, _LENGTHS),
    )
    _, mass, einstein_a, energy, low, up, *factors = struct.unpack_from("<idddiidd", head, _ATOM)
    numbers = _OF_GAS + 2 * ((low + 1) ** 2 + (up + 1) ** 2) + _OF_LIGHT + _LAST
    if node != 8 * numbers or not (energy > 0 and 0 < min(counts) <= max(counts) <= _MOST_NODES):
        raise InputError("Its header does not describe the nodes of a two-level atom.")
    if path.stat().st_size < _ATOM + skipped + node * math.prod(counts):
        raise InputError("It ends before its last node. Copy it again.")
    x, y, z = (np.frombuffer(head, "<f8", n, at) / 1e5 for n, at in zip(counts, _AXES, strict=True))
    sides = np.frombuffer(head, "<f8", 2, _SIZE) / 1e5
    spacing = [
        even_spacing(name, np.append(places, places[0] + side))
        for name, places, side in zip("xy", (x, y), sides, strict=True)
    ]
    wavelength = 1e8 * _PLANCK * _LIGHT / energy
    atom = atom_of_levels(wavelength, mass, einstein_a, (low / 2, up / 2), (factors[0], factors[1]))
    return _Header(z, spacing, atom, low + 1, _ATOM + skipped, (*counts[::-1], numbers))


def _read(path: Path, line: str) -> Snapshot:
    header, nodes = _header(path), np.moveaxis(porta_nodes(path), -1, 0)
    destruction, temperature, density = nodes[:3]
    damping, depolarization, opacity, emissivity = nodes[-_LAST:]
    # A model that was never solved may hold no density matrix: its atoms are in the lower level.
    share = math.sqrt(header.lower_weight) * nodes[_OF_GAS]
    unit = 2 * _PLANCK * _LIGHT / (1e-8 * header.atom.wavelength) ** 3
    with np.errstate(divide="ignore", invalid="ignore"):
        glow = excitation_temperature(header.atom) / np.log1p(unit * opacity / emissivity)
    return Snapshot(
        header.height,
        header.spacing,
        temperature,
        field=nodes[3:6],
        velocity=nodes[6:9] / 1e5,
        microturbulence=0,
        lower_population=density * np.where(share > 0, share, 1),
        destruction=destruction,
        damping=damping,
        depolarization=depolarization,
        continuum_opacity=opacity,
        continuum_temperature=np.where(opacity > 0, glow, 0),
        atom=header.atom,
        name=path.stem,
    )
