"""The CTR model with spatial structure, seen through an instrument.

The Sun is a lattice with one facet for each pixel-sized square, along the slit and to both sides
of it. Textures make neighbouring facets alike while each keeps the CTR distribution. The
polarization is blurred by a Gaussian, read at the pixels, offset, and given noise. The intensity
is uniform in this model, so blurring q and u is the same as blurring Q and U.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ctr_sbi.simulators.arguments import add_noise, flat_prior, prepare
from ctr_sbi.simulators.ctr import PARAMETERS
from ctr_sbi.simulators.physics.facets import facet_polarization, visible_normals
from ctr_sbi.simulators.physics.limb_curve import Curve
from ctr_sbi.simulators.physics.line import Line, as_line
from ctr_sbi.simulators.physics.optics import (
    DEFAULT_PIXEL_SCALE,
    DEFAULT_PSF_FWHM,
    FWHM_PER_SIGMA,
    check_instrument,
    in_arcsec,
)
from ctr_sbi.simulators.protocol import Parameter, Traits
from ctr_sbi.simulators.structured.textures import TEXTURES
from ctr_sbi.support import advice
from ctr_sbi.support.environment import as_tensor

# In standard deviations; less than 2 % of the light lies beyond.
_PSF_REACH = 2.5
_LATTICE_POINTS_A_PASS = 1 << 16


def _assumes_resolved_structure(summary: object) -> list[str]:
    return [
        "This model assumes resolved structure and one known atmosphere. Structure below the "
        f"pixel would show here as a field that is not there. {advice.USE_REAL_SLIT}"
    ]


_PARAMETERS = PARAMETERS | {
    "log_length": Parameter(
        "correlation length", unit="log10 arcsec", derived={"length_arcsec": in_arcsec}
    ),
    "amplitude": Parameter("factor on the anisotropy", nuisance=True),
    "q_offset": Parameter("zero level of Q/I", "%", nuisance=True),
    "u_offset": Parameter("zero level of U/I", "%", nuisance=True),
}


class StructuredCTR:
    """Noisy slits with correlated facets, blur, an uncertain amplitude and zero-level offsets.

    theta holds a, b, log_length (log10 of the correlation length in arcsec; -inf for none),
    amplitude (a factor on the anisotropy), and q_offset and u_offset in percent.

    Args:
        line: A `Line` or the name of one; Lyman-alpha in FAL-C by default.
        curve: The centre-to-limb curve of one facet, in place of the line's.
        textures: Each slit takes one at random: smooth, rough, patches or voronoi.
        a_range: This and the other ranges are the flat prior for training.

    >>> theta = torch.tensor([[5, 0.48, 1, 1, 0, 0]])
    >>> q, u = StructuredCTR().simulate(theta, torch.linspace(0.1, 0.8, 335), 0.05, psf_fwhm=3)
    >>> tuple(q.shape)
    (1, 335)
    """

    parameter_names = ("a", "b", "log_length", "amplitude", "q_offset", "u_offset")

    def __init__(
        self,
        *,
        line: Line | str | None = None,
        curve: Curve | None = None,
        textures: Sequence[str] = ("smooth", "rough", "patches"),
        a_range: Sequence[float] = (-10.0, 20.0),
        b_range: Sequence[float] = (0.0, 1.0),
        log_length_range: Sequence[float] = (-0.5, 1.5),
        amplitude_range: Sequence[float] = (0.7, 1.3),
        offset_range: Sequence[float] = (-0.03, 0.03),
    ) -> None:
        if not textures or any(name not in TEXTURES for name in textures):
            raise ValueError(f"textures must be a list from {list(TEXTURES)}, not {textures!r}.")
        self.line = as_line(line).with_curve(curve)
        self.curve = self.line.curve
        self.textures = tuple(textures)
        self.prior = flat_prior(
            a_range, b_range, log_length_range, amplitude_range, offset_range, offset_range
        )
        self._largest = amplitude_range[1], 1.5 * max(map(abs, offset_range))

    @property
    def traits(self) -> Traits:
        return Traits(
            _PARAMETERS,
            [self.line.with_curve(self.curve)],
            independent_pixels=False,
            instrument=("psf_fwhm", "pixel_scale"),
            largest_polarization=self.curve.largest_polarization * self._largest[0]
            + self._largest[1],
            cautions=_assumes_resolved_structure,
            curve=self.curve,
            revision=1,
        )

    def simulate(
        self,
        theta: Tensor,
        mu: Tensor,
        sigma: Tensor | float,
        generator: torch.Generator | None = None,
        *,
        psf_fwhm: float = DEFAULT_PSF_FWHM,
        pixel_scale: float = DEFAULT_PIXEL_SCALE,
    ) -> tuple[Tensor, Tensor]:
        """q and u in percent, each (S, N), for N evenly spaced pixels in order along the slit.

        Args:
            theta: (S, 6).
            mu: (N,) or (S, N).
            sigma: Noise in percent: a number, or shaped like mu.
            generator: The source of every random number; torch's global one by default.
            psf_fwhm: Width of the point-spread function in arcsec; 0 for no blur.
            pixel_scale: Arcsec a pixel.
        """
        check_instrument(psf_fwhm, pixel_scale)
        given = as_tensor(theta)
        theta, mu, sigma = prepare(given, mu, sigma, self.parameter_names)
        if (theta[:, 2] > 4).any() or not theta[:, 3:].isfinite().all():
            raise ValueError("log_length must be at most 4, and the amplitude and offsets finite.")
        kernel = _psf_kernel(psf_fwhm / pixel_scale).to(theta)
        choice = torch.randint(
            len(self.textures), (len(theta),), generator=generator, device=theta.device
        )
        signal = theta.new_empty(2, *mu.shape)
        slits_a_pass = max(1, _LATTICE_POINTS_A_PASS // (max(mu.shape[1], 1) * len(kernel)))
        for index, texture in enumerate(self.textures):
            for part in (choice == index).nonzero()[:, 0].split(slits_a_pass):
                if len(part):
                    signal[:, part] = self._blurred(
                        theta[part], mu[part], texture, kernel, pixel_scale, generator
                    )
        signal = signal * theta[:, 3:4] + theta[:, 4:].T[:, :, None]
        return add_noise(signal, sigma, generator, given)

    def _blurred(
        self,
        theta: Tensor,
        mu: Tensor,
        texture: str,
        kernel: Tensor,
        pixel_scale: float,
        generator: torch.Generator | None,
    ) -> Tensor:
        reach = len(kernel) // 2
        mu = torch.nn.functional.pad(mu, (reach, reach), mode="replicate")
        length = 10 ** theta[:, 2] / pixel_scale
        uniform = TEXTURES[texture](length, mu.shape[1], len(kernel), generator)
        a, b = theta[:, 0, None, None], theta[:, 1, None, None]
        normal = visible_normals(uniform[0], uniform[1], a, mu[..., None])
        lattice = torch.stack(facet_polarization(normal, uniform[2:], b, self.curve))
        return (lattice @ kernel).unfold(-1, len(kernel), 1) @ kernel


def _psf_kernel(fwhm_in_pixels: float) -> Tensor:
    width = max(fwhm_in_pixels / FWHM_PER_SIGMA, 1e-6)
    reach = round(_PSF_REACH * width + 0.25)
    return (-0.5 * (torch.arange(-reach, reach + 1, dtype=torch.float64) / width) ** 2).softmax(0)
