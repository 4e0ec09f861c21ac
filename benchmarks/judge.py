"""An independent simulator of real slits, to judge `real-slit` on Suns that it never saw.

It is slow and plain on purpose, and shares only the facet's Hanle formula with the training
simulator. Its lattice is square, its textures come from Fourier transforms and Voronoi cells, and
its atmospheres are distortions that the training family does not contain. Never train or select a
network on it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import fft, ndimage, spatial, special

from benchmarks.judge_fields import Law, mean_strength, papers
from benchmarks.terrain import Terrain, cast
from ctr_sbi import Slit
from ctr_sbi.observing.slit import columns_of, like
from ctr_sbi.simulators import Curve, Line, hanle_polarization
from ctr_sbi.simulators.physics.hanle import scatter_tensor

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


def fibrils(length: float, width: float) -> Texture:
    """Smooth structure that is drawn out along one direction of the lattice or the other."""

    def draw(
        count: int, shape: tuple[int, int], step: tuple[float, float], random: Random
    ) -> np.ndarray:
        sizes = random.permutation([length, width])
        scaled = (step[0] * width / sizes[0], step[1] * width / sizes[1])
        return smooth(width)(count, shape, scaled, random)

    return draw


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
    b_los_sigma: float | None = None
    b_los_outer_sigma: float | None = None


@dataclass(frozen=True)
class Sun:
    """Without a texture of its own, the field has the corrugation's. A `terrain` replaces the
    CTR's tilts. `profile` is a factor on the field in each pixel, and `network` one on I.

    `tangled` is the share of each ray along which the field points every way. `low_loops` is the
    mean strength of another field, which only V sees, over that of the core's.
    """

    a: float
    b: float
    corrugation: Texture
    field: Texture | None
    curve: Curve
    contrast: float
    foreshortened: bool
    stray_light: float
    offsets: np.ndarray
    law: Law = papers
    v_scale: float = 1.0
    v_offset: float = 0.0
    terrain: Terrain | None = None
    profile: np.ndarray | None = None
    network: np.ndarray | None = None
    tangled: float = 0.0
    low_loops: float = 0.0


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
    """I, 100 Q, 100 U, I B_LOS / B_H of both lobes, and B / B_H on a lattice.

    Its first axis runs along mu.
    """
    uniform = sun.corrugation(3 if sun.field else 6, shape, steps, random)
    if sun.field:
        uniform = np.concatenate([uniform, sun.field(3, shape, steps, random)])
    uniform = uniform.clip(1e-7, 1 - 1e-7)

    if sun.terrain:
        hits = cast(sun.terrain, sun.a, mu, shape, min(steps), random)
        mu_n, chi_n = hits.normal[..., 2], np.arctan2(hits.normal[..., 1], hits.normal[..., 0])
        uniform[2] = hits.bright
    else:
        mu_n, chi_n = _visible_normals(sun.a, mu, uniform)
    facing = mu[:, None] * mu_n + np.sqrt((1 - mu[:, None] ** 2) * (1 - mu_n**2)) * np.cos(chi_n)
    strength, mu_b, chi_b = sun.law(uniform[3:], uniform[2])
    field = sun.b / (1 - sun.b) * strength / mean_strength(sun.law) * _spread(sun.profile, len(mu))
    anisotropy = sun.curve.anisotropy(torch.tensor(facing, dtype=torch.float32))

    def scattered(mu_b: np.ndarray, chi_b: np.ndarray) -> np.ndarray:
        """Q / I, U / I and B_LOS / B_H."""
        facets = {"mu": mu[:, None], "mu_n": mu_n, "chi_n": chi_n, "mu_b": mu_b, "chi_b": chi_b}
        named = {x: torch.tensor(facets[x], dtype=torch.float32) for x in facets}
        named["field"] = torch.tensor(field, dtype=torch.float32)
        q, u = hanle_polarization(**named, anisotropy=anisotropy, critical_field=1)
        if sun.terrain:
            side = _side_light(hits.light, mu, np.stack([mu_b, chi_b]), field)
            q, u = q + side.real, u + side.imag
        sideways = np.sqrt((1 - mu[:, None] ** 2) * (1 - mu_b**2).clip(0)) * np.cos(chi_b)
        return np.stack([q.numpy(), u.numpy(), field * (mu[:, None] * mu_b + sideways)])

    seen = scattered(mu_b, chi_b)
    if sun.tangled:
        # Each facet gets a direction and its opposite, so that V cancels exactly.
        cosine, azimuth = random.uniform(-1, 1, shape), random.uniform(0, 2 * np.pi, shape)
        both = scattered(cosine, azimuth) + scattered(-cosine, azimuth + np.pi)
        seen += sun.tangled * (both / 2 - seen)
    q, u, inner = seen
    outer = inner
    if sun.low_loops:
        inner, outer = (inner + field.mean() * x for x in _low_loops(sun, shape, steps, random))
    intensity = (1 + sun.contrast * (2 * uniform[2] - 1)) * _spread(sun.network, len(mu))
    return np.stack([*(intensity * x for x in (1, q, u, inner, outer)), field])


def _low_loops(
    sun: Sun, shape: tuple[int, int], steps: tuple[float, float], random: Random
) -> tuple[np.ndarray, np.ndarray]:
    """Their B_LOS in both lobes. Half as many again have their tops below the inner ones."""
    loops = 2 * (sun.field or sun.corrugation)(2, shape, steps, random) - 1
    return sun.low_loops * loops[0], sun.low_loops * (2.2 * loops[0] + 1.1 * loops[1])


def _spread(pixels: np.ndarray | None, rows: int) -> Any:
    """A value for each pixel, on the rows of a lattice with margins."""
    if pixels is None:
        return 1
    margin = (rows - FACETS_A_PIXEL * len(pixels)) // 2
    return np.pad(pixels.repeat(FACETS_A_PIXEL), margin, "edge")[:, None]


def _side_light(light: np.ndarray, mu: np.ndarray, angles: np.ndarray, field: np.ndarray) -> Any:
    """q + iu from the neighbours' light, for a field with these cosines and azimuths."""
    (cosine, azimuth), sine, zero = angles, np.sqrt(1 - mu**2), 0 * mu
    frame = np.array([[zero, zero + 1, zero], [-mu, zero, sine], [sine, zero, mu]])
    frame, level = np.moveaxis(frame, -1, 0)[:, None], np.sqrt((1 - cosine**2).clip(0))
    direction = np.stack([level * np.cos(azimuth), level * np.sin(azimuth), cosine], -1)
    seen = (frame @ light @ frame.mT, (frame @ direction[..., None])[..., 0], field)
    return scatter_tensor(*(torch.tensor(x, dtype=torch.float32) for x in seen))


def observe(sun: Sun, instrument: Instrument, random: Random) -> Slit:
    return raster(sun, instrument, [0.0], random)[0]


def raster(
    sun: Sun, instrument: Instrument, offsets: Sequence[float], random: Random
) -> list[Slit]:
    """Slits at these distances in arcsec from the first, on one snapshot."""
    return [exposed(sun, instrument, x, random) for x in blurred(sun, instrument, offsets, random)]


def blurred(
    sun: Sun, instrument: Instrument, offsets: Sequence[float], random: Random
) -> list[np.ndarray]:
    """For each slit, `facet_stokes` in its pixels. The last row is the true mean field there."""
    step = instrument.pixel_scale / FACETS_A_PIXEL
    blur = instrument.psf_fwhm / 2.3548 / step
    margin = math.ceil(2.8 * blur)
    pixels = len(instrument.mu)
    mu = np.pad(instrument.mu.repeat(FACETS_A_PIXEL), margin, "edge")
    starts = [margin + round(offset / step) for offset in offsets]
    shape = (len(mu), max(starts) + FACETS_A_PIXEL + margin)
    # Towards the limb the radial direction shrinks: along a radial slit, and across any other.
    stretch = step / mu.mean() if sun.foreshortened else step
    steps = (stretch, step) if np.ptp(mu) else (step, stretch)
    stokes = facet_stokes(sun, mu, shape, steps, random)
    stokes[:-1] = ndimage.gaussian_filter(stokes[:-1], (0, blur, blur), truncate=2.8)
    inside = stokes[:, margin : margin + FACETS_A_PIXEL * pixels]
    columns = (inside[..., start : start + FACETS_A_PIXEL] for start in starts)
    return [x.reshape(len(stokes), pixels, -1).mean(2) for x in columns]


def exposed(sun: Sun, instrument: Instrument, stokes: np.ndarray, random: Random) -> Slit:
    i = stokes[0] + sun.stray_light
    photons, noise = np.sqrt(i.mean() / i), random.normal(size=(3, len(i)))
    sigma, channels = instrument.sigma * photons, dict[str, Any]()
    q, u = stokes[1:3] / i + sun.offsets[:, None] + sigma * noise[:2]
    if instrument.b_los_sigma:
        gauss = sun.v_scale * Line.named(instrument.line).critical_field
        error = instrument.b_los_sigma * photons
        b_los = gauss * stokes[3] / i + sun.v_offset + error * noise[2]
        channels = {"intensity": i, "b_los": b_los, "b_los_sigma": error}
    if instrument.b_los_outer_sigma:
        error = instrument.b_los_outer_sigma * photons
        outer = gauss * stokes[4] / i + sun.v_offset + error * random.normal(size=len(i))
        channels |= {"b_los_outer": outer, "b_los_outer_sigma": error}
    position = instrument.pixel_scale * np.arange(len(i))
    facts: dict[str, Any] = {
        "psf_fwhm": instrument.psf_fwhm,
        "line": instrument.line,
        "q_stated": True,
    }
    return Slit(instrument.mu, q, u, sigma, position, **facts, **channels)


def with_noisy_pixels(slit: Slit, share: float, factor: float, random: Random) -> Slit:
    """With so many times the noise of B_LOS in this share of the pixels, and honestly stated."""
    columns = {name: values.numpy() for name, values in columns_of(slit).items()}
    noise = columns["b_los_sigma"] * np.where(random.random(len(slit)) < share, factor, 1)
    more = np.sqrt(noise**2 - columns["b_los_sigma"] ** 2) * random.normal(size=len(slit))
    return like(slit, columns | {"b_los": columns["b_los"] + more, "b_los_sigma": noise})
