"""clasp-psf on CLASP-like slits, beside the methods for independent pixels."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

import ctr_sbi
from benchmarks.common import mean_and_error
from benchmarks.tables import Run, Table
from ctr_sbi import Posterior, Slit
from ctr_sbi.injection.setups import Setups
from ctr_sbi.posterior.parameters.box import prior_box
from ctr_sbi.simulators import StructuredCTR
from ctr_sbi.simulators.physics.optics import DEFAULT_PIXEL_SCALE, DEFAULT_PSF_FWHM, SOLAR_RADIUS

_BOX = prior_box(StructuredCTR())
_LEVELS = torch.tensor([0.05, 0.16, 0.84, 0.95])
_HEADER = ["68 %: a", "68 %: b", "90 %: a", "90 %: b", "Width: a", "Width: b", "ln p(a, b)"]

Method = Callable[[Tensor, Slit], Posterior]


def clasp_like(
    simulator: StructuredCTR, count: int, generator: torch.Generator
) -> tuple[Tensor, list[Slit]]:
    inside_limb = 7 + DEFAULT_PIXEL_SCALE * torch.arange(335)
    mu = (1 - (1 - inside_limb / SOLAR_RADIUS) ** 2).sqrt().expand(count, -1)
    instrument = {"psf_fwhm": DEFAULT_PSF_FWHM, "pixel_scale": DEFAULT_PIXEL_SCALE}
    truths = _BOX.sample(count, generator)
    return truths, Setups(mu, torch.full_like(mu, 0.05), instrument).slits(
        simulator, truths, generator
    )


def score(draws: Tensor, truth: Tensor, log_prob: float) -> list[float]:
    ends = draws[:, :2].quantile(_LEVELS, 0)
    inside = [(ends[low] < truth[:2]) & (truth[:2] < ends[3 - low]) for low in (1, 0)]
    return [*torch.cat([*inside, ends[3] - ends[0]]).tolist(), log_prob]


def marginal_log_prob(posterior: Posterior, truth: Tensor, generator: torch.Generator) -> float:
    """ln p(a, b). Nuisances are integrated by Monte Carlo, whose noise can only lower the mean."""
    if len(posterior.parameter_names) == 2:
        return float(posterior.log_prob(truth[:2]))
    theta = _BOX.sample(1000, generator)
    theta[:, :2] = truth[:2]
    volume = float((_BOX.high - _BOX.low)[2:].prod())
    return float(posterior.log_prob(theta).logsumexp(0)) + math.log(volume / len(theta))


def scores(
    method: Method, truths: Tensor, slits: Sequence[Slit], generator: torch.Generator
) -> np.ndarray:
    rows = []
    for truth, slit in zip(truths, slits, strict=True):
        posterior = method(truth, slit)
        log_prob = marginal_log_prob(posterior, truth, generator)
        rows.append(score(posterior.sample(500, generator), truth, log_prob))
    return np.array(rows)


def summarized(label: str, values: np.ndarray) -> list:
    means = values.mean(0)
    return [
        label,
        len(values),
        *(f"{x:.3f}" for x in means[:4]),
        f"{means[4]:.2f}",
        f"{means[5]:.3f}",
        mean_and_error(values[:, 6], 2),
    ]


def rows(run: Run) -> Iterator[list]:
    generator, exact, psf = run.generator, ctr_sbi.ExactLikelihood(), run.load("clasp-psf")
    truths, slits = clasp_like(StructuredCTR(), run.count(1500, 12), generator)

    def network(_: Tensor, slit: Slit) -> Posterior:
        return psf.infer(slit)

    def thinned(truth: Tensor, slit: Slit) -> Posterior:
        length = max(10 ** float(truth[2]), DEFAULT_PSF_FWHM)
        return exact.infer(slit[:: math.ceil(length / DEFAULT_PIXEL_SCALE)])

    every_pixel = scores(lambda _, slit: exact.infer(slit), truths, slits, generator)
    yield summarized("exact, all pixels", every_pixel)
    yield summarized("exact, thinned", scores(thinned, truths, slits, generator))
    flat = _BOX.sample(20_000, generator)
    yield summarized("the prior", np.array([score(flat, x, -math.log(30)) for x in truths]))
    yield summarized("`clasp-psf`", found := scores(network, truths, slits, generator))
    ends = 10 ** np.linspace(*_BOX.ranges["log_length"], 4)
    for n, third in enumerate(np.array_split(found[truths[:, 2].argsort().numpy()], 3)):
        yield summarized(f"… lengths of about {ends[n]:.2g}″ to {ends[n + 1]:.2g}″", third)
    unseen = clasp_like(StructuredCTR(textures=["voronoi"]), run.count(500), generator)
    yield summarized("… Voronoi cells, never trained on", scores(network, *unseen, generator))


TABLES = {"correlated": Table(["Method", "Slits", *_HEADER], rows)}
