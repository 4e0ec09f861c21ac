"""The plain twin of `sweep`, in torch: to read, and for the tests to hold the fast one to."""

import math

import numpy as np
import torch
from torch import Tensor

from ctr_sbi.transfer.rays import Path


def plain_sweep(
    medium: np.ndarray,
    seen: np.ndarray,
    path: Path,
    incident: np.ndarray,
    shifts: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    """As `sweep`, in the precision of `sums`."""
    total = torch.from_numpy(sums)
    gas = torch.from_numpy(np.concatenate([medium, seen], -1)).to(total)
    shift, interval = (torch.from_numpy(x).to(total) for x in (shifts, weights))

    def plane(n: int) -> tuple[Tensor, Tensor]:
        """The profile (y, x, frequency), and the gas as `_opacity_and_source` takes it."""
        layer, fraction = int(path.layer[n]), float(path.fraction[n])
        own = gas[layer].lerp(gas[layer + (fraction > 0)], fraction)[..., None]
        strength, width, damping, continuum, emissivity, velocity, *source = own.unbind(2)
        y = ((shift - velocity) / width) ** 2
        wing = y**2 / (y**3 - 1.5 * y**2 - 3 * y + 12)
        profile = ((-y).exp() / math.sqrt(math.pi) + damping * wing / math.pi) / width
        return profile, torch.cat([continuum, emissivity, *source, strength * profile], -1)

    def moved(values: Tensor, length: float) -> Tensor:
        """What lies this far along the ray from each node, on a periodic plane (y, x, ...)."""
        for axis, cells in zip((1, 0), (length * path.cells).tolist(), strict=True):
            values = values.lerp(values.roll(-1 if cells > 0 else 1, axis), abs(cells))
        return values

    light = total.new_zeros(*incident.shape, 3, len(shift))
    light[:, :, 0] = torch.from_numpy(incident)[..., None]
    (_, before), (profile, here) = plane(0), plane(1)
    for n in range(1, len(path.layer) - 1):
        next_profile, after = plane(n + 1)
        behind, ahead = path.length[n : n + 2].tolist()
        opacity, source = _opacity_and_source(here)
        opacity_up, source_up = _opacity_and_source(moved(before, -behind))
        opacity_down, source_down = _opacity_and_source(moved(after, ahead))
        depth, depth_down = (
            behind * (opacity + opacity_up) / 2,
            ahead * (opacity + opacity_down) / 2,
        )

        rise, rise_down = (source - source_up) / depth, (source_down - source) / depth_down
        rise_down *= n + 2 < len(path.layer)
        slope = (depth_down * rise + depth * rise_down) / (depth + depth_down)
        steepest = 2 * rise.abs().minimum(rise_down.abs()) * (rise.sign() == rise_down.sign())
        slope = slope.clamp(-steepest, steepest)
        # Back along the ray S is source - slope t + curvature t², and is weighed by exp(-t).
        curvature, through = (slope - rise) / depth, (-depth).exp()
        second = _second_moment(depth)
        first = (second + depth**2 * through) / 2
        excess = through * (moved(light, -behind) - source) - slope * first + curvature * second
        light = source + excess

        if (node := int(path.node[n])) >= 0:
            line = here[..., None, 5:]
            escape = (here[..., None, :1] + line * (through + second / depth**2)) / opacity
            terms = [excess + (source - here[..., 2:5, None]), escape, torch.ones_like(escape)]
            total[node] += (torch.cat(terms, 2) * (interval * profile)[:, :, None]).sum(-1)
        before, here, profile = here, after, next_profile


def _opacity_and_source(gas: Tensor) -> tuple[Tensor, Tensor]:
    """(y, x, 1 or 3, frequency). `gas` has the continuum's opacity and emissivity, the line's three
    source functions, and the line's opacity at each frequency."""
    continuum, emissivity, line = gas[..., None, :1], gas[..., 1:2], gas[..., None, 5:]
    emission = line * gas[..., 2:5, None]
    emission[:, :, 0] += emissivity
    return line + continuum, emission / (line + continuum)


def _second_moment(depth: Tensor) -> Tensor:
    """The integral of t² exp(-t) through the layer. In a thin one the closed form has no digits."""
    series = depth**3 * (1 / 3 - depth / 4 + depth**2 / 10 - depth**3 / 36)
    return series.where(depth < 0.05, 2 - (-depth).exp() * (2 + 2 * depth + depth**2))
