"""From the light that leaves a box to a map, and to a cube of spectra like an instrument's."""

import math
import zlib
from collections.abc import Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np

from ctr_sbi.injection.solarnet_cube import solarnet_header
from ctr_sbi.readers.columns.observer import SOLAR_RADIUS_KM
from ctr_sbi.readers.spectra.centre import Window
from ctr_sbi.readers.spectra.lobes import find_lobes
from ctr_sbi.readers.spectra.scale import in_air
from ctr_sbi.readers.spectra.zeeman import fit_field
from ctr_sbi.simulators.physics.line import LINES
from ctr_sbi.simulators.physics.optics import SOLAR_RADIUS
from ctr_sbi.stokes_maps.stokes_map import StokesMap
from ctr_sbi.support.atomic import replacing
from ctr_sbi.transfer.atom import SPEED_OF_LIGHT
from ctr_sbi.transfer.box import WIDTH, Box
from ctr_sbi.transfer.emergent import emergent
from ctr_sbi.transfer.radiation_tensor import Direction
from ctr_sbi.transfer.rays import BAND

# Samples on each side of the centre within the core; and half-widths of it to the spectrum's end.
_IN_THE_CORE, _LEAST_REACH = 3, 10


class Spectrograph:
    """A line of your own gets a core of one Doppler width on each side."""

    def __init__(self, box: Box, line: str) -> None:
        self._box, self._known, centre = box, LINES.get(line), box.atom.wavelength
        doppler = float(np.median(box.at_core(box.medium[..., WIDTH]))) / SPEED_OF_LIGHT * centre
        self.half_width = self._known.half_width if self._known else float(f"{doppler:.2g}")
        reach = max(_LEAST_REACH * self.half_width, (self._known and self._known.outer_lobes) or 0)
        self._step = self.half_width / _IN_THE_CORE
        count = BAND * math.ceil(2 * reach / self._step / BAND)
        self.wavelength = centre + self._step * (np.arange(count) - (count - 1) / 2)
        self._core = slice(count // 2 - _IN_THE_CORE, count // 2 + _IN_THE_CORE)

    def observe(
        self, source: np.ndarray, field: np.ndarray, view: Direction, pool: Executor
    ) -> tuple[StokesMap, np.ndarray]:
        """The map, and I, Q, U and V as (4, y, x, wavelength)."""
        shifts = SPEED_OF_LIGHT * (1 - self.wavelength / self._box.atom.wavelength)
        stokes, strength = emergent(self._box, source, field, view, shifts, pool)
        core = stokes[:3, ..., self._core]
        planes = self._longitudinal_fields(stokes) if self._box.atom.lande else {}
        planes["field"] = np.average(strength[..., self._core], -1, core[0])
        # The sky's y points to the limb, and its x along it.
        steps = (
            (view.frame[:2, :2] * self._box.spacing)[::-1, ::-1] * SOLAR_RADIUS / SOLAR_RADIUS_KM
        )
        return StokesMap(core.mean(-1), steps, True, planes), stokes

    def _longitudinal_fields(self, stokes: np.ndarray) -> dict[str, np.ndarray]:
        """As `extract` would measure them."""
        intensity, v = (x.reshape(-1, len(self.wavelength)).astype(float) for x in stokes[::3])
        lobes = find_lobes(Window(self._core, self.wavelength, ""), self._known, None, [])
        assert lobes is not None and self._box.atom.lande
        fields = {}
        for name, mask in zip(("b_los", "b_los_outer"), lobes.masks(intensity), strict=False):
            if mask.any():
                with np.errstate(divide="ignore", invalid="ignore"):
                    fit = fit_field(intensity, 100 * v, self.wavelength, mask, self._box.atom.lande)
                    found = np.nan_to_num(fit.signal / fit.response, posinf=0, neginf=0)
                fields[name] = found.reshape(stokes.shape[1:3])
        return fields

    def write_cube(
        self,
        path: Path,
        stokes: np.ndarray,
        seen: StokesMap,
        sigma: float,
        cards: Mapping[str, Any],
    ) -> None:
        """As a raster north of the disk's centre, in counts. Their photon noise gives Q/I an error
        of `sigma` percent: the reduction and its checks go by the noise, and cannot do without."""
        from astropy.io import fits

        assert seen.steps is not None
        steps = seen.steps[:, ::-1]
        middle = np.array([SOLAR_RADIUS * math.sqrt(1 - cards["MU"] ** 2), 0])
        first = middle - steps @ (np.array(stokes.shape[2:0:-1]) - 1) / 2
        header = solarnet_header(in_air(float(self.wavelength[0])), self._step, first, steps)
        counts = (100 / sigma) ** 2 / np.median(stokes[0, ..., self._core].sum(-1)) * stokes
        # The file's positive Q is north, which is a right angle from the limb.
        counts[1:3] *= -1
        random = np.random.default_rng(zlib.crc32(path.name.encode()))
        cube = fits.PrimaryHDU(random.normal(counts, np.sqrt(counts[0])).astype("f4"))
        noise = {"PSF_FWHM": 0.0, "SIM_SIGM": (sigma, "[%] photon noise that was added to Q/I")}
        cube.header.update(header | noise | dict(cards))
        with replacing(path) as draft:
            cube.writeto(draft)
