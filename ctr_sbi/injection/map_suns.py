"""The maps of 3D Suns as a simulator of real slits: with I and V, and b of the true field.

A slit is cut from one view of one snapshot. Its field is scaled until the mean strength under it
is the one that b asks for. B_LOS follows that scale exactly, and Q and U are interpolated in b
between the maps of the two nearest scales, at the same place.
"""

import copy
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ctr_sbi.simulators import Line, Parameter, Traits
from ctr_sbi.simulators.arguments import flat_prior
from ctr_sbi.simulators.ctr import PARAMETERS
from ctr_sbi.simulators.draws import Draws
from ctr_sbi.simulators.physics.line import as_line
from ctr_sbi.simulators.protocol import Simulated
from ctr_sbi.simulators.realistic.detector import detect
from ctr_sbi.stokes_maps import blurring
from ctr_sbi.stokes_maps.cubes import read_map, read_with_truth
from ctr_sbi.stokes_maps.interpolation import GridAxis
from ctr_sbi.stokes_maps.manifest import read_manifest
from ctr_sbi.stokes_maps.stack import MapStack
from ctr_sbi.stokes_maps.stokes_map import MU_MARGIN, StokesMap
from ctr_sbi.support.cache import Arrays, cached, digest_of
from ctr_sbi.support.errors import InputError, counted
from ctr_sbi.support.findings import CAUTION, INFO, Finding
from ctr_sbi.support.progress import progress

FIELD_SCALE, OWN_ATMOSPHERE = "field_scale", "3D models of your own"
# Fewer snapshots tell nothing of how Suns differ.
_FEWEST_SNAPSHOTS, _HELD_OUT_SHARE = 3, 0.25
# The maps are blurred once for each of a series of widths. In arcsec the first, and their ratio.
_SHARPEST, _BLUR_RATIO = 0.4, 1.25


class CutSun(NamedTuple):
    """As the `Sun` of RealisticCTR, but with its own Stokes Q and U (2, S, N)."""

    stokes: Tensor
    intensity: Tensor
    field: Tensor
    outer_field: Tensor | None
    mu: Tensor
    strength: Tensor


class MapSuns:
    """theta holds b, the grid's parameters other than field_scale, and a factor on Q and U.

    Args:
        manifest: A grid with the column field_scale, whose maps have B_LOS and FIELD.
        line: That of the maps.
        psf_fwhm: The range of the instruments, in arcsec; likewise `pixel_scale`.
        amplitude_range: Of that factor, which stands for errors of the transfer.
        scatter: In ln, of what differs from Sun to Sun: the size of the structure, the contrast
            of I, the polarization and B_LOS. Without it a network learns a few Suns by heart.
    """

    def __init__(
        self,
        manifest: str | Path | None,
        line: Line | str | None = None,
        psf_fwhm: Sequence[float] = (0, 4),
        pixel_scale: Sequence[float] = (0.3, 2),
        amplitude_range: Sequence[float] = (0.8, 1.2),
        scatter: float = 0.35,
    ) -> None:
        if manifest is None:
            raise InputError("Name the maps' manifest with manifest=PATH.")
        if not 0 <= scatter <= 1:
            raise InputError(f"simulator.scatter must lie between 0 and 1, not {scatter}.")
        self.scatter = scatter
        self.grid = grid = read_manifest(Path(manifest).expanduser())
        if FIELD_SCALE not in grid.parameters or grid.parameters[FIELD_SCALE][0] < 0:
            raise InputError(
                f"{manifest} needs a column {FIELD_SCALE} with several values, none of them "
                "negative. `ctr-sbi synthesize --field-scale 0,0.4,1,2.5,7` writes it."
            )
        self.line, self.mu = as_line(line), GridAxis(grid.mu)
        self.scales = torch.tensor(grid.parameters[FIELD_SCALE])
        self.others = {k: GridAxis(x) for k, x in grid.parameters.items() if k != FIELD_SCALE}
        self.parameter_names = ("b", *self.others, "amplitude")
        ranges = (grid.parameters[name] for name in self.others)
        self.prior = flat_prior((0, 1), *((x[0], x[-1]) for x in ranges), amplitude_range)
        reach = blurring.with_pixels(psf_fwhm[1], pixel_scale[1]) / _SHARPEST
        self._blurs = 1 + max(round(math.log(reach, _BLUR_RATIO)), 0)
        sizes = [len(grid.mu), *map(len, grid.parameters.values()), grid.views]
        numbers = torch.arange(len(grid.files) * self._blurs).view(*sizes, self._blurs)
        # (blurs, each other parameter, views, scales, mu).
        numbers = numbers.movedim([0, 1 + list(grid.parameters).index(FIELD_SCALE)], [-1, -2])
        self._numbers = numbers.movedim(-3, 0)
        with blurring.naming(grid.files[0]):
            planes = read_map(grid.files[0], self.line).planes
        self.lobes = ("b_los", *["b_los_outer"] * ("b_los_outer" in planes))
        self._check(grid.files[0])
        self.snapshots = names = list(dict.fromkeys(grid.snapshots))
        self.kept_back = names[len(names) - math.ceil(_HELD_OUT_SHARE * len(names)) :]
        self.used = names[: -len(self.kept_back)] or names

    @property
    def traits(self) -> Traits:
        instrument = ("psf_fwhm", "pixel_scale", "group", "raster_step", "field_profile")
        low, high = self.grid.mu[0], self.grid.mu[-1]
        return Traits(
            {
                "b": PARAMETERS["b"],
                "amplitude": Parameter("factor on the anisotropy", nuisance=True),
            },
            (replace(self.line, atmosphere=OWN_ATMOSPHERE),),
            independent_pixels=False,
            instrument=(*instrument, *(f"{name}_sigma" for name in self.lobes)),
            mu=(max(round(low - MU_MARGIN, 6), 0), min(round(high + MU_MARGIN, 6), 1)),
            cautions=self._cautions,
            symmetric_in_u=True,
            revision=1,
            channels=("intensity", *self.lobes),
            observed_parameters=("amplitude",),
        )

    def held_out(self) -> Self:
        """The snapshots that training never sees, as they are. A single one serves for both."""
        other = copy.copy(self)
        other.stack, other.used, other.scatter = self.stack, self.kept_back, 0.0
        return other

    def learnt_from(self) -> set[Path]:
        files, views = self.grid.files, self.grid.snapshots
        return {x.resolve() for n, x in enumerate(files) if views[n % len(views)] in self.used}

    @functools.cached_property
    def stack(self) -> MapStack:
        def build() -> Arrays:
            return {k: x.numpy() for k, x in MapStack.of(self._seen_maps())._asdict().items()}

        content = [digest_of(file) for file in self.grid.files]
        key = (blurring.REVISION, content, self._blurs, self.line.name, self.line.wavelength)
        return MapStack(**{k: torch.from_numpy(x) for k, x in cached("suns", key, build).items()})

    def _seen_maps(self) -> Iterator[blurring.SeenMap]:
        for file in progress(self.grid.files, "Reading the maps", len(self.grid.files)):
            sun, channels = self._check(file), ("field", "intensity", *self.lobes)
            with blurring.naming(file):
                for blur in range(self._blurs):
                    yield blurring.seen_through(sun, _SHARPEST * _BLUR_RATIO**blur, channels)

    def _check(self, file: Path) -> StokesMap:
        with blurring.naming(file):
            sun = read_with_truth(file, self.line)
            if lacking := [name.upper() for name in self.lobes if name not in sun.planes]:
                raise InputError(
                    f"It has no extension {lacking[0]}. Add it in gauss, or train on Q and U alone "
                    "with +experiment=model_grid."
                )
        return sun

    def _cautions(self, summary: Mapping[str, Any]) -> list[str]:
        learnt = counted(len(self.used), "snapshot")
        if len(self.snapshots) < _FEWEST_SNAPSHOTS:
            text = (
                f"The result is conditional on that model: its network learnt from {learnt}, and "
                "its intervals are too narrow for any other Sun. That takes three or more."
            )
            findings = [Finding("conditional-on-model", CAUTION, text)]
        else:
            text = f"Its network learnt from {learnt}. It holds only for Suns that are like those."
            findings = [Finding("own-maps", INFO, text)]
        means = self.stack.means[self._numbers[0], 2].movedim(-2, 0).flatten(1).median(1).values
        weakest, strongest = means[0].item(), means[-1].item()
        field = summary["field_gauss"]
        if field["interval_68"][0] < weakest - 1e-3 or field["interval_68"][0] > strongest:
            text = (
                f"The field may lie beyond the maps', which run from {weakest:.3g} to "
                f"{strongest:.3g} G. The Hanle effect was taken to stay the same there. Train on "
                "further values of --field-scale, from 0 on."
            )
            findings.append(Finding("beyond-the-maps", CAUTION, text))
        return [*findings]

    def simulate(
        self,
        theta: Tensor,
        mu: Tensor,
        sigma: Tensor,
        generator: torch.Generator | None = None,
        *,
        psf_fwhm: float,
        pixel_scale: float,
        group: int = 1,
        raster_step: float | None = None,
        field_profile: Tensor | None = None,
        b_los_sigma: Tensor | None = None,
        b_los_outer_sigma: Tensor | None = None,
    ) -> Simulated:
        """As that of RealisticCTR, for mu and sigma (S, N)."""
        generator = generator or _own_stream(None, theta.device)
        own, ones = torch.arange(len(theta), device=theta.device), torch.ones_like(theta[:, 0])
        first = own // group * group
        offset = None if raster_step is None else raster_step * (own - first) * ones
        pointing = (mu, psf_fwhm * ones, pixel_scale * ones, first, generator)
        sun = self.sun(theta, *pointing, offset=offset, field_profile=field_profile)
        noise = {"b_los_sigma": b_los_sigma, "b_los_outer_sigma": b_los_outer_sigma}
        found = self.observe(sun, theta, sigma, 0 * first, first, generator, **noise)
        return found if b_los_sigma is not None else (found["q"], found["u"])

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
    ) -> CutSun:
        offset = torch.full_like(psf_fwhm, math.inf) if offset is None else offset
        profile = torch.ones_like(mu) if field_profile is None else field_profile
        # The maps stay on the CPU, which gets a random stream of its own.
        given = (x.float().cpu() for x in (theta, mu, psf_fwhm, pixel_scale, offset, profile))
        values = self._values(Draws(_own_stream(generator, mu.device, "cpu"), first.cpu()), *given)
        q, u, strength, light, *lobes = values.to(mu.device).unbind(-1)
        inner, *outer = (light * x / self.line.critical_field for x in lobes)
        stokes, strength = light * torch.stack([q, u]), strength / self.line.critical_field
        return CutSun(stokes, light, inner, next(iter(outer), None), mu, strength)

    def _values(self, group: Draws, *arguments: Tensor) -> Tensor:
        """(S, N, C), as the stack has them."""
        theta, mu, psf_fwhm, pixel_scale, offset, profile = arguments
        zoom = group.normal(self.scatter).exp()
        psf_fwhm, pixel_scale, offset = zoom * psf_fwhm, zoom * pixel_scale, zoom * offset
        numbers = self._maps_of(theta, psf_fwhm, pixel_scale, group)
        first, aside = group.leader, offset.nan_to_num(posinf=0)
        line = Draws(group.generator, first.where(offset.isfinite(), torch.arange(len(first))))
        cut = self.stack.cut(numbers[:, -1], self.mu.place(mu).float(), pixel_scale, aside, line)
        values = self.stack.along(cut, numbers[:, None, -1])
        # In gauss for a scale of 1: the mean field under all slits of the group.
        together = (first[:, None] == first).float()
        mean = together @ values[..., 2].mean(1) / together.sum(1) / self.scales[-1]
        mean, b = mean.clamp_min(1e-6)[:, None], theta[:, :1]
        field = profile * self.line.critical_field * b / (1 - b).clamp_min(1e-3)
        wanted, nodes = (x / (x + self.line.critical_field) for x in (field, mean * self.scales))
        upper = torch.searchsorted(nodes, wanted.contiguous()).clamp(1, len(self.scales) - 1)
        low, high = nodes.gather(1, upper - 1), nodes.gather(1, upper)
        share = ((wanted - low) / (high - low)).clamp(0, 1)[..., None]
        rows = torch.arange(len(first))[:, None]
        below, above = (self.stack.along(cut, numbers[rows, x]) for x in (upper - 1, upper))
        values[..., :2] = below[..., :2].lerp(above[..., :2], share)
        factor = (field / mean / self.scales[-1])[..., None]
        values[..., 2:3] *= factor
        values[..., 4:] *= factor
        return self._varied(values, group)

    def _varied(self, values: Tensor, group: Draws) -> Tensor:
        q, u, contrast, size, inner, outer = (group.normal(self.scatter)[:, None] for _ in range(6))
        polarization = values[..., :2].square().mean((1, 2)).sqrt()[:, None]
        values[..., :2] += (polarization * torch.cat([q, u], 1))[:, None]
        values[..., :2] *= size.exp()[..., None]
        values[..., 3] = values[..., 3].clamp_min(1e-3) ** contrast.exp()
        values[..., 4:] *= inner.exp()[..., None]
        values[..., 5:] *= outer.exp()[..., None]
        return values

    def _maps_of(
        self, theta: Tensor, psf_fwhm: Tensor, pixel_scale: Tensor, group: Draws
    ) -> Tensor:
        """(S, scales, mu). A parameter between two nodes takes one of them, by its nearness."""
        views = torch.tensor([n for n, x in enumerate(self.grid.snapshots) if x in self.used])
        width = blurring.with_pixels(psf_fwhm, pixel_scale)
        blur = ((width / _SHARPEST).log() / math.log(_BLUR_RATIO)).round()
        nodes = [
            (axis.place(x) + group.uniform((1e-4, 1 - 1e-4))).long()
            for axis, x in zip(self.others.values(), theta.T[1:-1], strict=True)
        ]
        view = views[group.uniform((0, len(views) - 1e-3)).long()]
        return self._numbers[blur.long().clamp(0, self._blurs - 1), *nodes, view]

    def observe(
        self,
        sun: CutSun,
        theta: Tensor,
        sigma: Tensor,
        line: Tensor,
        first: Tensor,
        generator: torch.Generator,
        *,
        b_los_sigma: Tensor | None = None,
        b_los_outer_sigma: Tensor | None = None,
    ) -> dict[str, Tensor]:
        gauss = torch.full_like(theta[:, 0], self.line.critical_field)
        stokes = sun.stokes * theta[:, -1:]
        return detect(sun, stokes, gauss, sigma, b_los_sigma, first, generator, b_los_outer_sigma)


def _own_stream(
    generator: torch.Generator | None, device: torch.device, on: str | None = None
) -> torch.Generator:
    seed = torch.randint(2**62, (), generator=generator, device=device)
    return torch.Generator(on or device).manual_seed(int(seed))
