"""A simulated observation of one Sun: a slit, a raster or a time series, perhaps with a network."""

import contextlib
import csv
import datetime
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import spatial, special

from ctr_sbi.injection.solarnet_cube import POSITION_ANGLE, START
from ctr_sbi.readers.tables.small_csv import cells_of
from ctr_sbi.simulators.physics.optics import SOLAR_RADIUS
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.times import as_datetime, iso_time

# In arcsec: the size of a supergranule, and the half-width of the lanes between them.
_CELL, _LANE = 45.0, 5.0
_NETWORK_BRIGHTNESS = 0.7
TRUTH_ENDING = "_truth.txt"


@dataclass(frozen=True)
class Scene:
    """S slits of N pixels. All arrays are (S, N).

    Attributes:
        place: x + iy in arcsec.
        profile: The mean field in each pixel over that of all pixels.
        brightness: A factor on the intensity.
        step: Arcsec between the slits; 0 for exposures of one place.
        times: Of each slit.
    """

    place: np.ndarray
    profile: np.ndarray
    brightness: np.ndarray
    step: float
    times: list[str]

    @property
    def mu(self) -> np.ndarray:
        return np.sqrt(1 - np.abs(self.place / SOLAR_RADIUS) ** 2)

    def truth(self, field: float) -> str:
        """A table of the true mean field in each pixel."""
        rows = ["slit,pixel,solar_x [arcsec],solar_y [arcsec],time,field [G]"]
        for (slit, pixel), place in np.ndenumerate(self.place):
            true = field * self.profile[slit, pixel]
            rows.append(
                f"{slit},{pixel},{place.real:.3f},{place.imag:.3f},{self.times[slit]},{true:.5g}"
            )
        return "\n".join(rows) + "\n"


def read_truth(path: Path) -> np.ndarray:
    """(S, N) in gauss, from the table that `Scene.truth` wrote."""
    with contextlib.suppress(ValueError, IndexError, csv.Error):
        header, *rows = cells_of(path.read_bytes())
        columns = [[x.lower() for x in header].index(x) for x in ("slit", "pixel", "field [g]")]
        slit, pixel, field = np.array([[row[n] for n in columns] for row in rows], float).T
        shape = (int(slit[-1]) + 1, int(pixel[-1]) + 1)
        in_order = np.array_equal(slit * shape[1] + pixel, np.arange(math.prod(shape)))
        if in_order and np.isfinite(field).all() and (field >= 0).all():
            return field.reshape(shape)
    raise InputError(
        f"{path} is not the table that `ctr-sbi simulate` wrote, with a row for each pixel in "
        "order and the columns slit, pixel and field [G]. Simulate it again."
    )


def scene_of(settings: Mapping[str, Any]) -> Scene:
    """The first slit is radial, and runs inward from `start` arcsec inside the limb."""
    if settings["steps"] > 1 and settings["exposures"] > 1:
        raise InputError("Give --steps for a raster or --exposures for a time series, not both.")
    if "mu_range" in settings:
        raise InputError("A network, a raster or a series has its own place. Leave out --mu-range.")
    count, step = (
        settings["steps"] * settings["exposures"],
        settings["step"] * (settings["steps"] > 1),
    )
    along = (
        SOLAR_RADIUS - settings["start"] - settings["pixel_scale"] * np.arange(settings["pixels"])
    )
    place = (along - 1j * step * np.arange(count)[:, None]) * np.exp(
        1j * math.radians(POSITION_ANGLE)
    )
    if np.abs(place).max() >= SOLAR_RADIUS:
        raise InputError(
            "That reaches beyond the limb. Give fewer --pixels or --steps, or a smaller --step."
        )
    lanes = _lanes(place, settings["seed"]) if "network" in settings else np.zeros(place.shape)
    growth = settings["growth"] ** np.linspace(0, 1, count)[:, None]
    profile = (1 + (settings.get("network", 1) - 1) * (lanes > 0.5)) * growth
    start, cadence = as_datetime(START), datetime.timedelta(seconds=settings["cadence"])
    times = [iso_time(start + number * cadence * (not step)) for number in range(count)]
    return Scene(place, profile / profile.mean(), 1 + _NETWORK_BRIGHTNESS * lanes, step, times)


def _lanes(place: np.ndarray, seed: int) -> np.ndarray:
    """1 on the borders of irregular cells, and 0 inside them."""
    points, random = np.stack([place.real, place.imag], -1), np.random.default_rng(seed)
    low, high = points.min((0, 1)) - 2 * _CELL, points.max((0, 1)) + 2 * _CELL
    grid = np.stack(np.meshgrid(*map(np.arange, low, high, (_CELL, _CELL))), -1).reshape(-1, 2)
    centres = grid + random.uniform(-0.35, 0.35, grid.shape) * _CELL
    nearest, second = np.moveaxis(spatial.KDTree(centres).query(points, 2)[0], -1, 0)
    return special.expit((2 * _LANE - second + nearest) / 2)
