"""What an observation would tell, before it is made."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch

from ctr_sbi.estimators.interface import Estimator
from ctr_sbi.estimators.neural.trained import load
from ctr_sbi.injection.designs import Design, mu_of, observed
from ctr_sbi.observing.domain import OUTER_NOISE
from ctr_sbi.observing.slit import Slit, join
from ctr_sbi.posterior.basis import ZEEMAN
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.posterior.summary import is_detected
from ctr_sbi.results.view import field_column
from ctr_sbi.simulators import Line
from ctr_sbi.simulators.physics.line import as_line
from ctr_sbi.simulators.physics.optics import DEFAULT_PIXEL_SCALE, DEFAULT_PSF_FWHM
from ctr_sbi.simulators.protocol import traits_of
from ctr_sbi.support import advice
from ctr_sbi.support.environment import single_precision
from ctr_sbi.support.errors import InputError, positive
from ctr_sbi.support.progress import progress


@single_precision
def plan(
    estimator: Estimator | str = advice.FOR_INDEPENDENT_PIXELS,
    *,
    pixels: Any = 200,
    sigma: Any = 0.05,
    mu_range: Any = (0.1, 0.9),
    slits: Any = 1,
    line: Any = None,
    psf_fwhm: Any = None,
    pixel_scale: Any = None,
    b_los_sigma: Any = None,
    raster_step: Any = None,
    a: float | None = None,
    field: float | None = None,
    observations: int = 250,
    seed: int = 0,
    b_los_outer_sigma: Any = None,
    geometry: str | None = None,
    signals: str | None = None,
) -> list[dict[str, Any]]:
    """Simulate and infer observations for every combination of the values given.

    Args:
        estimator: An estimator, or the name or path of a checkpoint.
        pixels: Of each slit. This and the next eight are one value or a list.
        sigma: The noise in percent.
        mu_range: The two ends of a slit, between which mu runs evenly. For a network of real
            slits it is straight on the sky, and radial from the lower mu if it is too short.
        slits: How many slits are inferred jointly.
        line: By default the estimator's first.
        psf_fwhm: In arcsec, for correlated slits; 3 by default.
        pixel_scale: In arcsec, for correlated slits; 1.11 by default.
        b_los_sigma: The noise of B_LOS in gauss a pixel. Without it, or for 0, I and V are unused.
        raster_step: Arcsec between the slits; 0 for repeats. By default they lie far apart.
        a: With `field`, the truth. By default it is drawn from the prior.
        field: The true mean field in gauss.
        observations: How many to simulate for each design.
        seed: Of the simulations. Every design starts from it, which sharpens comparisons.
        b_los_outer_sigma: As b_los_sigma, for the outer lobes of V. Without it they are unused.
        geometry: Of the simulated field, which the estimator is then told; as for `load`.
        signals: As for `load`.

    Returns:
        For each design in the order given: the `design`, its expected `information_bits` on the
        first two parameters, their mean `width_90`, the Monte Carlo errors, and `notes`. Where
        there is a field, `interval_90_gauss` has the medians of its interval's ends, and
        `detection_chance` the share of the observations that detect it.

    Raises:
        InputError: If a design lies outside the estimator's validated range.

    >>> short, long = plan("clasp", pixels=[10, 100], observations=30)
    >>> long["information_bits"] > short["information_bits"]
    True
    """
    method = estimator if isinstance(estimator, Estimator) else load(estimator)
    method = method.resting_on(geometry or method.basis.geometry, signals or method.basis.signals)
    if method.simulator is None or len(method.parameter_names) < 2:
        raise InputError("Planning needs two parameters, and the simulator (--trust-simulator).")
    if (a is None) != (field is None) or observations < 2:
        raise InputError("Give both --a and --field or neither, and two or more observations.")
    own = next(iter(traits_of(method.simulator).lines), None)
    choices = {
        "pixels": _listed(pixels),
        "sigma": _listed(sigma),
        "mu_range": np.reshape(mu_range, (-1, 2)).tolist(),
        "slits": _listed(slits),
        "line": _listed(line or as_line(own).name),
    }
    if method.domain.correlated:
        choices["psf_fwhm"] = _listed(DEFAULT_PSF_FWHM if psf_fwhm is None else psf_fwhm)
        choices["pixel_scale"] = _listed(
            DEFAULT_PIXEL_SCALE if pixel_scale is None else pixel_scale
        )
    elif psf_fwhm is not None or pixel_scale is not None:
        raise InputError(f"{method.label} knows no PSF or pixel scale. {advice.USE_REAL_SLIT}")
    further = {"b_los_sigma": b_los_sigma, "raster_step": raster_step}
    for name, values in (further | {"b_los_outer_sigma": b_los_outer_sigma}).items():
        if values is None:
            continue
        if name not in traits_of(method.simulator).instrument or "b_los" not in method.channels:
            raise InputError(f"{method.label} knows no {name}. {advice.USE_REAL_SLIT}")
        choices[name] = _listed(values)
    designs = [
        dict(zip(choices, values, strict=True)) for values in itertools.product(*choices.values())
    ]
    for design in designs:
        _check(method, design, a, field)
    return [
        _outcome(method, design, _posteriors(method, design, a, field, observations, seed))
        for design in progress(designs, "Planning", len(designs))
    ]


def _listed(values: Any) -> list[Any]:
    return list(values) if isinstance(values, list | tuple | range) else np.ravel(values).tolist()


def _line(method: Estimator, design: Design) -> Line:
    line = design["line"]
    own = [each for each in traits_of(method.simulator).lines if each.name == line]
    return own[0] if own else as_line(line)


def _check(method: Estimator, design: Design, a: float | None, field: float | None) -> None:
    if not all(isinstance(design[key], int) and design[key] > 0 for key in ("pixels", "slits")):
        raise InputError("--pixels and --slits must be whole numbers, 1 or more.")
    line, scale = _line(method, design), positive("--pixel-scale", design.get("pixel_scale"))
    method.model_for(line)
    if method.domain.correlated and design["slits"] > method.most_slits:
        raise InputError(f"{method.label} takes at most {method.most_slits} slits at once.")
    if not 0 <= (design.get("raster_step") or 0) < math.inf:
        raise InputError("--raster-step must be a number of arcsec, 0 or more.")
    least, most = method.domain.b_los_sigma or (0, 0)
    if design.get("b_los_sigma") and not least <= design["b_los_sigma"] <= most:
        raise InputError(
            f"--b-los-sigma is outside the range of {method.label}, {least:g} to {most:g} G."
        )
    inner, outer = design.get("b_los_sigma"), design.get("b_los_outer_sigma")
    if not inner and method.basis.signals == ZEEMAN:
        raise InputError("--signals zeeman needs a --b-los-sigma above 0.")
    if outer and not (inner and OUTER_NOISE[0] <= outer / inner <= OUTER_NOISE[1]):
        raise InputError(
            "--b-los-outer-sigma must be {:g} to {:g} times --b-los-sigma.".format(*OUTER_NOISE)
        )
    mu = _mu(method, design)
    position = None if scale is None else scale * np.arange(len(mu))
    slit = Slit(
        mu, 0 * mu, 0 * mu, design["sigma"], position, psf_fwhm=design.get("psf_fwhm"), line=line
    )
    if excesses := method.excesses(slit if scale else join([slit] * design["slits"])):
        raise InputError(
            f"The design {design} is outside the range of {method.label}: {excesses[0]}."
        )
    if a is not None and field is not None:
        box = method.prior.box
        low, high = box.corners[:, :2]
        truth = torch.tensor([a, line.b(field) if field >= 0 else math.nan])
        if box.names[:2] != ("a", "b") or not ((low <= truth) & (truth <= high)).all():
            raise InputError(f"--a and --field must lie within the prior, {box.ranges}.")


def _posteriors(
    method: Estimator, design: Design, a: float | None, field: float | None, count: int, seed: int
) -> Iterator[Posterior]:
    line, group, generator = (
        _line(method, design),
        design["slits"],
        torch.Generator().manual_seed(seed),
    )
    method = method.in_line(line)
    truths, model = method.prior.sample(count, generator), method.model_for(line)
    assert model is not None
    if a is not None and field is not None:
        truths[:, :2] = torch.tensor([a, line.b(field)])
    mu, geometry = _mu(method, design), method.basis.geometry
    for batch in observed(
        model, truths, design | {"line": line, "geometry": geometry}, mu, generator
    ):
        groups = [slits for _, slits in batch]
        singles = (slit for (slit,) in groups)
        yield from method.infer_many(singles) if group == 1 else map(method.infer_jointly, groups)


def _mu(method: Estimator, design: Design) -> np.ndarray:
    return mu_of(design, on_the_sky=method.domain.psf_pixels is not None)


def _outcome(method: Estimator, design: Design, posteriors: Iterable[Posterior]) -> dict[str, Any]:
    rows, fields = zip(*((_information_and_widths(x), _field(x)) for x in posteriors), strict=True)
    figures = np.array(rows)
    mean, error = figures.mean(0).tolist(), (figures.std(0, ddof=1) / len(figures) ** 0.5).tolist()
    names = method.parameter_names[:2]
    flatters = f"{method.label} assumes independent pixels, which flatters a real instrument."
    said = "The Suns and the inference have the geometry {geometry}; the signals are {signals}."
    notes = [said.format(**vars(method.basis))] if method.knows_geometries else []
    return {
        "design": design | {"line": _line(method, design).name},
        "information_bits": mean[0],
        "information_bits_error": error[0],
        "width_90": dict(zip(names, mean[1:], strict=True)),
        "width_90_error": dict(zip(names, error[1:], strict=True)),
        **_of_field(np.array(fields)),
        "mu_reached": [float(end(_mu(method, design))) for end in (np.min, np.max)],
        "notes": notes if method.domain.correlated else [flatters],
        **vars(method.basis),
    }


def _field(posterior: Posterior) -> list[float]:
    """The ends of the 90 % interval in gauss, and whether it is detected. NaN where unknown."""
    if (column := field_column(posterior)) is None:
        return [math.nan] * 3
    edges, mass = posterior.density.marginal(column)
    ends = np.interp([0.05, 0.95], [0, *mass.cumsum()], edges).clip(max=1 - 1e-7)
    detected = is_detected(posterior.field_evidence)
    return [*map(posterior.slit.line.field, ends), math.nan if detected is None else detected]


def _of_field(fields: np.ndarray) -> dict[str, Any]:
    ends, chance = np.median(fields[:, :2], 0), float(fields[:, 2].mean())
    known, error = math.isfinite(chance), math.sqrt(chance * (1 - chance) / len(fields))
    return {
        "interval_90_gauss": ends.tolist() if np.isfinite(ends).all() else None,
        "detection_chance": chance if known else None,
        "detection_chance_error": error if known else None,
    }


def _information_and_widths(posterior: Posterior) -> list[float]:
    """The information is the KL divergence of the posterior from the prior, in bits."""
    with torch.no_grad():
        mass, *edges = posterior.density.plane()
    prior, cells = posterior.prior, np.outer(*map(np.diff, edges))
    density: Any = 1 / float((prior.box.high - prior.box.low)[:2].prod())
    if prior.factors and len(prior.box) == 2:
        centres = torch.cartesian_prod(*(torch.tensor(e[1:] + e[:-1]) / 2 for e in edges))
        density = prior.log_prob(centres).exp().view(cells.shape).numpy()
    elif prior.factors:
        shares = (np.diff([prior.mass_below(n, x) for x in edges[n]]) for n in (0, 1))
        density = np.outer(*shares).clip(1e-300) / cells
    used = mass > 1e-12
    bits = mass[used] @ np.log2(mass[used] / (cells * density)[used])
    ends = (np.interp([0.05, 0.95], [0, *mass.sum(1 - n).cumsum()], edges[n]) for n in (0, 1))
    return [float(bits), *(float(high - low) for low, high in ends)]
