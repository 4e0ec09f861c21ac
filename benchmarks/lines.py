"""The exact likelihood in the other lines: its accuracy, and what its floor on sigma costs."""

from collections.abc import Iterator

import torch

from benchmarks.common import fresh_slits, mean_and_error, start, table
from benchmarks.likelihood import brute_force_kl
from ctr_sbi import ExactLikelihood

# Strong signals are rare against so little noise, so the brute force needs many facets, and can
# afford only short slits.
_FACETS, _PIXELS = 6_291_456, 20


def accuracy(generator: torch.Generator) -> Iterator[list]:
    for line, sigma in (("mg-ii-k", 0.05), ("ca-i-4227", 0.06)):
        for theta in ((5, 0.48), (-4, 0.15)):
            (slit,) = fresh_slits(1, _PIXELS, generator, theta=theta, sigma=sigma, line=line)[1]
            yield [line, sigma, theta, *brute_force_kl(slit, _FACETS, generator)]


def floor(generator: torch.Generator) -> Iterator[list]:
    exact = ExactLikelihood()
    for sigma in (0.06, 0.05, 0.02):
        truths, slits = fresh_slits(300, 100, generator, sigma=sigma, line="ca-i-4227")
        b = torch.stack([each.sample(500, generator)[:, 1] for each in exact.infer_many(slits)])
        held = ((b < truths[:, 1:]).float().mean(1) - 0.5).abs() < 0.45
        yield [sigma, mean_and_error(held, 2), mean_and_error(b.mean(1) - truths[:, 1], 3)]


def main() -> None:
    generator = start()
    table(["Line", "sigma", "(a, b)", "KL from brute force", "Its own noise"], accuracy(generator))
    table(["sigma", "90 % interval holds b", "Bias of b"], floor(generator))


if __name__ == "__main__":
    main()
