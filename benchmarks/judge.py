"""An independent simulator of real slits, to judge `real-slit` on Suns that it never saw.

It is slow and plain on purpose, and shares only the facet's Hanle formula with the training
simulator. Its lattice is square, its textures come from Fourier transforms and Voronoi cells, and
its atmospheres are distortions that the training family does not contain. Never train or select a
network on it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy import fft, ndimage, spatial, special

from ctr_sbi import Slit
from ctr_sbi.simulators import Curve, Line, hanle_polarization

FACETS_A_PIXEL = 4
_HANLERT_CURVE = Path(__file__).parents[1] / "tests" / "data" / "ly-alpha-fixed-populations.csv"
Random = np.random.Generator
# From a number of fields, a lattice's shape and its steps in arcsec, to uniform numbers on it.
Texture = Callable[[int, tuple[int, int], tuple[float, float], Random], np.ndarray]


def _gaussian(amplitude: Callable[[np.ndarray], np.ndarray], largest: float) -> Texture:
    def draw(
        count: int, shape: tuple[int, int], step: tuple[float, float], random: Random
    ) -> np.ndarray:
        # The transform is periodic, so it gets room for the largest structure.
        size = [
            fft.next_fast_len(n + math.ceil(1.5 * largest / d), True)
            for n, d in zip(shape, step, strict=True)
        ]
        k = (
            2
            * np.pi
            * np.hypot(fft.fftfreq(size[0], step[0])[:, None], fft.fftfreq(size[1], step[1]))
        )
        gain = amplitude(k)
        gain = (gain / np.sqrt(np.mean(gain**2)))[:, : size[1] // 2 + 1].astype("f4")
        white = random.standard_normal((count, *size), "f4")
        return special.ndtr(fft.irfft2(fft.rfft2(white) * gain, size)[:, : shape[0], : shape[1]])

    return draw


def smooth(length: float) -> Texture:
    """A Gaussian correlation whose integral along a line is `length`."""
    return _gaussian(lambda k: np.exp(-np.minimum((k * length) ** 2 / (8 * np.pi), 30)), length)


def many_scales(largest: float, slope: float) -> Texture:
    """A power law from `largest` down to the lattice. Slope 2 gives every octave equal variance."""
    return _gaussian(lambda k: (k**2 + (2 * np.pi / largest) ** 2) ** (-slope / 4), largest / 2)


def cells(length: float) -> Texture:
    """Voronoi cells with a mean area of `length` squared."""

    def draw(
        count: int, shape: tuple[int, int], step: tuple[float, float], random: Random
    ) -> np.ndarray:
        extent = np.multiply(shape, step) + 4 * length
        seeds = random.uniform(0, extent, (math.ceil(extent.prod() / length**2), 2)) - 2 * length
        points = np.indices(shape).reshape(2, -1).T * step
        owner = spatial.KDTree(seeds, balanced_tree=False).query(points)[1]
        return random.random((count, len(seeds)))[:, owner].reshape(count, *shape)

    return draw


@dataclass(frozen=True)
class Instrument:
    line: str
    mu: np.ndarray
    pixel_scale: float
    psf_fwhm: float
    sigma: float


@dataclass(frozen=True)
class Sun:
    """Without a texture of its own, the field has the corrugation's."""

    a: float
    b: float
    corrugation: Texture
    field: Texture | None
    curve: Curve
    contrast: float
    foreshortened: bool
    stray_light: float
    offsets: np.ndarray


def other_atmosphere(line: str, random: Random) -> Curve:
    """A FAL curve, or one of complete redistribution, seen at other depths, scaled and tilted."""
    choice = random.integers(6 if line == "ly-alpha" else 5)
    if choice == 5:
        base = Curve(*np.loadtxt(_HANLERT_CURVE, delimiter=",", skiprows=3).T)
    else:
        base = Line.named(line, f"FAL-{'ACFPX'[choice]}").curve
    mu = np.linspace(0.01, 0.98, 60)
    anisotropy = base.anisotropy(torch.tensor(mu ** random.uniform(0.8, 1.25))).numpy()
    anisotropy *= random.uniform(0.85, 1.15) * (1 + random.uniform(-0.3, 0.3) * (mu - 0.5))
    return Curve(mu, anisotropy * (1 - mu**2) / math.sqrt(8))


def _visible_normals(
    a: float, mu: np.ndarray, uniform: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """mu_n and chi_n for each column of the lattice, by the inverse CDF of the visible ones."""

    def tilt(level: np.ndarray) -> np.ndarray:
        return level ** (1 / (1 + a)) if a >= 0 else 1 - (1 - level) ** (1 / (1 - a))

    def arc(mu_n: np.ndarray, mu: np.ndarray) -> np.ndarray:
        across = np.sqrt((1 - mu**2) * (1 - mu_n**2)) + 1e-12
        return np.arccos(np.clip(-mu * mu_n / across, -1, 1))

    edges = np.linspace(0, 1, 101)
    seen = np.pad(arc(tilt(edges[1:] - 0.005), mu[:, None]).cumsum(1), ((0, 0), (1, 0)))
    # One interpolation serves all columns, each in a stretch of its own.
    shift = 2 * np.arange(len(mu))[:, None]
    level = np.interp(
        uniform[0] + shift, (seen / seen[:, -1:] + shift).ravel(), np.tile(edges, len(mu))
    )
    mu_n = tilt(level)
    return mu_n, (2 * uniform[1] - 1) * arc(mu_n, mu[:, None])


def facet_stokes(
    sun: Sun, mu: np.ndarray, shape: tuple[int, int], steps: tuple[float, float], random: Random
) -> np.ndarray:
    """I, 100 Q and 100 U on a lattice, whose first axis runs along mu."""
    uniform = sun.corrugation(3 if sun.field else 6, shape, steps, random)
    if sun.field:
        uniform = np.concatenate([uniform, sun.field(3, shape, steps, random)])
    uniform = uniform.clip(1e-7, 1 - 1e-7)

    mu_n, chi_n = _visible_normals(sun.a, mu, uniform)
    facing = mu[:, None] * mu_n + np.sqrt((1 - mu[:, None] ** 2) * (1 - mu_n**2)) * np.cos(chi_n)
    field = sun.b / (1 - sun.b) * np.sqrt(-4 / np.pi * np.log(uniform[5]))
    facets = (mu[:, None], mu_n, chi_n, 2 * uniform[3] - 1, 2 * np.pi * uniform[4], field, facing)
    *geometry, seen_at = (torch.tensor(x, dtype=torch.float32) for x in facets)
    named = dict(zip(("mu", "mu_n", "chi_n", "mu_b", "chi_b", "field"), geometry, strict=True))
    q, u = hanle_polarization(**named, anisotropy=sun.curve.anisotropy(seen_at), critical_field=1)

    intensity = 1 + sun.contrast * (2 * uniform[2] - 1)
    return np.stack([intensity, intensity * q.numpy(), intensity * u.numpy()])


def observe(sun: Sun, instrument: Instrument, random: Random) -> Slit:
    step = instrument.pixel_scale / FACETS_A_PIXEL
    blur = instrument.psf_fwhm / 2.3548 / step
    margin = math.ceil(2.8 * blur)
    pixels = len(instrument.mu)
    mu = np.pad(instrument.mu.repeat(FACETS_A_PIXEL), margin, "edge")
    shape = (len(mu), FACETS_A_PIXEL + 2 * margin)
    # Towards the limb the radial direction shrinks: along a radial slit, and across any other.
    stretch = step / mu.mean() if sun.foreshortened else step
    steps = (stretch, step) if np.ptp(mu) else (step, stretch)
    stokes = facet_stokes(sun, mu, shape, steps, random)
    blurred = ndimage.gaussian_filter(stokes, (0, blur, blur), truncate=2.8)
    inside = blurred[:, margin : margin + FACETS_A_PIXEL * pixels, margin : margin + FACETS_A_PIXEL]
    i, *polarized = inside.reshape(3, pixels, -1).mean(2)
    i = i + sun.stray_light
    sigma = instrument.sigma * np.sqrt(i.mean() / i)
    noisy = np.array(polarized) / i + sun.offsets[:, None] + sigma * random.normal(size=(2, pixels))
    position = instrument.pixel_scale * np.arange(pixels)
    return Slit(
        instrument.mu,
        noisy[0],
        noisy[1],
        sigma,
        position,
        psf_fwhm=instrument.psf_fwhm,
        line=instrument.line,
    )
