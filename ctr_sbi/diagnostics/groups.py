"""Subsets of the trials, since an average hides a local fault.

Regions of theta go by the estimate, never by the truth: at a fixed true theta even the exact
posterior's coverage is not nominal.
"""

import itertools

import numpy as np
import torch

from ctr_sbi.diagnostics.trials import Trials

ALL = "all slits"
_FEWEST = 20
_SETTINGS = ("pixels", "sigma", "mean mu")
_REGION_PARAMETERS = 3
_SLIT_COUNTS = np.array(["one slit", "2 to 4 slits", "5 to 8 slits", "more than 8 slits"])


def make_groups(trials: Trials) -> dict[str, np.ndarray]:
    """A mask over the slits for each label."""
    groups = {ALL: np.ones(len(trials.truth), dtype=bool)}
    settings = dict(zip(_SETTINGS, trials.setting.T, strict=True)) | trials.circumstances
    for name, values in settings.items():
        if name not in ("line", "slits", "channels"):
            groups |= bins(name, values, np.unique(np.quantile(values, [0, 1 / 3, 2 / 3, 1])))
        elif len(kinds := np.unique(values)) > 1:
            labels = values if name != "slits" else _SLIT_COUNTS[np.searchsorted([1, 4, 8], values)]
            groups |= {
                str(label): labels == label
                for label in (kinds if name != "slits" else _SLIT_COUNTS)
            }
    thirds = torch.linspace(0, 1, 4, dtype=torch.float64)[:, None].expand(-1, len(trials.box))
    estimates = np.median(trials.draws, 1)
    for axis, name in enumerate(trials.box.names[:_REGION_PARAMETERS]):
        edges = trials.box.from_unit(thirds)[:, axis].numpy()
        groups |= bins(f"estimated {name}", estimates[:, axis], edges)
    return {name: mask for name, mask in groups.items() if name == ALL or mask.sum() >= _FEWEST}


def bins(name: str, values: np.ndarray, edges: np.ndarray) -> dict[str, np.ndarray]:
    index, form = np.searchsorted(edges[1:-1], values), ".4g" if name == "pixels" else ".2g"
    return {
        f"{name} {low:{form}} to {high:{form}}": index == number
        for number, (low, high) in enumerate(itertools.pairwise(edges))
    }
