"""What an observation would tell, before it is made."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch

from ctr_sbi.environment import single_precision
from ctr_sbi.errors import InputError, positive
from ctr_sbi.inference.estimator import Estimator
from ctr_sbi.inference.posterior import Posterior
from ctr_sbi.neural.estimator import load
from ctr_sbi.observing.setups import Setups
from ctr_sbi.progress import progress
from ctr_sbi.simulators import Line
from ctr_sbi.simulators.line import as_line
from ctr_sbi.simulators.protocol import traits_of
from ctr_sbi.simulators.structured import CLASP_PIXEL_SCALE, CLASP_PSF_FWHM
from ctr_sbi.slit import Slit, join

Design = dict[str, Any]
# Simulated slits are held in memory for this many observations at a time.
_A_BATCH = 50


@single_precision
def plan(
    estimator: Estimator | str = "clasp",
    *,
    pixels: Any = 200,
    sigma: Any = 0.05,
    mu_range: Any = (0.1, 0.9),
    slits: Any = 1,
    line: Any = None,
    psf_fwhm: Any = None,
    pixel_scale: Any = None,
    a: float | None = None,
    field: float | None = None,
    observations: int = 250,
    seed: int = 0,
) -> list[dict[str, Any]]:
    """Simulate and infer observations for every combination of the values given.

    Args:
        estimator: An estimator, or the name or path of a checkpoint.
        pixels: Of each slit. This and the next six are one value or a list.
        sigma: The noise in percent.
        mu_range: The two ends of a slit, between which mu runs evenly.
        slits: How many slits are inferred jointly.
        line: By default the estimator's first.
        psf_fwhm: In arcsec, for correlated slits; 3 by default.
        pixel_scale: In arcsec, for correlated slits; 1.11 by default.
        a: With `field`, the truth. By default it is drawn from the prior.
        field: The true mean field in gauss.
        observations: How many to simulate for each design.
        seed: Of the simulations. Every design starts from it, which sharpens comparisons.

    Returns:
        For each design in the order given: the `design`, its expected `information_bits` on the
        first two parameters, their mean `width_90`, the Monte Carlo errors, and `notes`.

    Raises:
        InputError: If a design lies outside the estimator's validated range.

    >>> short, long = plan("clasp", pixels=[10, 100], observations=30)
    >>> long["information_bits"] > short["information_bits"]
    True
    """
    method = estimator if isinstance(estimator, Estimator) else load(estimator)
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
        choices["psf_fwhm"] = _listed(CLASP_PSF_FWHM if psf_fwhm is None else psf_fwhm)
        choices["pixel_scale"] = _listed(CLASP_PIXEL_SCALE if pixel_scale is None else pixel_scale)
    elif psf_fwhm is not None or pixel_scale is not None:
        raise InputError(f"{method.name} knows no PSF or pixel scale. Use --checkpoint real-slit.")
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
    mu = np.linspace(design["mu_range"][0], design["mu_range"][1], design["pixels"])
    position = None if scale is None else scale * np.arange(len(mu))
    slit = Slit(
        mu, 0 * mu, 0 * mu, design["sigma"], position, psf_fwhm=design.get("psf_fwhm"), line=line
    )
    if excesses := method.excesses(slit if scale else join([slit] * design["slits"])):
        raise InputError(
            f"The design {design} is outside the range of {method.name}: {excesses[0]}."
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
    truths, model = method.prior.sample(count, generator), method.model_for(line)
    assert model is not None
    if a is not None and field is not None:
        truths[:, :2] = torch.tensor([a, line.b(field)])
    instrument = {key: design[key] for key in ("psf_fwhm", "pixel_scale") if key in design}
    for part in truths.split(_A_BATCH):
        theta = part.repeat_interleave(group, 0)
        low, high = design["mu_range"]
        mu = torch.linspace(low, high, design["pixels"]).expand(len(theta), -1)
        setups = Setups(
            mu, torch.full_like(mu, design["sigma"]), instrument | {"line": line, "group": group}
        )
        slits = setups.slits(model, theta, generator)
        groups = [slits[start : start + group] for start in range(0, len(slits), group)]
        yield from method.infer_many(slits) if group == 1 else map(method.infer_jointly, groups)


def _outcome(method: Estimator, design: Design, posteriors: Iterable[Posterior]) -> dict[str, Any]:
    figures = np.array([_information_and_widths(posterior) for posterior in posteriors])
    mean, error = figures.mean(0).tolist(), (figures.std(0, ddof=1) / len(figures) ** 0.5).tolist()
    names = method.parameter_names[:2]
    flatters = f"{method.name} assumes independent pixels, which flatters a real instrument."
    return {
        "design": design | {"line": _line(method, design).name},
        "information_bits": mean[0],
        "information_bits_error": error[0],
        "width_90": dict(zip(names, mean[1:], strict=True)),
        "width_90_error": dict(zip(names, error[1:], strict=True)),
        "notes": [] if method.domain.correlated else [flatters],
    }


def _information_and_widths(posterior: Posterior) -> list[float]:
    """The information is the KL divergence of the posterior from the prior, in bits."""
    with torch.no_grad():
        mass, *edges = posterior.density.plane()
    prior, cells = posterior.prior, np.outer(*map(np.diff, edges))
    density: Any = 1 / float((prior.box.high - prior.box.low)[:2].prod())
    if prior.factors:
        centres = torch.cartesian_prod(*(torch.tensor(e[1:] + e[:-1]) / 2 for e in edges))
        density = prior.log_prob(centres).exp().view(cells.shape).numpy()
    used = mass > 1e-12
    bits = mass[used] @ np.log2(mass[used] / (cells * density)[used])
    ends = (np.interp([0.05, 0.95], [0, *mass.sum(1 - n).cumsum()], edges[n]) for n in (0, 1))
    return [float(bits), *(float(high - low) for low, high in ends)]
