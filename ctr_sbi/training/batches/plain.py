"""Batches of single slits from the prior, for the flow and for the likelihood of one pixel."""

import math

import torch

from ctr_sbi.estimators.neural.networks.flow_npe import FlowNPE
from ctr_sbi.estimators.neural.networks.mixture_nle import MixtureNLE, PixelBatch
from ctr_sbi.estimators.neural.networks.network import Step
from ctr_sbi.estimators.neural.networks.set_summary import WindowBatch
from ctr_sbi.injection.setups import Setups, draw_pixel_count, draw_setups
from ctr_sbi.simulators.draws import log_uniform, uniform

# All slits of a batch share these many pixels' mu and sigma, so shapes are computed once.
_SHARED_PIXELS = 64
# Pixels cost more than the flow, so this many stretches of each slit are scored.
_WINDOWS = 6


def pixel_batch(network: MixtureNLE, step: Step) -> PixelBatch:
    slits = max(step.pixels // _SHARED_PIXELS, 1)
    theta = network.box.from_unit(uniform(step.generator, slits, len(network.box)))
    shared = draw_setups(step.domain, _SHARED_PIXELS, 1, step.generator)
    mu, sigma = shared.mu.T, shared.sigma.T
    setups = Setups(mu.expand(slits, -1), sigma.expand(slits, -1)).in_line(step.line)
    q, u = setups.simulate(step.simulator, theta, step.generator)
    return PixelBatch(theta, mu, q.float(), u.float(), sigma)


def window_batch(network: FlowNPE, step: Step) -> WindowBatch:
    if network.correlated:
        return _whole_slits(network, step)
    low, high = step.domain.pixels
    pixels = round(float(log_uniform(step.generator, within=(max(low, high / 16), high))))
    theta = network.box.sample(max(step.pixels // pixels, 1), step.generator)
    _, columns = step.observe(theta, pixels)
    lengths = log_uniform(step.generator, len(theta), _WINDOWS, within=(low, pixels)).round()
    lengths[:, 0] = pixels
    lengths[:, 1] = (pixels * uniform(step.generator, len(theta), within=(0.3, 1))).ceil()
    start = (uniform(step.generator, *lengths.shape) * (pixels - lengths)).floor()
    place = torch.arange(pixels, device=theta.device) - start[..., None]
    inside = (place >= 0) & (place < lengths[..., None])
    return WindowBatch(theta, columns, inside, {}, step.bfloat16)


def _whole_slits(network: FlowNPE, step: Step) -> WindowBatch:
    pixels = draw_pixel_count(step.domain, step.generator)
    # Fewer pixels in a batch of short slits, so that every length has a similar say.
    slits = max(round(step.pixels / math.sqrt(pixels * step.domain.pixels[1] / 2)), 1)
    theta = network.box.sample(slits, step.generator)
    setups, columns = step.observe(theta, pixels)
    assert setups.present is not None
    instrument = {name: setups.instrument[name] for name in ("psf_fwhm", "pixel_scale")}
    return WindowBatch(theta, columns, setups.present[:, None], instrument, step.bfloat16)
