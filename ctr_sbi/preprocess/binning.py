"""Binning, cutting and selecting slits, to bring them into the range that a network knows."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ctr_sbi.observing.domain import Domain
from ctr_sbi.observing.lattice import on_lattice
from ctr_sbi.observing.slit import Slit, signal_of
from ctr_sbi.preprocess.noise import (
    MOST_FAULTY,
    TOLERANCE,
    faulty_pixels,
    too_noisy,
    with_trained_noise,
)
from ctr_sbi.preprocess.parts import Part
from ctr_sbi.simulators.physics.line import is_shipped_transition
from ctr_sbi.simulators.physics.optics import DEFAULT_PSF_FWHM, REGION_SIZES
from ctr_sbi.support.errors import InputError, name_pixels, name_rows
from ctr_sbi.support.findings import GRAVE, INFO, NOTE, Finding

# What the shipped network for observations takes: so many regions, and pixels of so many arcsec.
MOST_REGIONS, _COARSEST_PIXEL = 16, 10.0
# Noise alone never bins a slit to fewer pixels than this.
_ENOUGH_PIXELS = 8
NOT_SELECTED = "the limit on slits"


@dataclass
class Preprocessed:
    """The slits to infer, what was done to get them, and the given pixels left out, by reason.

    Attributes:
        notes: For each given slit, what was done to it; empty if nothing was.
        parts: For each of `slits`, the given pixels behind it; empty if nothing was done.
        every: The same before any selection.
        bins: Each number of pixels that were binned into one.
    """

    slits: list[Slit]
    notes: list[list[str]] = field(default_factory=list)
    left_out: Counter[str] = field(default_factory=Counter)
    parts: list[Part] = field(default_factory=list)
    every: list[Part] = field(default_factory=list)
    bins: set[int] = field(default_factory=set)


def suits_shipped_network(slit: Slit) -> bool:
    """Whether the advice to use it can work, once the slit has a PSF and positions."""
    return is_shipped_transition(slit.line) and not is_uneven(slit)


def is_uneven(slit: Slit) -> bool:
    """Whether its positions fit no lattice, and it has too many pixels to be taken as regions."""
    return len(slit) > MOST_REGIONS and slit.position is not None and _scale(slit) is None


def are_regions(slit: Slit, most: int = MOST_REGIONS, coarsest: float = _COARSEST_PIXEL) -> bool:
    """Whether its few pixels are averages over separate places, and no neighbours along a slit."""
    if len(slit) == 1 or len(slit) > most:
        return len(slit) == 1
    return (_scale(slit) or math.inf) > coarsest * TOLERANCE


def _scale(slit: Slit) -> float | None:
    try:
        return on_lattice(slit, ignore_psf=True).pixel_scale
    except InputError:
        return None


def into_range(
    slits: Sequence[Slit], domain: Domain, most_slits: int, channels: Sequence[str]
) -> Preprocessed:
    """What cannot be brought into the range stays as it is, and is warned of later."""
    done = Preprocessed([], notes := [list[str]() for _ in slits])
    for number, slit in enumerate(slits):
        whole = Part(slit, number, np.arange(len(slit)))
        assert domain.pixel_scale
        if domain.pixels[0] == 1 and are_regions(slit, most_slits, domain.pixel_scale[1]):
            done.parts += [whole.keep(whole.owner == pixel) for pixel in whole.owner]
            text = "Each pixel was taken as the mean of a region of {:g} to {:g} arcsec."
            notes[number].append(Finding("regions", NOTE, text.format(*REGION_SIZES)))
        else:
            done.parts += _along_slit(whole, domain, channels, done, notes[number])
    rank = {id(part): number for number, part in enumerate(in_own_order(done.parts))}
    done.every = done.parts = [
        with_trained_noise(x, domain, rank[id(x)], notes[x.source]) for x in done.parts
    ]
    if len(done.every) > most_slits:
        done.parts = evenly(in_own_order(done.every), most_slits)
        text = (
            f"Of {len(done.every)} slits or parts, an even selection of {most_slits} by mu was "
            "taken, which is the network's limit."
        )
        for each in notes:
            each.append(Finding("selection", NOTE, text))
        unused = sum(x.read for x in done.every) - sum(x.read for x in done.parts)
        done.left_out[NOT_SELECTED] += unused
    done.slits, done.left_out = [part.slit for part in done.parts], +done.left_out
    return done


def in_own_order(parts: list[Part]) -> list[Part]:
    """By mu, so that the order of the files never matters."""
    if len(parts) == 1:
        return parts
    return sorted(parts, key=lambda x: (round(float(x.slit.mu.mean()), 6), signal_of(x.slit).sum()))


def evenly(parts: Sequence[Part], count: int) -> list[Part]:
    return [parts[round(x)] for x in np.linspace(0, len(parts) - 1, min(count, len(parts)))]


def _along_slit(
    part: Part, domain: Domain, channels: Sequence[str], done: Preprocessed, notes: list[str]
) -> list[Part]:
    def changed(new: Part, reason: str) -> Part:
        done.left_out[reason] += part.read - new.read
        return new

    # Without its PSF, which may span more pixels than a lattice allows.
    lattice = on_lattice(part.slit, ignore_psf=True)
    scale, given = lattice.pixel_scale, part.slit
    sound = np.ones(len(given), bool)
    for name, faulty in faulty_pixels(given, channels):
        if faulty.any():
            notes.append(finding := _spike_finding(name, given.rows[faulty].tolist(), len(given)))
            sound &= ~faulty | (finding.severity == GRAVE)
    part = changed(part.keep(sound), "a spike in B_LOS or the intensity")
    if (size := _bin_size(given, scale, len(lattice.mu), domain)) > 1:
        weighted = "weighted by intensity" if given.intensity is not None else "with equal weights"
        text = (
            f"Pixels of {scale:.3g} arcsec were binned by {size}, {weighted}, to bring the slit "
            "into the network's range."
        )
        notes.append(Finding("binned", NOTE, text))
        done.bins.add(size)
        part = changed(part.binned(scale, size), "not filling a bin")
    if 0 < (noisy := too_noisy(part.slit, domain)).mean() <= MOST_FAULTY:
        quiet = part.keep(~noisy)
        text = f"Left out {name_pixels(part.read - quiet.read)} with too much noise."
        notes.append(Finding("noisy-pixels", NOTE, text))
        part = changed(quiet, "noise beyond the network's range")
    if len(lattice.mu) <= domain.pixels[1]:
        return [part]
    places = part.places(size * scale)
    count = math.ceil((span := int(places.max()) + 1) / domain.pixels[1])
    number = places * count // span
    parts = [part.keep(number == n) for n in range(count) if (number == n).sum() > 1]
    if count > 1:
        text = f"The slit of {span} pixels was cut into {len(parts)} parts, taken jointly."
        notes.append(Finding("cut", NOTE, text))
    return parts


def _spike_finding(channel: str, rows: list[int], pixels: int) -> Finding:
    what = (
        f"{channel} has spikes or fill values that no blurred Sun can make, in {name_rows(rows)}."
    )
    if len(rows) <= max(MOST_FAULTY * pixels, 1):
        return Finding("spikes", INFO, f"Left out {name_pixels(len(rows))}: {what}")
    cure = "Remove those rows, or check the PSF and the stated noise."
    return Finding("many-spikes", GRAVE, f"In {name_pixels(len(rows))}, {what} {cure}")


def _bin_size(slit: Slit, scale: float, span: int, domain: Domain) -> int:
    assert domain.pixel_scale and domain.psf_pixels
    psf_fwhm = DEFAULT_PSF_FWHM if slit.psf_fwhm is None else slit.psf_fwhm
    finest = max(domain.pixel_scale[0], psf_fwhm / max(domain.psf_pixels[1], 1e-9))
    needed = math.ceil(finest / scale / TOLERANCE)
    # All but the noisiest twentieth of the pixels must come into the range.
    noisy = np.sort(slit.sigma.numpy())[int(0.95 * (len(slit) - 1))]
    quiet = 1 if slit.v_alone else math.ceil(float(noisy / domain.sigma[1] / TOLERANCE) ** 2)
    coarsest = math.floor(domain.pixel_scale[1] * TOLERANCE / scale)
    size = max(needed, min(quiet, int(span // max(domain.pixels[0], _ENOUGH_PIXELS))))
    return max(min(size, coarsest, span if domain.pixels[0] == 1 else span // 4), 1)
