"""Training pixels with a label of their own: an estimate of d ln p(pixel | theta) / d theta.

The label is the score of the pixel's own facet, averaged with those of other simulated facets by
how easily the noise could have carried each to the same pixel. It has the right mean, and far less
variance than anything that the true theta alone can tell.
"""

import torch
from torch import Tensor

from ctr_sbi.estimators.neural.networks.network import Step
from ctr_sbi.injection.setups import draw_setups, with_crowded_slits
from ctr_sbi.simulators.draws import normal
from ctr_sbi.simulators.protocol import traits_of

# So many pixels have one mu, and share so many other facets.
_PIXELS_A_PLACE, _OTHER_FACETS = 8, 64
# The share of crowded slits, before and in the polish. Their errors are the last to go.
_CROWDED, _POLISH_CROWDED = 0.12, 0.4


@torch.no_grad()
def labelled_pixels(step: Step, theta: Tensor, pixels: int) -> tuple[list[Tensor], Tensor, Tensor]:
    """mu, q, u and sigma, each (S, N); the labels (S, N, D); and their steps in theta (S, D)."""
    traits, own = traits_of(step.simulator), min(pixels, _PIXELS_A_PLACE)
    assert traits.scored_facets is not None
    setups = draw_setups(step.domain, len(theta), pixels // own, step.generator)
    share = _POLISH_CROWDED if step.polishing else _CROWDED
    setups = with_crowded_slits(setups, share, step.domain, step.generator)
    facets = traits.scored_facets(theta.clone(), setups.mu, own + _OTHER_FACETS, step.generator)
    sigma = setups.sigma[..., None]
    clean, others = (facets.signal / sigma).split([own, _OTHER_FACETS], -1)
    noisy = clean + normal(step.generator, *clean.shape)

    own_score, other_scores = facets.score.split([own, _OTHER_FACETS], 2)
    counted = torch.nn.functional.pad(other_scores, (0, 1), value=1)
    images = [noisy, torch.stack([noisy[0], -noisy[1]])][: 1 + traits.symmetric_in_u]
    own_weight = sum((-0.5 * (x - clean).square().sum(0)).clamp_min(-30).exp() for x in images)
    pooled = torch.stack([_closeness(image, others) @ counted for image in images]).sum(0)
    weight = torch.as_tensor(own_weight)[..., None]
    labels = (pooled[..., :-1] + weight * own_score) / (pooled[..., -1:] + weight)
    # A true score has a mean of zero. This removes the constant, and much of the noise with it.
    labels = labels - other_scores.mean(2, keepdim=True)
    mu, spread = (column.repeat_interleave(own, 1) for column in (setups.mu, setups.sigma))
    return [mu, *(noisy * sigma).flatten(2), spread], labels.flatten(1, 2), facets.scale


def _closeness(pixels: Tensor, facets: Tensor) -> Tensor:
    """exp(-|x - y|^2 / 2) of (2, ..., N) and (2, ..., K) -> (..., N, K), by one matrix product."""
    x = [*pixels, -0.5 * pixels.square().sum(0), torch.ones_like(pixels[0])]
    y = [*facets, torch.ones_like(facets[0]), -0.5 * facets.square().sum(0)]
    return (torch.stack(x, -1) @ torch.stack(y, -2)).clamp_(-30, 0).exp_()
