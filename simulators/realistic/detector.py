"""What an instrument makes of a Sun: stray light, errors of calibration, and noise."""

import math
from typing import Protocol

import torch
from torch import Tensor

from ctr_sbi.simulators.draws import Draws, normal, uniform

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
# The error of B_LOS in ln of its scale. Without a lower layer it also stands for the other height
# at which V forms.
_FIELD_SCALE_SCATTER, _WITHOUT_LOWER_LAYER = 0.15, 0.17
# The error of its zero level in gauss.
FIELD_OFFSET_SCATTER = 3.0
# The share of slits whose intensity has a pattern that tells nothing of the facets, the largest
# scatter of that pattern in ln I, and its sizes in pixels.
_PATTERNED, _MOST_PATTERN, _PATTERN_PIXELS, _PATTERN_WAVES = 0.4, 0.5, (1.0, 200.0), 10
# The intensity goes as mu to this power on half of the slits, and has up to this relative noise.
_LIMB_POWER, _MOST_INTENSITY_NOISE = (-0.2, 0.7), 0.04


class Light(Protocol):
    """What `detect` reads of a `Sun`."""

    @property
    def mu(self) -> Tensor: ...
    @property
    def intensity(self) -> Tensor: ...
    @property
    def field(self) -> Tensor: ...
    @property
    def outer_field(self) -> Tensor | None: ...


def detect(
    sun: Light,
    stokes: Tensor,
    critical_field: Tensor,
    sigma: Tensor,
    b_los_sigma: Tensor | None,
    first: Tensor,
    generator: torch.Generator,
    b_los_outer_sigma: Tensor | None = None,
) -> dict[str, Tensor]:
    """q and u; with b_los_sigma also intensity and b_los; with the other b_los_outer. All (S, N).

    `stokes` is Q and U (2, S, N) in the Sun's own light, and `critical_field` (S,) in gauss.
    """
    group = Draws(generator, first)
    instrument = group.together(_SAME_INSTRUMENT)
    stray_light = _MOST_STRAY_LIGHT * instrument.uniform((-1, 1)).clamp_min(0)
    intensity = sun.intensity + stray_light[:, None]
    unevenness = _photon_noise(intensity).where(instrument.chance(_PHOTON_NOISE)[:, None], 1)

    def measured(stokes: Tensor, offset_scatter: float, noise: Tensor) -> Tensor:
        """Over the intensity, with an error of the zero level and with noise."""
        signal = stokes / intensity + instrument.normal(offset_scatter)[:, None]
        return signal + noise * unevenness * normal(generator, *signal.shape)

    sigma = sigma * instrument.normal(_SIGMA_SCATTER).exp()[:, None]
    q, u = (measured(each, _OFFSET_SCATTER, sigma) for each in stokes)
    if b_los_sigma is None:
        return {"q": q, "u": u}
    scatter = _WITHOUT_LOWER_LAYER if sun.outer_field is None else _FIELD_SCALE_SCATTER
    gauss = (critical_field * group.normal(scatter).exp())[:, None]
    misstated = instrument.normal(_FIELD_SIGMA_SCATTER).exp()[:, None]
    found = {
        "q": q,
        "u": u,
        "intensity": intensity * _unrelated_brightness(sun.mu, group).exp(),
        "b_los": measured(gauss * sun.field, FIELD_OFFSET_SCATTER, b_los_sigma * misstated),
    }
    if b_los_outer_sigma is not None and sun.outer_field is not None:
        noise = b_los_outer_sigma * misstated
        found["b_los_outer"] = measured(gauss * sun.outer_field, FIELD_OFFSET_SCATTER, noise)
    return found


def _photon_noise(intensity: Tensor) -> Tensor:
    """The noise of Q/I goes as I^-1/2. This is scaled to a mean variance of 1."""
    return (intensity * (1 / intensity).mean(1, keepdim=True)).rsqrt()


def _unrelated_brightness(mu: Tensor, group: Draws) -> Tensor:
    """(S, N) in ln I. Without it a network would trust a real Sun's intensity to be the model's."""
    (slits, pixels), generator = mu.shape, group.generator
    length = group.log_uniform(_PATTERN_PIXELS)[:, None]
    frequency = 2 / length * (0.7 * normal(generator, slits, _PATTERN_WAVES)).exp()
    phase = uniform(generator, slits, _PATTERN_WAVES, 1, within=(0, 2 * math.pi))
    waves = (frequency[..., None] * torch.arange(pixels).to(mu) + phase).cos_().sum(1)
    size = group.chance(_PATTERNED) * group.uniform((0, _MOST_PATTERN))
    pattern = size[:, None] * math.sqrt(2 / _PATTERN_WAVES) * waves
    darkening = (group.chance(0.5) * group.uniform(_LIMB_POWER))[:, None] * mu.clamp_min(0.1).log()
    noise = _MOST_INTENSITY_NOISE * group.uniform()[:, None] ** 3 * normal(generator, *mu.shape)
    return pattern + darkening + noise
