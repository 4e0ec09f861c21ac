"""The exact likelihood: its own accuracy, the error of its estimate, and what factorizing costs."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from benchmarks.common import PAPER_THETA, fresh_slits, mean_and_error
from benchmarks.tables import Run, Table
from ctr_sbi import ExactLikelihood, Posterior, Slit
from ctr_sbi.diagnostics.divergence import divergence
from ctr_sbi.posterior.densities.density import GridDensity
from ctr_sbi.simulators.physics.facets import facet_polarization, visible_normals

_FACETS_A_PASS = 8192
# Line, sigma, pixels and facets. In a strong line large signals are rare against so little noise,
# so the brute force needs many facets, and can afford only short slits.
_BRUTE_FORCE = [
    ("ly-alpha", 0.05, 200, 2**17),
    ("mg-ii-k", 0.05, 20, 2**20),
    ("ca-i-4227", 0.06, 20, 2**21),
]


def brute_force(slit: Slit, a: Tensor, b: Tensor, seed: int, facets: int) -> Tensor:
    """ln L on a x b, from facets simulated anew at each theta. No histogram, no interpolation."""
    engine = torch.quasirandom.SobolEngine(5, scramble=True, seed=seed)
    total = torch.zeros(len(a), len(b), dtype=torch.float64)
    for mu, q, u, sigma in torch.stack([slit.mu, slit.q, slit.u, slit.sigma], 1).float():
        density = torch.zeros_like(total)
        for _ in range(facets // _FACETS_A_PASS):
            uniform = engine.draw(_FACETS_A_PASS).T[:, None].expand(-1, len(a), -1)
            normal = visible_normals(uniform[0], uniform[1], a.float()[:, None], mu)
            for column, value in enumerate(b.float()):
                model = facet_polarization(normal, uniform[2:], value, slit.line.curve)
                squared = ((model[0] - q) ** 2 + (model[1] - u) ** 2) / sigma**2
                density[:, column] += (-squared / 2).clamp_min(-60).exp().sum(1)
        total += (density / facets).log()
    return total


def _kl(first: Tensor, second: Tensor) -> float:
    p, q = (values.flatten().log_softmax(0) for values in (first, second))
    return float(p.exp() @ (p - q))


def brute_force_kl(slit: Slit, facets: int, generator: torch.Generator) -> list[str]:
    """The table's KL from brute force over the posterior, and the brute force's own noise."""
    exact = ExactLikelihood()
    ends = exact.infer(slit).sample(4000, generator).quantile(torch.tensor([0.002, 0.998]), 0)
    a, b = (torch.linspace(low, high, 5) for low, high in ends.T.tolist())
    first, second = (brute_force(slit, a, b, seed, facets) for seed in (1, 2))
    tabled = exact.likelihood(slit).log(torch.cartesian_prod(a, b))
    # The mean of two runs has a quarter of the variance of their difference.
    return [f"{x:.4f}" for x in (_kl((first + second) / 2, tabled), _kl(first, second) / 4)]


def against_brute_force(run: Run) -> Iterator[list]:
    for line, sigma, pixels, facets in run.cases(_BRUTE_FORCE):
        pixels, facets = run.count(pixels), run.count(facets, _FACETS_A_PASS)
        for theta in (PAPER_THETA, (-4, 0.15)):
            (slit,) = fresh_slits(1, pixels, run.generator, theta=theta, sigma=sigma, line=line)[1]
            setting = [line, sigma, pixels, f"{facets:,}", f"{theta[0]:g}, {theta[1]:.2f}"]
            yield [*setting, *brute_force_kl(slit, facets, run.generator)]


def against_a_finer_table(run: Run) -> Iterator[list]:
    exact, generator = ExactLikelihood(), run.generator
    usual = exact.nodes_for(fresh_slits(1, 1, generator, sigma=0.025)[1][0])
    steps = {"half_bins": 42, "field_step": 0.3, "field_steps": 13, "angles": 45}
    # Building the finer table takes minutes, however few the slits.
    finer = usual if run.short else replace(usual, tilt_cells=200, turn_cells=80, **steps)  # type: ignore[arg-type]
    cases = [
        (200, 0.05, (0.1, 0.9)),
        (2000, 0.05, (0, 0.05)),
        (2000, 0.05, (0.99, 1)),
        (2000, 0.02, (0, 1)),
        (20_000, 0.05, (0, 1)),
        (20_000, 0.5, (0, 1)),
    ]
    for pixels, sigma, mu in run.cases(cases):
        kl, count = [], run.count(30 if pixels <= 2000 else 10)
        for slit in fresh_slits(count, pixels, generator, sigma=sigma, mu=mu)[1]:
            density = GridDensity(exact.surface_on(finer, slit), exact.prior)
            reference = Posterior(density, exact.prior, [slit], None, "exact", [])
            kl.append(divergence(reference, exact.infer(slit)).kl)
        yield [pixels, sigma, f"{mu[0]} to {mu[1]}", mean_and_error(kl), f"{max(kl):.4f}"]


def by_pixel_count(run: Run) -> Iterator[list]:
    generator = run.generator
    exact, factorized = ExactLikelihood(), ExactLikelihood(factorized=True)
    for pixels, count in run.cases([(10, 500), (50, 500), (200, 500), (1000, 200)]):
        slits = fresh_slits(run.count(200), pixels, generator, theta=PAPER_THETA)[1]
        estimates = torch.stack([exact.likelihood(slit).maximum for slit in slits])
        errors = (estimates - torch.tensor(PAPER_THETA)).square().mean(0).sqrt()
        kl, covered = [], []
        for truth, slit in zip(*fresh_slits(run.count(count), pixels, generator), strict=True):
            pair = (exact.infer(slit), factorized.infer(slit))
            kl.append(divergence(*pair).kl)
            levels = (p.log_prob(p.sample(500, generator)) > p.log_prob(truth) for p in pair)
            covered.append([float(level.float().mean()) < 0.9 for level in levels])
        coverage = (mean_and_error(column, 3) for column in np.array(covered).T)
        yield [pixels, f"{errors[0]:.2f}", f"{errors[1]:.3f}", mean_and_error(kl, 3), *coverage]


def below_the_floor(run: Run) -> Iterator[list]:
    exact, generator = ExactLikelihood(), run.generator
    # The fine table of Ca I takes minutes to build.
    line = "ly-alpha" if run.short else "ca-i-4227"
    for sigma in run.cases([0.06, 0.05, 0.02]):
        truths, slits = fresh_slits(run.count(300), 100, generator, sigma=sigma, line=line)
        b = torch.stack([each.sample(500, generator)[:, 1] for each in exact.infer_many(slits)])
        held = ((b < truths[:, 1:]).float().mean(1) - 0.5).abs() < 0.45
        yield [sigma, mean_and_error(held, 2), mean_and_error(b.mean(1) - truths[:, 1], 3)]


_SETTING = ["Line", "sigma", "Pixels", "Facets", "a, b"]
_FACTORIZING = ["KL of factorizing", "The 90 % region holds the truth", "Factorized"]
TABLES = {
    "brute_force": Table([*_SETTING, "KL from brute force", "Its own noise"], against_brute_force),
    "finer_table": Table(["Pixels", "sigma", "mu", "Mean KL", "Largest"], against_a_finer_table),
    "pixel_count": Table(["Pixels", "Error of a", "Error of b", *_FACTORIZING], by_pixel_count),
    "noise_floor": Table(["sigma", "The 90 % interval holds b", "Bias of b"], below_the_floor),
}
