"""The CTR model on a Sun that is structured below the pixel, in an uncertain atmosphere.

Unresolved corrugation, stray light, a weaker anisotropy and the Hanle effect all lower the
polarization. An estimator can be honest about the field only if its simulator has all four.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctr_sbi.simulators.arguments import flat_prior, prepare
from ctr_sbi.simulators.ctr import PARAMETERS
from ctr_sbi.simulators.draws import Draws, shared
from ctr_sbi.simulators.physics.limb_curve import Curve
from ctr_sbi.simulators.physics.line import ANY_ATMOSPHERE, LINES, Line, as_line
from ctr_sbi.simulators.physics.optics import (
    DEFAULT_PIXEL_SCALE,
    DEFAULT_PSF_FWHM,
    TYPICAL_REGION,
    check_instrument,
    in_arcsec,
    resolution_area,
)
from ctr_sbi.simulators.protocol import GEOMETRIES, Parameter, Simulated, Traits
from ctr_sbi.simulators.realistic.atmospheres import Atmospheres
from ctr_sbi.simulators.realistic.detector import detect
from ctr_sbi.simulators.realistic.field_laws import POPULATIONS
from ctr_sbi.simulators.realistic.multiscale import unresolved_share
from ctr_sbi.simulators.realistic.side_light import SideLight, largest
from ctr_sbi.simulators.realistic.sun import Family, Sun, draw_sun
from ctr_sbi.support.environment import as_tensor
from ctr_sbi.support.findings import INFO, Finding

# How often the slits of a group have the same structure.
_SAME_STRUCTURE = 0.75
# Above this unresolved share, the fluctuations along a slit no longer show single facets.
_MOSTLY_UNRESOLVED = 0.8


def _unresolved_share(log_length: float, slit: Any) -> float:
    if len(slit) == 1:
        return unresolved_share(10**log_length, resolution_area(0.0, TYPICAL_REGION))
    psf_fwhm = DEFAULT_PSF_FWHM if slit.psf_fwhm is None else slit.psf_fwhm
    area = resolution_area(psf_fwhm, _pixel_scale(slit.position.numpy().tobytes()))
    return unresolved_share(10**log_length, area)


@functools.lru_cache(1)
def _pixel_scale(positions: bytes) -> float:
    steps = np.diff(np.sort(np.frombuffer(positions)))
    return float(np.sort(steps)[(len(steps) - 1) // 2])


def _what_limits_it(summary: Mapping[str, Any]) -> list[str]:
    low, high = summary["unresolved_share"]["interval_68"]
    if summary["unresolved_share"]["median"] < _MOSTLY_UNRESOLVED:
        return []
    return [
        Finding(
            "unresolved",
            INFO,
            f"Most of the corrugation is unresolved ({low:.0%} to {high:.0%} of its variance). "
            "That cancels polarization as a field does, so the result rests on the mean Q/I and "
            "is limited by the uncertain atmosphere. Sharper images would help more than longer "
            "exposures.",
        )
    ]


_PARAMETERS = PARAMETERS | {
    "log_length": Parameter(
        "size of the corrugation",
        unit="log10 arcsec",
        nuisance=True,
        open_ended=True,
        derived={"length_arcsec": in_arcsec, "unresolved_share": _unresolved_share},
        shared=_SAME_STRUCTURE,
    ),
    "amplitude": Parameter("factor on the anisotropy", nuisance=True),
}


def _checked_profile(profile: Tensor, mu: Tensor) -> Tensor:
    profile = as_tensor(profile).to(mu)
    if (
        profile.shape not in (mu.shape, mu.shape[1:])
        or not (profile.isfinite() & (profile >= 0)).all()
    ):
        raise ValueError("field_profile must be shaped like mu, finite and not negative.")
    return profile.expand_as(mu)


def _geometry_numbers(geometry: str | Sequence[str], like: Tensor) -> Tensor:
    names = [geometry] * len(like) if isinstance(geometry, str) else list(geometry)
    if len(names) != len(like) or not set(names) <= set(GEOMETRIES):
        raise ValueError(
            f"geometry must be any, one of {', '.join(GEOMETRIES)}, or one of those for each slit."
        )
    return like.new_tensor([GEOMETRIES.index(name) for name in names])


class RealisticCTR:
    """Noisy slits through a Sun with structure on every scale, in any shipped line.

    theta holds a, b, log_length (log10 of the size of the corrugation in arcsec) and amplitude
    (a factor on the anisotropy). Each slit draws the rest by itself: the kind of structure, the
    geometry, the law and the scale of the field, a lower layer that only V sees, foreshortening,
    intensity contrast, the atmosphere, light from the side, stray light, offsets, and small errors
    of the noise, of the PSF and of the scale of B_LOS. The surface's tilts keep the law of `CTR`,
    and b gives the mean strength of the field over the area, where the core forms.

    Args:
        line: One line, to model only that. By default all three shipped ones.
        curve: A centre-to-limb curve to vary about, in place of the line's five.
        a_range: This and the other ranges are the flat prior for training.
        side_light: Most Suns are three-dimensional: their facets are lit by their neighbours, and
            count by their projected area. Without it all are lit and seen as the paper's are.
        field_laws: "narrow" has fewer vertical and intermittent fields than "wide".
        geometries: Fields may be ordered or tangled as well as patchy, and V sees a lower layer
            too. Some of these Suns also have brighter light from the side. By default they are
            drawn, unless one of the last two asks for simpler Suns.

    >>> theta, mu = torch.tensor([[5, 0.48, 0, 1]]), torch.linspace(0.1, 0.8, 100)
    >>> q, u = RealisticCTR().simulate(theta, mu, 0.05, psf_fwhm=1.2, line="mg-ii-k")
    >>> tuple(q.shape)
    (1, 100)
    """

    parameter_names = ("a", "b", "log_length", "amplitude")

    def __init__(
        self,
        *,
        line: Line | str | None = None,
        curve: Curve | None = None,
        a_range: Sequence[float] = (-10.0, 20.0),
        b_range: Sequence[float] = (0.0, 1.0),
        log_length_range: Sequence[float] = (-0.8, 1.7),
        amplitude_range: Sequence[float] = (0.65, 1.25),
        side_light: bool = True,
        field_laws: str = "wide",
        geometries: bool | None = None,
    ) -> None:
        geometries = side_light and field_laws == "wide" if geometries is None else geometries
        if field_laws not in POPULATIONS or {type(side_light), type(geometries)} != {bool}:
            raise ValueError(
                "field_laws must be wide or narrow, and side_light and geometries true or false."
            )
        chosen = LINES if line is None and curve is None else [as_line(line).with_curve(curve)]
        self.lines = tuple(map(as_line, chosen))
        self._any_atmosphere = tuple(
            replace(each, atmosphere=ANY_ATMOSPHERE) for each in self.lines
        )
        self.prior = flat_prior(a_range, b_range, log_length_range, amplitude_range)
        self.atmospheres = Atmospheres(self.lines)
        self._critical_fields = torch.tensor([each.critical_field for each in self.lines])
        log_lengths = (float(log_length_range[0]), float(log_length_range[1]))
        laws = POPULATIONS[field_laws]
        self._family = Family(self.atmospheres, log_lengths, laws, side_light, geometries)
        self.side_light = side_light
        self._revision = 5 if geometries else 3 if side_light or field_laws == "wide" else 2
        from_the_side = side_light * largest(geometries) * self.atmospheres.sizes / math.sqrt(8)
        bounds = (
            amplitude_range[1] * (self.atmospheres.largest_polarization + from_the_side)
        ).tolist()
        self._largest = dict(zip((each.name for each in self.lines), bounds, strict=True))

    @property
    def traits(self) -> Traits:
        instrument = ["psf_fwhm", "pixel_scale", "line", "group", "raster_step", "b_los_sigma"]
        instrument += ["field_profile"] * (self._revision > 2)
        instrument += ["b_los_outer_sigma", "geometry"] * self._family.geometries
        return Traits(
            _PARAMETERS,
            self._any_atmosphere,
            independent_pixels=False,
            instrument=tuple(instrument),
            symmetric_in_u=True,
            largest_polarization=self._largest,
            cautions=_what_limits_it,
            revision=self._revision,
            channels=("intensity", "b_los", *["b_los_outer"] * self._family.geometries),
            observed_parameters=("amplitude",),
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
        line: Line | str | None = None,
        group: int = 1,
        raster_step: float | None = None,
        b_los_sigma: Tensor | float | None = None,
        field_profile: Tensor | None = None,
        b_los_outer_sigma: Tensor | float | None = None,
        geometry: str | Sequence[str] = "any",
    ) -> Any:
        """q and u in percent, each (S, N), for N evenly spaced pixels in order along the slit.

        Args:
            theta: (S, 4).
            mu: (N,) or (S, N).
            sigma: Noise in percent: a number, or shaped like mu.
            generator: The source of every random number; torch's global one by default.
            psf_fwhm: Width of the point-spread function in arcsec; 0 for no blur.
            pixel_scale: Arcsec a pixel.
            line: One of its lines; the first by default.
            group: Runs of so many slits share their atmosphere, as those of one campaign do.
            raster_step: Arcsec between the slits of such a run on one Sun; 0 for repeated
                exposures of one place. By default they lie far apart.
            b_los_sigma: The noise of the longitudinal field in gauss, shaped like sigma.
            field_profile: A factor on the mean field in each pixel, shaped like mu.
            b_los_outer_sigma: As b_los_sigma, for the outer lobes of V.
            geometry: Of the field: patchy, ordered or tangled, or one of those for each slit.
                With "any" each Sun draws its own.

        Returns:
            The pair (q, u). With b_los_sigma, a dict of q, u, intensity and b_los in gauss; with
            b_los_outer_sigma too, it also has b_los_outer.

        Raises:
            ValueError: For a shape that does not fit, or a value outside its range.
        """
        check_instrument(psf_fwhm, pixel_scale)
        checked = prepare(as_tensor(theta), mu, sigma, self.parameter_names)
        given, (theta, mu, sigma) = checked[0], (each.float() for each in checked)
        if not (theta[:, 2].abs() <= 4).all() or not theta[:, 3].isfinite().all():
            raise ValueError("log_length must lie in [-4, 4], and the amplitude be finite.")
        names = [each.name for each in self.lines]
        name = names[0] if line is None else getattr(line, "name", line)
        if name not in names:
            raise ValueError(f"This simulator models {', '.join(names)}, not {name}.")
        if generator is None:
            generator = torch.Generator(theta.device).manual_seed(int(torch.randint(2**62, ())))
        first = torch.arange(len(theta), device=theta.device) // group * group
        ones, number = torch.ones_like(theta[:, 0]), torch.full_like(first, names.index(name))
        raster, noise = {}, {}
        if raster_step is not None:
            if not 0 <= raster_step < math.inf:
                raise ValueError("raster_step must be a number of arcsec, 0 or more.")
            raster["offset"] = raster_step * (torch.arange(len(theta)).to(ones) - first)
        if b_los_sigma is not None:
            noise["b_los_sigma"] = prepare(theta, mu, b_los_sigma, self.parameter_names)[2]
        if b_los_outer_sigma is not None:
            if b_los_sigma is None or not self._family.geometries:
                raise ValueError("b_los_outer_sigma needs b_los_sigma, and geometries=True.")
            outer = prepare(theta, mu, b_los_outer_sigma, self.parameter_names)[2]
            noise["b_los_outer_sigma"] = outer
        if geometry != "any":
            if not self._family.geometries:
                raise ValueError("A geometry can be stated only with geometries=True.")
            raster["geometry"] = _geometry_numbers(geometry, first)[first]
        if field_profile is not None:
            raster["field_profile"] = _checked_profile(field_profile, mu)
        sun = self.sun(theta, mu, psf_fwhm * ones, pixel_scale * ones, first, generator, **raster)
        found = self.observe(sun, theta, sigma, number, first, generator, **noise)
        if isinstance(found, Mapping):
            return {name: values.to(given) for name, values in found.items()}
        return found[0].to(given), found[1].to(given)

    def share_parameters(self, theta: Tensor, first: Tensor, generator: torch.Generator) -> Tensor:
        """theta (S, 4) for groups of slits: only log_length may differ within a group."""
        common = theta[first]
        common[:, 2] = shared(theta[:, 2], first, _SAME_STRUCTURE, generator)
        return common

    def sun(
        self,
        theta: Tensor,
        mu: Tensor,
        psf_fwhm: Tensor,
        pixel_scale: Tensor,
        first: Tensor,
        generator: torch.Generator,
        *,
        offset: Tensor | None = None,
        field_profile: Tensor | None = None,
        geometry: Tensor | None = None,
    ) -> Sun:
        """The costly half of `simulate`, which depends on neither the line nor the amplitude.

        psf_fwhm and pixel_scale are (S,), and `first` is the first slit of each slit's group.
        `offset` (S,) is the distance from that slit in arcsec, and infinite by default.
        `geometry` (S,) numbers each slit's in GEOMETRIES.
        """
        offset = torch.full_like(psf_fwhm, math.inf) if offset is None else offset
        profile = torch.ones_like(mu) if field_profile is None else field_profile
        pointing = (mu, psf_fwhm, pixel_scale, first, offset)
        return draw_sun(theta, *pointing, profile, self._family, generator, geometry)

    def observe(
        self,
        sun: Sun,
        theta: Tensor,
        sigma: Tensor,
        line: Tensor,
        first: Tensor,
        generator: torch.Generator,
        *,
        b_los_sigma: Tensor | None = None,
        b_los_outer_sigma: Tensor | None = None,
    ) -> Simulated:
        """The cheap half: an atmosphere and a light for each group, stray light, offsets and noise.

        `line` is (S,), the number of each slit's line.
        """
        curve, stokes = self.atmospheres.draw(line, generator)[first], 0 * sun.stokes[..., 0]
        if self.side_light:
            group, bright = Draws(generator, first), self._family.geometries
            sizes = SideLight.draw(theta[:, 0], sun.three_dimensional, group, bright=bright)
            light = torch.stack(sizes, 1) * self.atmospheres.sizes.to(curve)[line, None]
            curve = curve + light[:, 3:] * self.atmospheres.constant.to(curve)
            stokes = torch.einsum("snpk,sk->snp", sun.side_stokes, light[:, :3])
        stokes = theta[:, 3:4] * (stokes + torch.einsum("snpk,sk->snp", sun.stokes, curve)).movedim(
            -1, 0
        )
        critical_field = self._critical_fields.to(curve)[line]
        found = detect(
            sun, stokes, critical_field, sigma, b_los_sigma, first, generator, b_los_outer_sigma
        )
        return (found["q"], found["u"]) if b_los_sigma is None else found
