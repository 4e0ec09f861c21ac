"""The corrugated transition region of Stepan et al. (2018): one independent facet a pixel."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ctr_sbi.simulators.arguments import add_noise, flat_prior, prepare
from ctr_sbi.simulators.physics.facets import draw_visible_normals, facet_polarization
from ctr_sbi.simulators.physics.limb_curve import Curve
from ctr_sbi.simulators.physics.line import Line, as_line
from ctr_sbi.simulators.physics.scores import scored_facets
from ctr_sbi.simulators.protocol import Parameter, Traits
from ctr_sbi.support.environment import as_tensor

# Pixels a pass: enough to hide the rounds of redrawing, few enough to stay in the cache.
_CPU_CHUNK = 1 << 18
PARAMETERS = {
    "a": Parameter("corrugation a", negative_if_q_reversed=True),
    "b": Parameter(is_field=True),
}


class CTR:
    """Noisy slits for theta = (a, b), where b = B / (B + B_H) for the mean field B (equation 15).

    Args:
        line: A `Line` or the name of one; Lyman-alpha in FAL-C by default.
        curve: The centre-to-limb curve of one facet, in place of the line's.
        a_range: The flat prior of a for training. It does not limit `simulate`.
        b_range: The same for b.

    >>> q, u = CTR().simulate(torch.tensor([[5.0, 0.48]]), torch.linspace(0.1, 0.9, 200), 0.05)
    >>> tuple(q.shape)
    (1, 200)
    """

    parameter_names = ("a", "b")
    symmetric_in_u = True

    def __init__(
        self,
        *,
        line: Line | str | None = None,
        curve: Curve | None = None,
        a_range: Sequence[float] = (-10.0, 20.0),
        b_range: Sequence[float] = (0.0, 1.0),
    ) -> None:
        self.line = as_line(line).with_curve(curve)
        self.curve = self.line.curve
        self.prior = flat_prior(a_range, b_range)

    @property
    def traits(self) -> Traits:
        return Traits(
            PARAMETERS,
            [self.line.with_curve(self.curve)],
            symmetric_in_u=self.symmetric_in_u,
            exact_likelihood=True,
            largest_polarization=self.curve.largest_polarization,
            scored_facets=functools.partial(scored_facets, self.curve),
            curve=self.curve,
            revision=1,
        )

    def simulate(
        self,
        theta: Tensor,
        mu: Tensor,
        sigma: Tensor | float,
        generator: torch.Generator | None = None,
    ) -> tuple[Tensor, Tensor]:
        """q and u in percent, each (S, N), on the device and in the dtype of theta.

        Args:
            theta: (S, 2). a may be infinite; b = 0 is no field and b = 1 saturation.
            mu: (N,) or (S, N).
            sigma: Noise in percent: a number, or shaped like mu. 0 gives no noise.
            generator: The source of every random number; torch's global one by default.

        Raises:
            ValueError: For a shape that does not fit, or a value outside its range.
        """
        given = as_tensor(theta)
        theta, mu, sigma = prepare(given, mu, sigma, self.parameter_names)
        columns = (*(column[:, None].expand_as(mu) for column in theta.T), mu)
        signal = theta.new_empty(2, mu.numel())
        chunk = _CPU_CHUNK if theta.device.type == "cpu" else max(mu.numel(), 1)
        for start in range(0, mu.numel(), chunk):
            part = slice(start, start + chunk)
            a, b, mu_part = (_flat_part(column, part) for column in columns)
            normal = draw_visible_normals(a, mu_part, generator)
            uniform = theta.new_empty(3, len(a)).uniform_(generator=generator)
            signal[0, part], signal[1, part] = facet_polarization(normal, uniform, b, self.curve)
        return add_noise(signal.view(2, *mu.shape), sigma, generator, given)


def _flat_part(table: Tensor, part: slice) -> Tensor:
    """table.flatten()[part], without a copy of the whole of an expanded table."""
    width = table.shape[1]
    first, offset = divmod(part.start, width)
    rows = table[first : math.ceil(part.stop / width)]
    return rows.flatten()[offset : offset + part.stop - part.start]
