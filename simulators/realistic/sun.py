"""The noise-free Sun behind a real slit: facets below the pixel, weighted by their intensity."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ctr_sbi.simulators.draws import Draws, Range
from ctr_sbi.simulators.physics.hanle import Vector, scatter
from ctr_sbi.simulators.physics.optics import FWHM_PER_SIGMA
from ctr_sbi.simulators.realistic import lower_layer, side_light, tilts
from ctr_sbi.simulators.realistic.atmospheres import BASIS_CURVES, Atmospheres
from ctr_sbi.simulators.realistic.field_geometry import FieldGeometry, length
from ctr_sbi.simulators.realistic.field_laws import FieldLaw, Population
from ctr_sbi.simulators.realistic.lattice import (
    FacetLattice,
    Optics,
    into_pixels,
    lay_out,
    psf_kernel,
)
from ctr_sbi.simulators.realistic.lower_layer import LowerLayer
from ctr_sbi.simulators.realistic.multiscale import (
    STEPS_A_PIXEL,
    Structure,
    Style,
    draw_structure,
    gaussian_fields,
    tangles,
)

# A PSF is known to about this share of its width, and followed to so many standard deviations.
_PSF_SCATTER, _PSF_REACH = 0.08, 3
_SLIT_WIDTH_IN_PIXELS = (0.3, 1.5)
# The standard deviation of ln I, for facets. A fifth of the Suns have none.
_MOST_CONTRAST = 0.7
# Small enough to stay in the processor's cache.
_PIXELS_A_PASS = 5000


@dataclass(frozen=True)
class Sun:
    """S blurred slits of N pixels, for any curve.

    Attributes:
        stokes: (S, N, 2, BASIS_CURVES), Stokes Q and U for each basis curve.
        intensity: (S, N), close to 1 on average.
        field: (S, N), the intensity times B_LOS as V's inner lobes see it, in units of B_H.
        mu: (S, N).
        strength: (S, N), the mean strength of the field under each pixel, in units of B_H.
        side_stokes: (S, N, 2, 3), Q and U for each dyad of `side_light`; none without it,
            and zero on a Sun that is not three-dimensional.
        three_dimensional: (S,), whether the Sun is three-dimensional.
        outer_field: As `field`, for the outer lobes. This and the rest are None for a family whose
            fields are all patchy.
        geometry: (S,), its number in GEOMETRIES.
        inclination: (S,), of the field's ordered part, in degrees from the vertical.
    """

    stokes: Tensor
    intensity: Tensor
    field: Tensor
    mu: Tensor
    strength: Tensor
    side_stokes: Tensor
    three_dimensional: Tensor
    outer_field: Tensor | None = None
    geometry: Tensor | None = None
    inclination: Tensor | None = None


class Family(NamedTuple):
    """What all Suns of a simulator share. `log_lengths` is the range of every size."""

    atmospheres: Atmospheres
    log_lengths: Range
    field_laws: Population
    side_light: bool
    geometries: bool


class _Laws(NamedTuple):
    """What turns Gaussian fields into the facets of S Suns. A `whirling` angle has whirls."""

    a: Tensor
    mean_field: Tensor
    mu: Tensor
    projection: Tensor
    visibility: Tensor
    contrast: Tensor
    whirling_tilt: Tensor
    whirling_field: Tensor
    light_unevenness: Tensor
    light_in_the_dark: Tensor
    three_dimensional: Tensor


class _Magnetism(NamedTuple):
    """What S Suns of any geometry have beside their patchy field. `loops` is the structure of the
    lower layer, and `spots` (S, N) the share of each pixel that a plage or a spot covers."""

    geometry: FieldGeometry
    layer: LowerLayer
    loops: Structure
    spots: Tensor

    def rows(self, part: slice) -> "_Magnetism":
        return _Magnetism(
            self.geometry.rows(part), self.layer.rows(part), self.loops.rows(part), self.spots[part]
        )


def draw_sun(
    theta: Tensor,
    mu: Tensor,
    psf_fwhm: Tensor,
    pixel_scale: Tensor,
    first: Tensor,
    offset: Tensor,
    field_profile: Tensor,
    family: Family,
    generator: torch.Generator,
    stated: Tensor | None = None,
) -> Sun:
    """Simulate the facets under each slit, and blur them.

    Args:
        theta: (S, 3 or more): a, b and log_length.
        mu: (S, N).
        psf_fwhm: (S,) in arcsec.
        pixel_scale: (S,) in arcsec.
        first: (S,), the first slit of each slit's group. Those of one log_length also share
            their kind of structure and the law of their field.
        offset: (S,), arcsec from that slit on the same Sun; infinite for a place far from it.
        field_profile: (S, N), a factor on the mean field.
        family: The simulator's settings.
        generator: The source of every random number.
        stated: (S,), the number of each Sun's geometry. By default each group draws its own.
    """
    _keep_freed_memory()
    (a, b, log_length), own = theta.T[:3], torch.arange(len(theta), device=theta.device)
    group = Draws(generator, first)
    alike = Draws(generator, first.where(log_length == log_length[first], own))
    place, offset = first.where(offset.isfinite(), own), offset.nan_to_num(posinf=0)

    blur = psf_fwhm / pixel_scale / FWHM_PER_SIGMA * group.normal(_PSF_SCATTER).exp()
    optics = Optics(pixel_scale, blur.clamp_min(1e-3), group.uniform(_SLIT_WIDTH_IN_PIXELS))
    reach = math.ceil(_PSF_REACH * float(optics.blur.max()))
    mean_field = field_profile * (b / (1 - b).clamp_min(1e-6))[:, None]
    padded, mean_field = (functional.pad(x, (reach, reach), "replicate") for x in (mu, mean_field))
    # Half of the Suns are not foreshortened, and a quarter fully so.
    lattice = lay_out(padded[place], offset, optics, alike.uniform((-2, 2)).clamp(0, 1))

    corrugation = Style.draw(log_length, alike)
    # The magnetic field, and the light, each have the corrugation's structure in half of the Suns.
    styles = [corrugation] + [
        corrugation.where(alike.chance(0.5), Style.draw(alike.uniform(family.log_lengths), alike))
        for _ in range(1 + family.side_light)
    ]
    structures = [
        draw_structure(style, lattice.resolution, lattice.spacing, generator).rows(place)
        for style in styles
    ]
    # Structure finer than the lattice is new at each step of half a pixel. All numbers of a facet
    # start at one place in it, or they would not fill their law evenly.
    even_start = (structures[0].even_start + 0.618034 * (2 * offset / pixel_scale).round()) % 1
    structures = [each._replace(even_start=even_start) for each in structures]

    three_dimensional = group.chance(side_light.THREE_DIMENSIONAL * family.side_light)
    projection, field_law = (
        three_dimensional * group.uniform((-0.5, 2.2)).clamp(0, 1),
        FieldLaw.draw(family.field_laws, alike),
    )
    laws = _Laws(
        a,
        mean_field,
        padded,
        projection,
        visibility=tilts.visibility_terms(a, padded, projection),
        contrast=_MOST_CONTRAST * alike.uniform((-0.25, 1)).clamp_min(0),
        whirling_tilt=alike.chance(0.5),
        whirling_field=alike.chance(0.5),
        light_unevenness=alike.uniform((-0.5, 1.5)).clamp(0, 1),
        light_in_the_dark=alike.uniform((-0.5, 1)).clamp_min(0),
        three_dimensional=three_dimensional,
    )
    magnetism = None
    if family.geometries:
        geometry = FieldGeometry.draw(field_law, group, stated)
        low = styles[1]._replace(length=styles[1].length * alike.log_uniform(lower_layer.SIZE))
        loops = draw_structure(low, lattice.resolution, lattice.spacing, generator).rows(place)
        magnetism = _Magnetism(
            geometry,
            LowerLayer.draw(group, low.length),
            loops._replace(even_start=even_start),
            geometry.spot_share(mean_field),
        )
    size, blurred = max(1, _PIXELS_A_PASS // padded.shape[1]), []
    kernel = psf_kernel(optics.blur, reach)
    for part in (slice(start, start + size) for start in range(0, len(own), size)):
        sums = _facets(
            [each.rows(part) for each in structures],
            FacetLattice(*(x[part] for x in lattice)),
            _Laws(*(x[part] for x in laws)),
            field_law.rows(part),
            magnetism and magnetism.rows(part),
            family,
        )
        blurred.append(into_pixels(sums, kernel[part]))
    plain, stokes = torch.cat(blurred).tensor_split([3 + family.geometries], -1)
    intensity, strength, field, *outer = plain.unbind(-1)
    own_light, side = stokes.unflatten(-1, (2, -1)).tensor_split([BASIS_CURVES], -1)
    labels = [magnetism.geometry.kind, magnetism.geometry.inclination] if magnetism else []
    return Sun(own_light, intensity, field, mu, strength, side, three_dimensional, *outer, *labels)


@functools.cache
def _keep_freed_memory() -> None:
    """Page faults would take a third of the time, since glibc returns each pass's memory.

    It keeps twice as much as the largest block yet freed, up to 32 MB. This one is never touched.
    """
    torch.empty(30 << 20, dtype=torch.uint8, device="cpu")


def _facets(
    structures: list[Structure],
    lattice: FacetLattice,
    laws: _Laws,
    law: FieldLaw,
    magnetism: _Magnetism | None,
    family: Family,
) -> Tensor:
    """(S, T, C), sums over the rows: I, B, I B_LOS of each lobe, then Q and U for each light."""
    (*tilt, brightness), (*orientation, strength) = (
        gaussian_fields(each, lattice.along, lattice.across, number).unbind(1)
        for number, each in enumerate(structures[:2])
    )
    mu, mean_field, terms = (
        x.repeat_interleave(STEPS_A_PIXEL, -1)
        for x in (laws.mu[:, None], laws.mean_field[:, None], laws.visibility)
    )
    level, turn = _uniform_pair(tilt, laws.whirling_tilt)
    normal = tilts.normals(level, turn, laws.a, mu, terms, laws.projection)
    direction = law.direction(*_uniform_pair(orientation, laws.whirling_field), mu)
    brightness, strength = law.linked(brightness, strength)
    strength, intensity = law.strength(strength), _log_normal(brightness, laws.contrast)
    if magnetism:
        direction, strength, lobes = _in_geometry(
            direction, strength, intensity, mu, lattice, magnetism
        )
    else:
        lobes = [(intensity * strength * direction[2]).sum(1)]
    strength = mean_field * strength
    # With I in the place of the anisotropy, these are Q and U for an anisotropy of 1.
    own_light = scatter(normal, direction, strength, intensity)
    q, u = ([each] for each in family.atmospheres.summed_on_basis(normal[2], *own_light))
    if family.side_light:
        facets = (*normal, *direction, strength, intensity, brightness, mu)
        side_q, side_u = _from_the_side(structures[2], lattice, laws, facets)
        q.append(side_q)
        u.append(side_u)
    plain = [intensity.sum(1), strength.sum(1), *(mean_field[:, 0] * each for each in lobes)]
    return torch.cat([torch.stack(plain, -1), *q, *u], -1)


def _in_geometry(
    direction: Vector,
    strength: Tensor,
    intensity: Tensor,
    mu: Tensor,
    lattice: FacetLattice,
    magnetism: _Magnetism,
) -> tuple[Vector, Tensor, list[Tensor]]:
    """From the patchy field to the whole one, and the sums of I B_LOS in both lobes of V."""
    geometry, layer, structure, spots = magnetism
    x, y, z, chance = tangles(structure.even_start, mu.shape[-1]).unbind(1)
    field, patchy, smooth = geometry.summed(direction, strength, (x, y, z), mu)
    quiet = intensity
    if len(some := spots.any(1).nonzero()[:, 0]):
        inside = chance[some] < spots[some].repeat_interleave(STEPS_A_PIXEL, -1)[:, None]
        spot = geometry.rows(some).spot_direction(mu[some])
        for component, value in zip((*field, smooth), (*spot, spot[2]), strict=True):
            component[some] = value.where(inside, component[some])
        quiet = intensity.index_put((some,), intensity[some] * ~inside)
    loops = mu.new_zeros(len(mu), 2, mu.shape[-1])
    resolved = (geometry.patchy + geometry.ordered).clamp_max(1)
    if len(some := ((layer.strength + layer.buried) * resolved).nonzero()[:, 0]):
        fields = gaussian_fields(structure.rows(some), lattice.along[some], lattice.across[some], 2)
        seen = layer.rows(some).loops(fields).mul_(quiet[some, None]).sum(2)
        loops[some] = resolved[some, None, None] * seen
    lobes = layer.lobes(patchy.mul_(quiet).sum(1), smooth.mul_(intensity).sum(1), loops)
    strength = length(field)
    x, y, z = (component.div_(strength) for component in field)
    return (x, y, z), strength, list(lobes)


def _from_the_side(
    structure: Structure, lattice: FacetLattice, laws: _Laws, facets: tuple[Tensor, ...]
) -> Tensor:
    """(2, S, T, 3): Q and U of each dyad. Only three-dimensional Suns have any."""
    stokes = lattice.along.new_zeros(2, *lattice.along.shape, 3)
    if not len(some := laws.three_dimensional.nonzero()[:, 0]):
        return stokes
    nx, ny, nz, bx, by, bz, strength, intensity, brightness, mu = (
        each.index_select(0, some) for each in facets
    )
    fields = gaussian_fields(structure.rows(some), lattice.along[some], lattice.across[some], 2)
    random = _random_light(fields, brightness, _Laws(*(each[some] for each in laws)))
    dyads = side_light.polarizations((nx, ny, nz), mu, random, ((bx, by, bz), strength), intensity)
    for number, (q, u) in enumerate(dyads):
        stokes[0, some, :, number], stokes[1, some, :, number] = q.sum(1), u.sum(1)
    return stokes


def _random_light(fields: Tensor, brightness: Tensor, laws: _Laws) -> tuple[Vector, Tensor]:
    """An axis, and a weight of either sign. Its neighbours outshine a dark facet the most."""
    x, y, size = fields.unbind(1)
    uneven = laws.light_unevenness[:, None, None]
    weight = (1 - uneven**2).sqrt() + uneven * size
    darkness = _log_normal(brightness, -laws.contrast * laws.light_in_the_dark)
    return side_light.random_dyad(
        torch.special.ndtr(x), (y * math.sqrt(0.5)).erf()
    ), weight * darkness


def _log_normal(gaussian: Tensor, spread: Tensor) -> Tensor:
    """exp(s x - s^2 / 2), whose mean is 1."""
    return (gaussian * spread[:, None, None] - spread[:, None, None] ** 2 / 2).exp()


def _uniform_pair(pair: list[Tensor], whirling: Tensor) -> tuple[Tensor, Tensor]:
    """A level on (0, 1) and a turn on (-1, 1): from a field each, or from the vector (x, y)."""
    x, y = pair
    level, turn = torch.special.ndtr(x), (y * math.sqrt(0.5)).erf()
    x, y = x[whirling], y[whirling]
    level[whirling], turn[whirling] = (-0.5 * (x * x + y * y)).exp(), torch.atan2(y, x) / math.pi
    return level, turn
