"""What the fit check compares between a slit and its replicates, and the tails of each."""

import math

import torch
from torch import Tensor

from ctr_sbi.observing.slit import LOBES
from ctr_sbi.posterior.prediction import Prediction
from ctr_sbi.simulators import Traits

ALARM = 0.01
_FEWEST_FOR_NEIGHBOURS = 8
_RIPPLE_ORDER, _FINE_ORDER, _MEAN_OF_NORMAL = 8, 5, 0.795
_SLACK = 1.4
_STRETCHES, _LEAST_SPREAD = 12, 0.3


def statistics_of(prediction: Prediction, traits: Traits) -> dict[str, Tensor]:
    """Each is (1 + R,), and close to Gaussian over the replicates."""
    if prediction.slit.v_alone:
        return _channel_statistics(prediction)
    # Capped, so that a lone spike shows as an outlier and as nothing else.
    residuals = prediction.residuals.clamp(-4, 4)
    power = prediction.values.square().sum(0)
    weight = 1 / prediction.deviation.square().sum(0)
    typical = (power[1:] * weight).mean()
    strength = (power * weight / typical).clamp_max(8)
    statistics = {
        "amplitude": strength.square().mean(1) ** 0.25,
        "q_offset": residuals[0].mean(1),
        "u_offset": residuals[1].mean(1),
    }
    if prediction.blurred and power.shape[1] >= _STRETCHES:
        # Large structure moves the mean too, but differently on each stretch of the slit.
        stretches = torch.stack(
            [x.mean(2) for x in prediction.residuals.tensor_split(_STRETCHES, 2)]
        )
        offsets = stretches.mean(0) / (stretches.std(0) + _LEAST_SPREAD)
        statistics |= {"q_offset": offsets[0], "u_offset": offsets[1]}
    if power.shape[1] >= _FEWEST_FOR_NEIGHBOURS:
        mu = prediction.slit.mu.float()
        if mu.std() > 1e-3:
            statistics["centre_to_limb"] = residuals[0] @ (mu - mu.mean())
        centred = residuals - residuals.mean(2, keepdim=True)
        product = (centred[..., 1:] * centred[..., :-1]).sum((0, 2))
        correlation = product / centred.square().sum((0, 2)).clamp_min(1e-12)
        statistics["correlation"] = correlation.clamp(-0.9999, 0.9999).atanh()
        if not traits.independent_pixels:
            ripple = _ripple(prediction.values, prediction.slit.sigma.float()).square()
            statistics["noise"] = ripple.median(2).values.sum(0).clamp_min(1e-12).log()
    return statistics | _channel_statistics(prediction)


def _channel_statistics(prediction: Prediction) -> dict[str, Tensor]:
    """The intensity has none: the model says too little of it to be held to account."""
    statistics: dict[str, Tensor] = {}
    for name, values in prediction.channels.items():
        if name in LOBES:
            noise = getattr(prediction.slit, f"{name}_sigma").float()
            size = (values / noise).abs().mean(1).clamp_min(1e-6).log()
            # The outer lobes are held against the inner ones.
            statistics[name] = size - statistics.get("b_los", 0)
            if len(noise) >= _FEWEST_FOR_NEIGHBOURS:
                statistics[f"{name}_noise"] = _noise_of_field(values, noise)
        elif name != "intensity":
            statistics[f"{name}_level"] = values.mean(1)
            statistics[f"{name}_scatter"] = values.std(1, correction=0).clamp_min(1e-30).log()
    return statistics


def roughness(values: Tensor, noise: Tensor, order: int) -> Tensor:
    """The size of the differences of this order, which is 1 for noise alone. Lone peaks are cut."""
    sizes = _ripple(values, noise, order).abs()
    return sizes.minimum(4 * sizes.median(-1, keepdim=True).values).mean(-1) / _MEAN_OF_NORMAL


def _noise_of_field(values: Tensor, noise: Tensor) -> Tensor:
    """ln of the ripple in B_LOS, over what the noise and the field's own roughness explain.

    Understated noise passes for a strong, fine field, and replicates of that have a ripple too.
    But the blur leaves them far more of the coarser structure beside it.
    """
    fine, coarse = (roughness(values, noise, order).square() for order in (_FINE_ORDER, 1))
    weight = 1 / (1 + coarse[1:])
    leak = ((fine[1:] - 1) @ weight / (coarse[1:] @ weight)).clamp(0, 1)
    # A smooth, strong field leaks less than that, and must not look like too little noise.
    explained = (1 + leak * (coarse - 1).clamp_min(0)).minimum(_SLACK * fine.clamp_min(1))
    return (fine / explained).clamp_min(1e-12).log() / 2


def _ripple(values: Tensor, noise: Tensor, order: int = _RIPPLE_ORDER) -> Tensor:
    """What changes from pixel to pixel, over its noise. Little of a blurred Sun is left in it."""
    order = min(order, len(noise) // 4)
    weights = torch.tensor([float(math.comb(order, k)) for k in range(order + 1)])
    return values.diff(n=order) / (noise.square().unfold(0, order + 1, 1) @ weights.square()).sqrt()


def score_of(statistic: Tensor) -> float:
    return float((statistic[0] - statistic[1:].mean()) / statistic[1:].std().clamp_min(1e-12))


def share_as_large(values: Tensor) -> float:
    return float((values[1:] >= values[0]).float().mean())


def two_sided(score: float, replicates: int) -> float:
    """Student's tail by Wallace's approximation, which spares the command an import of scipy."""
    freedom = replicates - 1
    z = (8 * freedom + 1) / (8 * freedom + 3) * math.sqrt(freedom * math.log1p(score**2 / freedom))
    return math.erfc(z / math.sqrt(2))


def outliers_of(prediction: Prediction) -> tuple[float, list[int]]:
    """The tail of the largest residual under a Gumbel law, and the rows that stand out."""
    distance = prediction.residuals.square().sum(0).sqrt()
    if prediction.blurred and distance.shape[1] >= _FEWEST_FOR_NEIGHBOURS:
        # No blurred Sun changes within one pixel, so a spike shows best against its neighbours.
        bends = (prediction.values.diff(n=2) / prediction.slit.sigma[1:-1].float()).norm(dim=0)
        bends = torch.nn.functional.pad(bends / bends.mean(1, keepdim=True).clamp_min(1e-6), (1, 1))
        peaks = bends == torch.nn.functional.max_pool1d(bends, 3, 1, 1)
        # The Sun's own patches have a long tail, which the logarithm tames.
        kinds = (bends * peaks, distance.clamp_min(1e-6).log())
        tails = (_gumbel_tails(x).clamp_min(share_as_large(x.amax(1))) for x in kinds)
        tail = 2 * torch.minimum(*tails)
    else:
        tail = _gumbel_tails(distance)
    rows = prediction.slit.rows[(tail < ALARM / 3).numpy()]
    return float(tail.min()), sorted(rows.tolist())


def _gumbel_tails(values: Tensor) -> Tensor:
    """For values (1 + R, N), the chance that a replicate's largest exceeds each of the slit's."""
    largest = values[1:].amax(1)
    scale = (largest.std() * math.sqrt(6) / math.pi).clamp_min(1e-6)
    excess = (values[0] - largest.mean()).double() / scale + 0.5772
    return -(-(-excess).exp()).expm1()
