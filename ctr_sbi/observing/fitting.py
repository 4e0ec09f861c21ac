"""Bringing correlated slits into the range that a network was trained on."""

import math
import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from ctr_sbi.observing.domain import Domain
from ctr_sbi.observing.lattice import on_lattice
from ctr_sbi.observing.slit import Slit, columns_of, like, numbered, without
from ctr_sbi.simulators.physics.line import is_shipped_transition
from ctr_sbi.simulators.physics.optics import DEFAULT_PSF_FWHM
from ctr_sbi.support.errors import InputError, name_pixels

# What the shipped network for observations takes: pixels, their size in arcsec, a PSF in pixels.
FEWEST_PIXELS, _FINEST_PIXEL, _COARSEST_PIXEL, _WIDEST_PSF = 32, 0.3, 2.0, 4.0
# Up to this share of a slit's pixels may be left out for being noisier than the range.
_MOST_NOISY = 0.1
_TOLERANCE = 1 + 1e-5


@dataclass
class Fitted:
    """The slits to infer, what was done to get them, and the pixels left out by reason."""

    slits: list[Slit]
    notes: list[str] = field(default_factory=list)
    left_out: Counter[str] = field(default_factory=Counter)


def suits_shipped_network(slit: Slit) -> bool:
    """Whether the advice to use it can work, once the slit has a PSF and positions."""
    return is_shipped_transition(slit.line) and why_too_short(slit) is None


def why_too_short(slit: Slit) -> str | None:
    """Why that network cannot take a slit, if it is for its length or its positions."""
    if len(slit) < FEWEST_PIXELS:
        return f"it has fewer than {FEWEST_PIXELS} pixels"
    if slit.position is None:
        return None
    try:
        lattice = on_lattice(slit, ignore_psf=True)
    except InputError:
        return "its positions are not evenly spaced"
    finest = max(_FINEST_PIXEL, (slit.psf_fwhm or 0) / _WIDEST_PSF)
    size = math.ceil(min(finest, _COARSEST_PIXEL) / lattice.pixel_scale / _TOLERANCE)
    if len(lattice.mu) < FEWEST_PIXELS * size:
        return f"it has fewer than {FEWEST_PIXELS} pixels once they are binned by {size}"
    return None


def into_range(slits: Sequence[Slit], domain: Domain, most_slits: int) -> Fitted:
    """What cannot be brought into the range stays as it is, and is warned of later."""
    each = [_one_slit(slit, domain) for slit in slits]
    parts = [part for fitted in each for part in fitted.slits]
    notes, left_out = numbered([x.notes for x in each]), sum((x.left_out for x in each), Counter())
    if len(parts) > most_slits:
        # An order of their own, so that the order of the files never matters.
        parts.sort(key=lambda slit: (round(float(slit.mu.mean()), 6), float(slit.q.sum())))
        chosen = np.linspace(0, len(parts) - 1, most_slits).round().astype(int).tolist()
        notes.append(
            f"Of {len(parts)} slits or parts, an even selection of {most_slits} by mu was taken, "
            "which is the network's limit."
        )
        left_out["the limit on slits"] += sum(
            len(x) for n, x in enumerate(parts) if n not in chosen
        )
        parts = [parts[number] for number in chosen]
    return Fitted(parts, notes, +left_out)


def _one_slit(slit: Slit, domain: Domain) -> Fitted:
    fitted = Fitted([])
    # Without its PSF, which may span more pixels than a lattice allows.
    lattice = on_lattice(slit, ignore_psf=True)
    if (size := _bin_size(slit, lattice.pixel_scale, len(lattice.mu), domain)) > 1:
        weighted = "weighted by intensity" if slit.intensity is not None else "with equal weights"
        fitted.notes.append(
            f"Pixels of {lattice.pixel_scale:.3g} arcsec were binned by {size}, {weighted}, to "
            "bring the slit into the network's range."
        )
        slit, fitted.left_out["not filling a bin"] = _binned(slit, lattice.pixel_scale, size)
    slit = _with_trained_noise(slit, domain, fitted)
    span = len(lattice.mu) if size == 1 else len(on_lattice(slit, ignore_psf=True).mu)
    count = math.ceil(span / domain.pixels[1])
    if count == 1:
        fitted.slits = [slit]
        return fitted
    part = _places(slit, size * lattice.pixel_scale) * count // span
    fitted.slits = [slit[part == number] for number in range(count) if (part == number).sum() > 1]
    fitted.notes.append(
        f"The slit of {span} pixels was cut into {len(fitted.slits)} parts, taken jointly."
    )
    return fitted


def _bin_size(slit: Slit, scale: float, span: int, domain: Domain) -> int:
    assert domain.pixel_scale and domain.psf_pixels
    psf_fwhm = DEFAULT_PSF_FWHM if slit.psf_fwhm is None else slit.psf_fwhm
    finest = max(domain.pixel_scale[0], psf_fwhm / max(domain.psf_pixels[1], 1e-9))
    needed = math.ceil(finest / scale / _TOLERANCE)
    # All but the noisiest twentieth of the pixels must come into the range.
    noisy = np.sort(slit.sigma.numpy())[int(0.95 * (len(slit) - 1))]
    quiet = math.ceil(float(noisy / domain.sigma[1] / _TOLERANCE) ** 2)
    coarsest = math.floor(domain.pixel_scale[1] * _TOLERANCE / scale)
    size = max(needed, min(quiet, int(span // domain.pixels[0])))
    return max(min(size, coarsest, span // 4), 1)


def _places(slit: Slit, scale: float) -> np.ndarray:
    assert slit.position is not None
    return np.rint((slit.position - slit.position.min()).numpy() / scale).astype(int)


def _binned(slit: Slit, scale: float, size: int) -> tuple[Slit, int]:
    """Bins that are at least half full, and how many pixels the others held."""
    columns = {name: values.numpy() for name, values in columns_of(slit).items()}
    number = _places(slit, scale) // size
    counts, weight = np.bincount(number), columns.get("intensity", np.ones(len(slit)))
    kept = 2 * counts >= min(size, counts.max())
    weight = weight / np.bincount(number, weight)[number]
    binned = {}
    for name, values in columns.items():
        if name in ("sigma", "b_los_sigma"):
            binned[name] = np.sqrt(np.bincount(number, (weight * values) ** 2)[kept])
        elif name in ("q", "u", "b_los"):
            binned[name] = np.bincount(number, weight * values)[kept]
        else:
            binned[name] = np.bincount(number, values)[kept] / counts[kept]
    middles = size * np.flatnonzero(kept) + (size - 1) / 2
    binned["position"] = columns["position"].min() + scale * middles
    rows = np.full(len(counts), slit.rows.max())
    np.minimum.at(rows, number, slit.rows)
    return like(slit, binned, rows=rows[kept]), int(counts[~kept].sum())


def _with_trained_noise(slit: Slit, domain: Domain, fitted: Fitted) -> Slit:
    """Too little noise is made up, which keeps the slit true to the model. Too much is left out."""
    noisy = slit.sigma.numpy() > domain.sigma[1] * _TOLERANCE
    if 0 < noisy.sum() <= _MOST_NOISY * len(slit):
        fitted.left_out["noise beyond the network's range"] = int(noisy.sum())
        fitted.notes.append(
            f"Left out {name_pixels(int(noisy.sum()))} with a sigma above {domain.sigma[1]:g} %."
        )
        slit = slit[~noisy]
    floors: list[tuple[str, tuple[str, ...], float, str, str]]
    floors = [("sigma", ("q", "u"), domain.sigma[0], "Q/I and U/I", "%")]
    if slit.b_los_sigma is not None and domain.b_los_sigma:
        least, most = domain.b_los_sigma
        if slit.b_los_sigma.median() > most * _TOLERANCE:
            fitted.notes.append(f"B_LOS was not used: its noise is above {most:g} G a pixel.")
            slit = without(slit, "b_los")
        else:
            floors.append(("b_los_sigma", ("b_los",), least, "B_LOS", "G"))
    for noise, names, least, what, unit in floors:
        if getattr(slit, noise).min() * _TOLERANCE < least:
            fitted.notes.append(
                f"Noise was added to {what}, to reach the least that the network knows "
                f"({least:g} {unit} a pixel)."
            )
            slit = _with_more_noise(slit, noise, names, least)
    return slit


def _with_more_noise(slit: Slit, noise: str, names: Sequence[str], least: float) -> Slit:
    assert slit.position is not None
    columns, order = columns_of(slit), slit.position.argsort()
    missing = (least**2 - columns[noise] ** 2).clamp_min(0).sqrt()
    # Seeded by the data: the same each time, and never the same for two slits.
    seed = zlib.crc32(columns[names[0]][order].numpy().tobytes())
    draws = torch.randn(len(names), len(slit), generator=torch.Generator().manual_seed(seed))
    for name, each in zip(names, draws[:, order.argsort()], strict=True):
        columns[name] = columns[name] + missing * each
    return like(slit, columns | {noise: columns[noise].clamp_min(least)})
