"""Small boxes, and their files in the layouts of RH 1.5D, Bifrost and PORTA."""

import struct
from dataclasses import replace

import h5py
import numpy as np
from astropy.io import fits

from ctr_sbi.simulators import Line
from ctr_sbi.transfer.atmosphere import MASS_PER_HYDROGEN
from ctr_sbi.transfer.atom import atom_of
from ctr_sbi.transfer.box import box_of
from ctr_sbi.transfer.random_sun import Weather, random_sun
from ctr_sbi.transfer.snapshot import arrays_of

LINE = "mg-ii-k"
ATOM = atom_of(Line.named(LINE))


def with_arrays(snapshot, change, **others):
    return replace(snapshot, **{k: change(x) for k, x in arrays_of(snapshot).items()} | others)


def small_sun(rows=4, columns=4, number=0):
    """Every eighth column of a random Sun, which leaves it periodic."""
    sun = random_sun(0, number, Weather(0.12, 0.05, 3))
    spacing = (4800 / columns, 4800 / rows)
    return with_arrays(sun, lambda x: x[..., :: 32 // rows, :: 32 // columns], spacing=spacing)


def flat_sun(columns=1, **others):
    sun = random_sun(0, 0, Weather(0, 0, 0))
    return with_arrays(sun, lambda x: x[..., :columns, :columns], **{"field": None} | others)


def box(snapshot):
    return box_of(snapshot, LINE, ATOM)


def field_of(snapshot):
    return np.moveaxis(snapshot.field, 0, -1)


def write_rh(path, sun, *, y_descends=False, times=1, **changes):
    def stored(values, factor):
        values = factor * values[::-1].T
        return np.stack([values[:, ::-1] if y_descends else values] * times)

    _, rows, columns = sun.temperature.shape
    y = 1e3 * sun.spacing[1] * np.arange(rows)
    levels = [share * stored(sun.hydrogen_density, 1e6) for share in (0.7, 1e-7, 0.3 - 1e-7)]
    arrays = {
        "temperature": (stored(sun.temperature, 1), "K"),
        "electron_density": (stored(sun.electron_density, 1e6), "1 / m3"),
        "hydrogen_populations": (np.stack(levels, 1), "m^-3"),
        "x": (1e3 * sun.spacing[0] * np.arange(columns), "m"),
        "y": (-y if y_descends else y, "m"),
        "z": (np.stack([1e3 * sun.height[::-1]] * times), None),
    }
    for number, axis in enumerate("xyz"):
        arrays[f"velocity_{axis}"] = (stored(sun.velocity[number], 1e3), "m s^-1")
        arrays[f"B_{axis}"] = (stored(sun.field[number], 1e-4), "T")
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            if array := changes.get(name, lambda *x: x)(*array):
                file[name] = array[0]
                file[name].attrs.update({"units": np.bytes_(array[1])} if array[1] else {})
    return path


def write_bifrost(folder, sun):
    arrays = {
        "lgtg": (np.log10(sun.temperature), "K"),
        "lgne": (np.log10(1e6 * sun.electron_density), "m^(-3)"),
        "lgr": (np.log10(1e3 * MASS_PER_HYDROGEN * sun.hydrogen_density), "kg m^(-3)"),
    }
    for number, axis in enumerate("xyz"):
        arrays[f"u{axis}"] = (1e3 * sun.velocity[number], "m s^(-1)")
        arrays[f"b{axis}"] = (1e-4 * sun.field[number], True)
    cards = {"CDELT1": sun.spacing[0] / 1e3, "CDELT2": sun.spacing[1] / 1e3}
    cards |= {"CDELT3": 0.097, "CRVAL3": -2.4, "CUNIT1": "Mm", "CUNIT2": "Mm", "CUNIT3": "Mm"}
    for name, (values, unit) in arrays.items():
        cube = fits.PrimaryHDU(values.astype("f4"), fits.Header(cards | {"BUNIT": unit}))
        path = folder / f"BIFROST_run_{name}_385.fits"
        fits.HDUList([cube, fits.ImageHDU(sun.height / 1e3)]).writeto(path)
    return sorted(folder.glob("BIFROST*"))


def write_porta(path, sun):
    """Ca I 4227, in a continuum whose source function is that of 5,000 K."""
    layers, rows, columns = sun.temperature.shape
    head = bytearray(201844)
    head[:8], head[196717:196725] = b"portapmd", b"twolevel"
    steps = 1e5 * np.array(sun.spacing)
    struct.pack_into("<2d", head, 41, *(steps * (columns, rows)))
    struct.pack_into("<3i", head, 89, columns, rows, layers)
    axes = (steps[0] * np.arange(columns), steps[1] * np.arange(rows), 1e5 * sun.height)
    for start, places in zip((101, 65637, 131173), axes, strict=True):
        head[start : start + places.nbytes] = places.tobytes()
    module = struct.pack("<idddiidd", 2, 40.078, 2.18e8, 4.6984e-12, 0, 2, 0, 1)
    module += bytes(8 * rows * columns)
    struct.pack_into("<2i", head, 201836, len(module), 336)
    nodes = np.zeros((42, layers, rows, columns))
    nodes[0], nodes[1], nodes[2] = 1e-3, sun.temperature, 1e-8 * sun.hydrogen_density
    nodes[3:6], nodes[6:9], nodes[9] = sun.field, 1e5 * sun.velocity, 0.9
    nodes[38], nodes[39], nodes[40] = 2e-3, 0.1, 1e-25 * sun.hydrogen_density
    nodes[41] = 5.8289e-6 * nodes[40]
    path.write_bytes(head + module + np.moveaxis(nodes, 0, -1).tobytes())
    return path
