"""A posterior as ArviZ's object."""

import json
from typing import Any

import numpy as np
import torch

from ctr_sbi.observing.slit import NOISES, columns_of
from ctr_sbi.posterior.parameters.prior_record import prior_record
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.results.stored import Result
from ctr_sbi.results.view import in_gauss, named_draws
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.version import __version__, code_digest

_CONSTANT = ("mu", *NOISES, "position", "solar_x", "solar_y")


def to_arviz(posterior: Posterior | Result, draws: int = 4000) -> Any:
    """For ArviZ's plots and statistics.

    Args:
        posterior: From any estimator, or from `read_result`.
        draws: How many, as one chain. After MCMC its own chains are given instead, and for a
            saved result its own draws.

    Returns:
        An xarray DataTree. Its `posterior` holds the draws under their names and the field in
        gauss, `observed_data` q, u and any channels, and `constant_data` the rest of the slit.
        Each group's attributes hold the verdict, the findings and the provenance. A slash in a
        name becomes "_over_".

    >>> import ctr_sbi
    >>> posterior = ctr_sbi.load("clasp").infer(ctr_sbi.Slit([0.3], [-0.2], [0.1], 0.05))
    >>> to_arviz(posterior).posterior["b"].shape
    (1, 4000)
    """
    from arviz_base import from_dict

    if isinstance(posterior, Result):
        variables, columns = _saved(posterior)
    elif isinstance(posterior, Posterior):
        chains = posterior.density.chains
        if chains is None:
            chains = posterior.sample((1, draws), torch.Generator().manual_seed(0))
        variables = named_draws(posterior, chains)
        each = [{name: x.numpy() for name, x in columns_of(s).items()} for s in posterior.slits]
        columns = _joined(each)
    else:
        raise InputError(f"to_arviz needs a Posterior or a result, not {type(posterior).__name__}.")
    variables = _plain_names(variables)
    groups = {
        "posterior": variables,
        "observed_data": {name: x for name, x in columns.items() if name not in _CONSTANT},
        "constant_data": {name: x for name, x in columns.items() if name in _CONSTANT},
    }
    dims = {name: ["pixel"] for name in columns if name not in variables}
    tree = from_dict({name: group for name, group in groups.items() if group}, dims=dims)
    attributes = _attributes(posterior)
    for group in (tree, *tree.children.values()):
        group.attrs.update(attributes)
    return tree


def _plain_names(variables: dict[str, Any]) -> dict[str, Any]:
    """xarray takes a slash for a path, and chain and draw for its own dimensions."""
    found: dict[str, Any] = {}
    for name, values in variables.items():
        plain = name.replace("/", "_over_")
        while plain in (*found, "chain", "draw") or (plain != name and plain in variables):
            plain += "_"
        found[plain] = values
    return found


def _attributes(result: Posterior | Result) -> dict[str, str]:
    """As text, which every format of file can hold."""
    if isinstance(result, Result):
        facts = result.provenance | {"method": result.record["method"]}
    else:
        checkpoint = result.checkpoint
        facts = {
            "version": __version__,
            "code": code_digest(),
            "method": result.method,
            "prior": prior_record(result.prior),
        }
        facts |= {
            "checkpoint": checkpoint.get("name"),
            "checkpoint_sha256": checkpoint.get("weights_sha256"),
        }
    facts |= {"inference_library": "ctr_sbi", "inference_library_version": facts.pop("version")}
    facts |= {"verdict": result.verdict, "findings": [x.as_record() for x in result.findings]}
    return {
        key: x if isinstance(x, str) else json.dumps(x) for key, x in facts.items() if x is not None
    }


def _saved(result: Result) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    view = result.view()
    assert result.draws is not None
    variables = dict(zip(view.names, result.draws.T[:, None].numpy(), strict=True))
    if view.field_column is not None and view.critical_field:
        b = result.draws[None, :, view.field_column].numpy()
        variables["field_gauss"] = in_gauss(view.critical_field, b)
    return variables, _joined([slit.columns for slit in view.slits])


def _joined(each: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """The columns that all slits have."""
    names = [
        name
        for name in (each[0] if each else ())
        if name != "pixel" and all(name in x for x in each)
    ]
    return {name: np.concatenate([columns[name] for columns in each]) for name in names}
