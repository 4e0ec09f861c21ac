"""The instrument that observes synthetic maps: from numbers, or like a user's own slit."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctr_sbi.observing.lattice import on_lattice
from ctr_sbi.observing.slit import LOBES, NOISES, Slit, from_columns, psf_width
from ctr_sbi.simulators import Line
from ctr_sbi.simulators.draws import normal
from ctr_sbi.support.errors import InputError, listed, positive

USUAL = {"pixels": 335, "pixel_scale": 0.55, "psf_fwhm": 1.5, "sigma": 0.1, "b_los_sigma": 15.0}
_UNITS = {"pixel_scale": "arcsec", "sigma": "%", "b_los_sigma": "G", "b_los_outer_sigma": "G"}


@dataclass(frozen=True)
class Instrument:
    """A slit of evenly spaced places, of which `index` (N,) are pixels.

    `noise` has (N,) for each of NOISES that it measures. `mu` is given at every place; without it
    a slit takes that of its map.
    """

    line: Line
    psf_fwhm: float
    pixel_scale: float
    index: Tensor
    noise: Mapping[str, Tensor]
    mu: Tensor | None = None
    has_intensity: bool = True

    @property
    def places(self) -> int:
        return int(self.index.max()) + 1

    @property
    def channels(self) -> tuple[str, ...]:
        """What it needs of a map beside Q and U, the truth first."""
        lobes = (name for name in LOBES if f"{name}_sigma" in self.noise)
        return ("field", *["intensity"] * self.has_intensity, *lobes)

    def observe(self, values: Tensor, mu: Tensor, generator: torch.Generator) -> Slit:
        """`values` (places, C) are q, u and its channels. It adds Gaussian noise, and no more."""
        columns = dict(zip(("q", "u", *self.channels), values[self.index].T, strict=True))
        del columns["field"]
        for name in ("q", "u", *LOBES):
            noise = self.noise.get("sigma" if name in "qu" else f"{name}_sigma")
            if (clean := columns.pop(name, None)) is not None and noise is not None:
                columns[name] = clean + noise * normal(generator, len(clean))
        columns |= {"mu": mu[self.index], "position": self.pixel_scale * self.index, **self.noise}
        return from_columns(columns, psf_fwhm=self.psf_fwhm, line=self.line, q_stated=True)

    def as_record(self) -> dict[str, Any]:
        noise = {name: float(f"{x.median():.4g}") for name, x in self.noise.items()}
        mu = None if self.mu is None else [float(x) for x in self.mu.aminmax()]
        sizes = {"pixel_scale": float(f"{self.pixel_scale:.4g}"), "psf_fwhm": self.psf_fwhm}
        return {"pixels": len(self.index), **sizes, **noise, "mu": mu}


def instrument_of(
    given: Mapping[str, Any],
    like: Slit | None,
    line: Line,
    lobes: Collection[str],
    notes: list[str],
) -> Instrument:
    """`given` are the options that the user stated, and `lobes` those of V that the maps have.

    A noise of 0 leaves that lobe out.
    """
    given = dict(given)
    for name in _UNITS.keys() & given.keys():
        if name not in NOISES[1:] or given[name] != 0:
            given[name] = positive(name, given[name], _UNITS[name])
    if like is None:
        usual = {k: x for k, x in USUAL.items() if k not in given and (lobes or k != "b_los_sigma")}
        if usual:
            assumed = listed([f"--{name.replace('_', '-')} {x:g}" for name, x in usual.items()])
            notes.append(f"The instrument was assumed to have {assumed}. Give yours, or --like.")
        given = usual | given
        if not (isinstance(given["pixels"], int | np.integer) and 2 <= given["pixels"] <= 10**5):
            raise InputError(f"pixels must be a whole number from 2 to 100000: {given['pixels']}.")
        index, scale, mu = torch.arange(int(given["pixels"])), given["pixel_scale"], None
        if "b_los_outer" in lobes:
            given.setdefault("b_los_outer_sigma", given["b_los_sigma"])
    else:
        if clash := [name for name in ("pixels", "pixel_scale") if name in given]:
            raise InputError(f"--like gives the pixels. Leave out --{clash[0].replace('_', '-')}.")
        if like.psf_fwhm is None and "psf_fwhm" not in given:
            raise InputError("The slit of --like states no PSF. Give it with --psf-fwhm ARCSEC.")
        lattice = on_lattice(like, ignore_psf=True)
        index, scale, mu = lattice.index, lattice.pixel_scale, lattice.mu
        own = {name: getattr(like, name) for name in (*NOISES[like.v_alone :], "psf_fwhm")}
        given = {name: x for name, x in own.items() if x is not None} | given
    noise = {x: torch.as_tensor(given[x]).double().expand(len(index)) for x in NOISES if x in given}
    noise = {name: x for name, x in noise.items() if x.all()}
    for name, words in LOBES.items():
        if f"{name}_sigma" in noise and name not in lobes:
            flag = f"--{name.replace('_', '-')}-sigma"
            raise InputError(
                f"The instrument measures {words}, but the maps have no extension {name.upper()}. "
                f"Add it in gauss, or do without it: {flag} 0."
            )
        if "b_los_sigma" not in noise:
            noise.pop("b_los_outer_sigma", None)
    has_intensity = like is None or like.intensity is not None
    return Instrument(line, psf_width(given["psf_fwhm"]), scale, index, noise, mu, has_intensity)
