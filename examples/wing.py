"""A simulator with a third channel, in which alone its second parameter shows.

ctr-sbi train +experiment=real_slit simulator._target_=wing.Wing steps=400 batch_pixels=4096
"""

import torch
from torch import Tensor

from ctr_sbi.simulators import Parameter, Traits


class Wing:
    """Q/I has a level, and the line's wing a brightness in counts that grows with the heating."""

    parameter_names = ("level", "heating")
    prior = torch.distributions.Uniform(torch.tensor([-0.5, 0.0]), torch.tensor([0.5, 1.0]))
    traits = Traits(
        {"level": Parameter("mean Q/I", "%")},
        independent_pixels=False,
        instrument=("psf_fwhm", "pixel_scale"),
        channels=("wing",),
    )

    def simulate(
        self,
        theta: Tensor,
        mu: Tensor,
        sigma: Tensor,
        generator: torch.Generator,
        *,
        psf_fwhm: float,
        pixel_scale: float,
    ) -> dict[str, Tensor]:
        def normal() -> Tensor:
            return torch.empty(mu.shape, device=mu.device).normal_(generator=generator)

        places = pixel_scale * torch.arange(mu.shape[1], device=mu.device)
        width = max(psf_fwhm, pixel_scale) / 2.355
        blur = (-0.5 * ((places[:, None] - places) / width) ** 2).clamp_min(-30).softmax(0)
        level, heating = theta.T[:, :, None]
        return {
            "q": level + 0.2 * normal() @ blur + sigma * normal(),
            "u": 0.2 * normal() @ blur + sigma * normal(),
            "wing": 40_000 + 3000 * heating + 1500 * normal() @ blur,
        }
