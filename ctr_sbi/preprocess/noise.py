"""Bringing a slit's noise into the range that a network was trained on, and its faults out."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch

from ctr_sbi.observing.domain import OUTER_NOISE, Domain
from ctr_sbi.observing.lattice import on_lattice
from ctr_sbi.observing.slit import LOBES, Slit, columns_of, like, without
from ctr_sbi.preprocess.despiking import own_noise, spikes
from ctr_sbi.preprocess.parts import Part
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.findings import INFO, NOTE, Finding

# Up to this share of a slit's pixels may be left out for each kind of fault.
MOST_FAULTY = 0.1
TOLERANCE = 1 + 1e-5
# The quiet pixels of B_LOS are those at this quantile of its noise. A network that was trained on
# no spread still knows pixels that are so many times quieter or noisier.
_QUIET, _USUAL_SPREAD = 0.2, 6.0
_LEAST_INTENSITY_NOISE = 0.03


def faulty_pixels(slit: Slit, channels: Sequence[str]) -> Iterator[tuple[str, np.ndarray]]:
    """The name of each channel, and its spikes."""
    lattice = on_lattice(slit, ignore_psf=True)
    places, blur = lattice.index.numpy(), lattice.psf_fwhm / lattice.pixel_scale
    for name, label in LOBES.items():
        if name in channels and (values := getattr(slit, name)) is not None:
            yield (
                label,
                spikes(values.numpy(), getattr(slit, f"{name}_sigma").numpy(), places, blur),
            )
    if "intensity" in channels and slit.intensity is not None:
        light = slit.intensity.numpy() / slit.intensity.numpy().mean()
        # Nothing states its noise, so that is measured.
        noise = max(own_noise(light[places.argsort()]), _LEAST_INTENSITY_NOISE)
        yield "the intensity", spikes(light, np.full(len(slit), noise), places, blur)


def too_noisy(slit: Slit, domain: Domain) -> np.ndarray:
    noisy = (slit.sigma.numpy() > domain.sigma[1] * TOLERANCE) & (not slit.v_alone)
    if slit.b_los_sigma is not None and domain.b_los_sigma and not domain.b_los_spread:
        uneven = slit.b_los_sigma.numpy() > _USUAL_SPREAD * _quiet(slit)
        noisy |= uneven & (uneven.mean() <= MOST_FAULTY)
    return noisy


def with_trained_noise(part: Part, domain: Domain, number: int, notes: list[str]) -> Part:
    """Too little noise is made up, which keeps the slit true to the model.

    `number` tells the slits of one observation apart, so that each gets noise of its own.
    """
    slit = part.slit
    floors: list[tuple[str, tuple[str, ...], float, str]] = [
        ("sigma", ("q", "u"), 0 if slit.v_alone else domain.sigma[0], "%")
    ]
    if slit.b_los_sigma is not None and domain.b_los_sigma:
        (least, most), quiet = domain.b_los_sigma, _quiet(slit)
        noisiest = quiet * (domain.b_los_spread[1] if domain.b_los_spread else _USUAL_SPREAD)
        uneven = bool(slit.b_los_sigma.max() > noisiest)
        if quiet > most * TOLERANCE or (uneven and not domain.b_los_spread):
            why = (
                f"is above {most:g} G a pixel" if quiet > most else "varies too much along the slit"
            )
            if slit.v_alone:
                raise InputError(f"V alone gives no field here: its noise {why}. Bin the slit.")
            notes.append(Finding("v-unused", INFO, f"B_LOS was not used: its noise {why}."))
            slit = without(slit, "b_los")
        else:
            slit = _with_less_noise(slit, noisiest) if uneven else slit
            floors.append(("b_los_sigma", ("b_los",), max(least, quiet / _USUAL_SPREAD), "G"))
    for noise, names, least, unit in floors:
        if getattr(slit, noise).min() * TOLERANCE < least:
            text = (
                f"Noise was added to {'Q/I and U/I' if noise == 'sigma' else 'B_LOS'}, to reach "
                f"the least that the network knows ({least:.3g} {unit} a pixel)."
            )
            notes.append(Finding("noise-added", NOTE, text))
            slit = _with_more_noise(slit, noise, names, least, number)
    return replace(part, slit=_with_trained_outer_noise(slit, number, notes))


def _with_trained_outer_noise(slit: Slit, number: int, notes: list[str]) -> Slit:
    if slit.b_los_outer_sigma is None or slit.b_los_sigma is None:
        return slit
    ratio, (least, most) = float((slit.b_los_outer_sigma / slit.b_los_sigma).median()), OUTER_NOISE
    if ratio > most * TOLERANCE:
        text = f"The outer lobes were not used: they have {ratio:.2g} times the inner ones' noise."
        notes.append(Finding("outer-lobes-unused", INFO, text))
        return without(slit, "b_los_outer")
    if ratio * TOLERANCE >= least:
        return slit
    text = f"Noise was added to the outer lobes, to reach {least:g} times that of the inner ones."
    notes.append(Finding("noise-added", NOTE, text))
    floor = least * slit.b_los_sigma
    return _with_more_noise(slit, "b_los_outer_sigma", ["b_los_outer"], floor, number)


def _quiet(slit: Slit) -> float:
    assert slit.b_los_sigma is not None
    return float(np.sort(slit.b_los_sigma.numpy())[int(_QUIET * len(slit))])


def _with_less_noise(slit: Slit, most: float) -> Slit:
    """A pixel that is so much noisier than the others holds only noise, which can be scaled."""
    columns = columns_of(slit)
    factor = (most / columns["b_los_sigma"]).clamp_max(1)
    scaled = {name: factor * x for name, x in columns.items() if name.startswith("b_los")}
    return like(slit, columns | scaled)


def _with_more_noise(
    slit: Slit, noise: str, names: Sequence[str], least: float | torch.Tensor, number: int
) -> Slit:
    columns = columns_of(slit)
    place = columns.get("position", slit.mu).argsort().argsort()
    missing = (least**2 - columns[noise] ** 2).clamp_min(0).sqrt()
    # Never seeded by the values, or their last digit would move the result.
    generator = torch.Generator().manual_seed(zlib.crc32(f"{noise} {len(slit)} {number}".encode()))
    for name, each in zip(
        names, torch.randn(len(names), len(slit), generator=generator), strict=True
    ):
        columns[name] = columns[name] + missing * each[place]
    return like(slit, columns | {noise: columns[noise].clamp_min(least)})
