"""What an estimator knows of the model that it inverts."""

import torch
from torch import Tensor

from ctr_sbi.errors import InputError
from ctr_sbi.inference.box import Box
from ctr_sbi.inference.lattice import on_lattice
from ctr_sbi.simulators import CTR, Line, Simulator, StructuredCTR
from ctr_sbi.slit import Slit


def is_built_in(simulator: object) -> bool:
    """Subclasses do not count: they may give b, or anything else, another meaning."""
    return type(simulator) in (CTR, StructuredCTR)


def line_of(simulator: object) -> Line | None:
    """The line that a model describes, if it says so."""
    line = getattr(simulator, "line", None)
    return line if isinstance(line, Line) else None


def prior_box(simulator: Simulator) -> Box:
    """The ranges of a simulator's flat prior."""
    prior = simulator.prior
    while isinstance(prior, torch.distributions.Independent):
        prior = prior.base_dist
    names = tuple(simulator.parameter_names)
    if not isinstance(prior, torch.distributions.Uniform) or prior.low.numel() != len(set(names)):
        raise InputError(
            f"The simulator's prior must be one Uniform (or BoxUniform) over {names}. "
            "For another shape of prior, choose parameters in which it is flat."
        )
    ends = torch.stack([prior.low.flatten(), prior.high.flatten()], 1).tolist()
    # Undo single precision, so that 0.7 is stored and shown as 0.7.
    rounded = ([float(f"{end:.7g}") for end in pair] for pair in ends)
    return Box(dict(zip(names, rounded, strict=True)))


def largest_polarization(simulator: object) -> float | None:
    """The bound on the noise-free sqrt(q^2 + u^2), where one is known."""
    if type(simulator) is CTR:
        return simulator.curve.largest_polarization
    if type(simulator) is StructuredCTR:
        ranges = prior_box(simulator).ranges
        offset = max(abs(end) for end in ranges["q_offset"])
        return simulator.curve.largest_polarization * ranges["amplitude"][1] + 1.5 * offset
    return None


def replicate(
    simulator: Simulator, theta: Tensor, slit: Slit, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """q and u, each (S, N), of simulated slits observed as this one was."""
    if isinstance(simulator, StructuredCTR):
        lattice = on_lattice(slit)
        q, u = simulator.simulate(
            theta,
            lattice.mu,
            lattice.spread(slit.sigma),
            generator,
            psf_fwhm=lattice.psf_fwhm,
            pixel_scale=lattice.pixel_scale,
        )
        return q[:, lattice.index], u[:, lattice.index]
    mu, sigma = (column.float().expand(len(theta), -1) for column in (slit.mu, slit.sigma))
    return simulator.simulate(theta, mu, sigma, generator)
