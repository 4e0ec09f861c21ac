"""What an instrument makes of a Sun: stray light, errors of calibration, and noise."""

import math

import torch
from torch import Tensor

from ctr_sbi.simulators.draws import log_uniform, normal, shared, uniform
from ctr_sbi.simulators.realistic.sun import Sun

# In percent. CLASP's spurious polarization was 0.014 %.
_OFFSET_SCATTER = 0.015
# Unpolarized, as a share of the mean intensity. Half of the instruments have none.
_MOST_STRAY_LIGHT = 0.12
# A stated noise is good to about this share of itself, for Q and U and for B_LOS.
_SIGMA_SCATTER, _FIELD_SIGMA_SCATTER = 0.05, 0.08
# The share of slits whose noise follows the intensity while the stated sigma does not.
_PHOTON_NOISE = 0.3
# How often the slits of a group have the same offsets and stray light.
_SAME_INSTRUMENT = 0.7
# The error of B_LOS in ln of its scale, which includes the other height at which V forms, and
# the error of its zero level in gauss.
_FIELD_SCALE_SCATTER, _FIELD_OFFSET_SCATTER = 0.17, 3.0
# The share of slits whose intensity has a pattern that tells nothing of the facets, the largest
# scatter of that pattern in ln I, and its sizes in pixels.
_PATTERNED, _MOST_PATTERN, _PATTERN_PIXELS, _PATTERN_WAVES = 0.4, 0.5, (1.0, 200.0), 10
# The intensity goes as mu to this power on half of the slits, and has up to this relative noise.
_LIMB_POWER, _MOST_INTENSITY_NOISE = (-0.2, 0.7), 0.04


def detect(
    sun: Sun,
    curve: Tensor,
    critical_field: Tensor,
    sigma: Tensor,
    b_los_sigma: Tensor | None,
    first: Tensor,
    generator: torch.Generator,
) -> dict[str, Tensor]:
    """q and u, and with b_los_sigma also intensity and b_los; each (S, N).

    `curve` is (S, BASIS_CURVES), and `critical_field` (S,) in gauss.
    """
    slits = len(curve)
    errors = torch.cat([normal(generator, slits, 5), uniform(generator, slits, 2)], 1)
    errors = shared(errors, first, _SAME_INSTRUMENT, generator).T[:, :, None]
    offsets, (sigma_error, field_sigma_error, field_offset, stray, photons) = errors[:2], errors[2:]
    intensity = sun.intensity + _MOST_STRAY_LIGHT * (2 * stray - 1).clamp_min(0)
    signal = (sun.stokes.flatten(1, 2) @ curve[..., None]).view(slits, -1, 2).movedim(-1, 0)
    variance = (1 / intensity).where(photons < _PHOTON_NOISE, 1)
    unevenness = (variance / variance.mean(1, keepdim=True)).sqrt()
    noise = sigma * (_SIGMA_SCATTER * sigma_error).exp() * unevenness
    q, u = signal / intensity + _OFFSET_SCATTER * offsets + noise * normal(generator, *signal.shape)
    if b_los_sigma is None:
        return {"q": q, "u": u}
    scale = critical_field * (_FIELD_SCALE_SCATTER * normal(generator, slits)).exp()[first]
    noise = b_los_sigma * (_FIELD_SIGMA_SCATTER * field_sigma_error).exp() * unevenness
    b_los = scale[:, None] * sun.field / intensity + _FIELD_OFFSET_SCATTER * field_offset
    return {
        "q": q,
        "u": u,
        "intensity": intensity * _unrelated_brightness(sun.mu, first, generator).exp(),
        "b_los": b_los + noise * normal(generator, *b_los.shape),
    }


def _unrelated_brightness(mu: Tensor, first: Tensor, generator: torch.Generator) -> Tensor:
    """(S, N) in ln I. Without it a network would trust a real Sun's intensity to be the model's."""
    slits, pixels = mu.shape
    patterned, size, darkened, power, noisy = uniform(generator, slits, 5)[first].T[:, :, None]
    length = log_uniform(generator, slits, 1, within=_PATTERN_PIXELS)[first]
    spread = (0.7 * normal(generator, slits, _PATTERN_WAVES)).exp()
    phase = uniform(generator, slits, _PATTERN_WAVES, 1, within=(0, 2 * math.pi))
    waves = ((2 * spread / length)[..., None] * torch.arange(pixels).to(mu) + phase).cos_().sum(1)
    pattern = (patterned < _PATTERNED) * _MOST_PATTERN * size * math.sqrt(2 / _PATTERN_WAVES)
    power = (darkened < 0.5) * (_LIMB_POWER[0] + (_LIMB_POWER[1] - _LIMB_POWER[0]) * power)
    noise = _MOST_INTENSITY_NOISE * noisy**3 * normal(generator, slits, pixels)
    return pattern * waves + power * mu.clamp_min(0.1).log() + noise
