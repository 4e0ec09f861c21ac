"""From the spectra of one slit position to sums over the line's core, pixel by pixel."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctr_sbi.readers.spectra import noise, shifts
from ctr_sbi.readers.spectra.assembly import Exposure
from ctr_sbi.readers.spectra.blocks import (
    Block,
    Factors,
    passes,
    shifted,
    summed_block,
    thinned_intensity,
)
from ctr_sbi.readers.spectra.centre import Window
from ctr_sbi.readers.spectra.lobes import Lobes
from ctr_sbi.readers.spectra.screening import particle_hits
from ctr_sbi.readers.spectra.zeeman import fit_field

# The noise comes from this many windows to each side, within these numbers of samples.
_NOISE_REACH, _NOISE_SAMPLES = 3, (30, 200)
# A pixel needs this share of its window.
_LEAST_SHARE = 0.5
_SHOWN_PIXELS, _IMAGE_ROWS = 4, 600
# Of a slit with more values than this, the line is followed in every few pixels.
_MOST_TO_FOLLOW = 1_000_000


@dataclass(frozen=True)
class Recipe:
    """What to sum. `lobes` are the samples of V that are fitted, and None where V is not used."""

    window: Window
    factors: Factors
    lobes: Lobes | None
    lande: float
    follow: bool

    @property
    def around(self) -> slice:
        return surroundings(self.window, self.lobes and self.lobes.both)

    def settings(self) -> dict[str, Any]:
        """Its fields of `Reduced` that concern the core."""
        window = self.window
        centre = None if window.centre is None else round(float(window.centre), 4)
        samples = int(window.samples.stop - window.samples.start)
        return {"samples": samples, "centre": centre, "half_width": window.half_width}


def surroundings(window: Window, lobes: slice | None = None) -> slice:
    first, stop = window.samples.start, window.samples.stop
    to_follow = min((shifts.SEARCH + shifts.WINGS) * (stop - first) // 2, _NOISE_SAMPLES[1])
    to_fit = (lobes.stop - lobes.start) // 2 + 10 if lobes else 0
    reach = max(_noise_reach(window.samples), to_follow, to_fit)
    return slice(max(first - reach, 0), min(stop + reach, len(window.axis)))


def _noise_reach(window: slice) -> int:
    return int(np.clip(_NOISE_REACH * (window.stop - window.start), *_NOISE_SAMPLES))


@dataclass
class Sums:
    """The results for one slit position.

    Attributes:
        pixels: Arrays (P,). i, q and u (times 100) and their variances are sums over the window.
            core and wings are mean intensities. Those that start with v_ or outer_ are of
            the `WeakFieldFit` to the inner or the outer lobes.
        hits: (2, count), the pixel and the sample of each particle hit in the fitted samples.
        profiles: For some pixels from 0: I, Q/I, U/I, and with V also V/I and its fit.
        image: The intensity of at most some hundred pixels, before the line was followed.
        correlated: The factor on sigma for noise that neighbouring samples share.
    """

    pixels: dict[str, np.ndarray]
    hits: np.ndarray
    profiles: dict[int, np.ndarray]
    image: np.ndarray
    correlated: float


def sum_core(exposures: Sequence[Exposure], recipe: Recipe) -> Sums:
    count, around, scale = exposures[0].planes["i"].shape[0], recipe.around, exposures[0].scale
    drift = np.zeros(count, int)
    if (
        recipe.follow
        and scale is not None
        and scale.drift is not None
        and len(scale.drift) == count
    ):
        step = np.gradient(scale.values)[recipe.window.samples].mean()
        drift = -np.rint(scale.drift / step).astype(int)
    parts, moved = [], None if recipe.follow else drift
    for pixels in passes(count, around):
        block = summed_block(exposures, pixels, around, recipe.factors)
        if moved is None:
            moved = _followed(exposures, recipe, drift, block.i)
        part = _sum_block(block, recipe, moved[pixels])
        part.hits[0] += pixels.start
        part.profiles = {pixels.start + n: each for n, each in part.profiles.items()}
        part.image = block.i[:: -(-count // _IMAGE_ROWS)].astype("f4")
        parts.append(part)
    found = {name: np.concatenate([x.pixels[name] for x in parts]) for name in parts[0].pixels}
    for kind in {"", "v_"} & {name.removesuffix("factor") for name in found}:
        pooled = noise.pooled(found.pop(f"{kind}factor"), found.pop(f"{kind}counts"))
        found |= {f"{kind}scatter": pooled * found[f"{kind}scatter"], f"{kind}noise": pooled}
    if "outer_scatter" in found:
        found["outer_scatter"] *= found["v_noise"]
    profiles = {n: each for part in parts for n, each in part.profiles.items()}
    shown = (
        np.array(list(profiles))[np.linspace(0, len(profiles) - 1, _SHOWN_PIXELS).astype(int)]
        if profiles
        else []
    )
    return Sums(
        found,
        np.concatenate([part.hits for part in parts], 1),
        {int(n): profiles[n] for n in shown},
        np.concatenate([part.image for part in parts]),
        max(part.correlated for part in parts),
    )


def _followed(
    exposures: Sequence[Exposure], recipe: Recipe, drift: np.ndarray, first_pass: np.ndarray
) -> np.ndarray:
    """The shift of each pixel's line against that of the whole slit, whatever the passes are."""
    around, window = recipe.around, recipe.window.samples
    every = -(-len(drift) * first_pass.shape[1] // _MOST_TO_FOLLOW)
    whole = (
        first_pass[::every]
        if len(first_pass) == len(drift)
        else thinned_intensity(exposures, around, every)
    )
    own = shifts.line_shifts(
        shifted(whole, drift[::every]),
        slice(window.start - around.start, window.stop - around.start),
    )
    return drift + own.repeat(every)[: len(drift)]


def _sum_block(block: Block, recipe: Recipe, moved: np.ndarray) -> Sums:
    start = recipe.around.start
    window = slice(recipe.window.samples.start - start, recipe.window.samples.stop - start)
    lobes = recipe.lobes and recipe.lobes.counted_from(start)
    block = block.shifted(moved)
    hits = particle_hits(block)
    block, used = block.without(hits), lobes.both if lobes else window
    pixel, sample = np.nonzero(
        hits[:2, :, window].any(0) if lobes is None else hits[..., used].any(0)
    )
    ratios, known = block.stokes / block.i, np.isfinite(block.i)
    correlation = noise.correlation(ratios[:2], block.i * block.share)
    inflation = [
        correlation.inflation(np.ones(window.stop - window.start), stated=x) for x in (False, True)
    ]
    # A missing sample must not make a pixel look dark, so the slit's mean profile stands in.
    mean = np.nanmean(block.i, 0)
    i, (q, u) = np.nansum(block.i[:, window], 1), np.nansum(block.stokes[:2, :, window], 2)
    enough = known[:, window].mean(1) >= _LEAST_SHARE
    far = np.ones(len(mean), bool)
    far[len(mean) // 5 : -len(mean) // 5] = False
    core, wings = (
        np.nansum(block.i[:, x], 1) / np.nansum(known[:, x] * mean[x], 1) * np.nanmean(mean[x])
        for x in (window, far)
    )
    photons = block.i / block.share
    found = {"i": np.where(enough, i, np.nan), "q": q, "u": u, "core": core, "wings": wings}
    found |= _noise_of("", ratios[:2], block, core, window) | {"shift": moved}
    found["scatter"] = inflation[0] * np.nansum(photons[:, window], 1)
    found["stated"] = inflation[1] * np.where(known, block.variance[:2], 0)[..., window].sum(
        2
    ).mean(0)
    rows = [block.i, *ratios[:2]]
    if lobes is not None:
        inner, outer, found["at_peaks"] = lobes.masks(block.i)
        found |= _noise_of("v_", ratios[2:], block, core, window) | {"v_samples": inner.sum(1)}
        axis, model = recipe.window.axis[recipe.around], np.full(inner.shape, np.nan)
        for kind, mask in {"v_": inner, "outer_": outer}.items():
            if kind == "outer_" and lobes.inner == lobes.both:
                continue
            fit = fit_field(block.i, block.stokes[2], axis, mask, recipe.lande)
            typical = np.nan_to_num(np.nanmean(fit.weights, 0))[lobes.both]
            found |= {f"{kind}signal": fit.signal, f"{kind}response": fit.response}
            for name, variance in (("scatter", photons), ("stated", block.variance[2])):
                total = np.where(fit.weights != 0, fit.weights**2 * variance, 0).sum(1)
                found[kind + name] = total * correlation.inflation(typical, stated=name == "stated")
            model = np.where(mask, fit.model, model)
        rows += [ratios[2], model / block.i]
    good = np.flatnonzero(enough & (core > 0.3 * np.nanquantile(core, 0.8)))
    shown = good[np.linspace(0, len(good) - 1, _SHOWN_PIXELS).astype(int)] if len(good) else good
    profiles = {n: np.stack([row[n] for row in rows]) for n in shown.tolist()}
    places = np.stack([pixel, start + used.start + sample + moved[pixel]])
    stated = np.isfinite(found["stated"]).any()
    return Sums(found, places, profiles, block.i[:0], inflation[bool(stated)] ** 0.5)


def _noise_of(
    kind: str, ratios: np.ndarray, block: Block, core: np.ndarray, window: slice
) -> dict[str, np.ndarray]:
    near = slice(max(window.start - _noise_reach(window), 0), window.stop + _noise_reach(window))
    factor, counts = noise.clipped_mean(
        noise.squared_differences(ratios[..., near], (block.i * block.share)[:, near], core)
    )
    return {f"{kind}factor": factor, f"{kind}counts": counts}
