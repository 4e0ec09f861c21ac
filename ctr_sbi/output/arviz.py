"""A posterior as ArviZ's object."""

from typing import Any

import torch

from ctr_sbi.inference.posterior import Posterior


def to_arviz(posterior: Posterior, draws: int = 4000) -> Any:
    """For ArviZ's plots and statistics.

    Args:
        posterior: From any estimator.
        draws: How many, as one chain. After MCMC its own chains are given instead.

    Returns:
        An xarray DataTree. Its `posterior` holds the draws under their names, `observed_data` q
        and u, and `constant_data` mu, sigma and the positions.

    >>> import ctr_sbi
    >>> posterior = ctr_sbi.load("clasp").infer(ctr_sbi.Slit([0.3], [-0.2], [0.1], 0.05))
    >>> to_arviz(posterior).posterior["b"].shape
    (1, 4000)
    """
    from arviz_base import from_dict

    chains, slit = posterior.density.chains, posterior.slit
    if chains is None:
        chains = posterior.sample((1, draws), torch.Generator().manual_seed(0))
    columns = {name: getattr(slit, name) for name in ("q", "u", "mu", "sigma", "position")}
    arrays = {name: values.numpy() for name, values in columns.items() if values is not None}
    groups = {
        "posterior": dict(
            zip(posterior.parameter_names, chains.movedim(-1, 0).numpy(), strict=True)
        ),
        "observed_data": {name: arrays.pop(name) for name in "qu"},
        "constant_data": arrays,
    }
    return from_dict(
        groups, dims={name: ["pixel"] for name in columns if name not in groups["posterior"]}
    )
