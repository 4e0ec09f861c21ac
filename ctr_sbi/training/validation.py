"""The picture that ends a training run: the network beside the exact posterior."""

from pathlib import Path

import torch

from ctr_sbi.diagnostics.divergence import divergence
from ctr_sbi.diagnostics.figures import side_by_side
from ctr_sbi.diagnostics.trials import Comparison
from ctr_sbi.estimators.exact.exact_likelihood import reference_for
from ctr_sbi.estimators.interface import Estimator
from ctr_sbi.results.plots.style import plot_style, save


def save_validation(estimator: Estimator, path: Path) -> bool:
    """Four fresh slits, not chosen for their result. False where no exact posterior exists."""
    reference = reference_for(estimator.simulator, estimator.prior)
    if reference is None:
        return False
    comparisons = []
    for seed in range(4):
        ((truth, (slit,)),) = estimator.observations(1, torch.Generator().manual_seed(seed))
        pair = (reference.infer(slit), estimator.infer(slit))
        comparisons.append(Comparison(divergence(*pair).kl, truth, *pair))
    with plot_style():
        save(side_by_side(comparisons), path)
    return True
