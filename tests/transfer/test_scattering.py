"""The 3D solver against its plain twin, known solutions and its own symmetries."""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.special import voigt_profile

from benchmarks import known_transfer as known
from benchmarks.transfer import hanlert_errors
from ctr_sbi.simulators import hanle_polarization
from ctr_sbi.synthesis.observing import Spectrograph
from ctr_sbi.transfer import compiled, solver
from ctr_sbi.transfer.atom import atom_of_levels, line_opacity
from ctr_sbi.transfer.box import DAMPING, OPACITY, WIDTH
from ctr_sbi.transfer.emergent import emergent
from ctr_sbi.transfer.plain_sweep import plain_sweep
from ctr_sbi.transfer.radiation_tensor import SELF_COUPLING, Direction, hanle
from ctr_sbi.transfer.rays import directions, frequencies, path_of
from ctr_sbi.transfer.scattering import Scattering, seen_along
from ctr_sbi.transfer.snapshot import subdivided
from ctr_sbi.transfer.sweep import sweep
from helpers import approx
from snapshots import ATOM, LINE, box, field_of, flat_sun, small_sun, with_arrays

FALC, SNAPSHOTS = os.environ.get("CTR_SBI_FALC"), os.environ.get("CTR_SBI_SNAPSHOTS")


def observed(sun, mu=0.4, azimuth=30):
    """I, Q/I and U/I in percent, both B_LOS and the true field."""
    own, field = box(sun), field_of(sun)
    source, view = known.solved(own, field, tolerance=1e-4), Direction(mu, math.radians(azimuth))
    seen, _ = Spectrograph(own, LINE).observe(source, field, view, known.POOL)
    i, q, u = seen.stokes
    return np.stack([i / i.mean(), 100 * q / i, 100 * u / i, *seen.planes.values()])


@pytest.fixture(scope="module")
def usual():
    return observed(small_sun())


@pytest.mark.parametrize("direction", [(0.07, 0.4), (-0.33, 2.0), (0.9, 4.0), (-0.07, 5.5)])
def test_the_fast_sweep_is_its_plain_twin(direction):
    own, ray = box(replace(small_sun(4, 8), spacing=(300, 200))), Direction(*direction)
    source = np.random.default_rng(0).normal(0, 0.1, (*own.shape, 6)) + np.eye(6)[0]
    seen = seen_along(own, (source * own.thermal[..., None]).astype("f4"), ray)
    band = [x[0] for x in frequencies(own)]
    fast, plain = (np.zeros(own.medium.shape, kind) for kind in ("f4", "f8"))
    for formal, sums in ((sweep, fast), (plain_sweep, plain)):
        formal(own.medium, seen, path_of(own, ray), own.thermal[0] * (ray.mu > 0), *band, sums)
    # Layer by layer, since the excess spans many orders of magnitude.
    assert (np.abs(fast - plain).max((1, 2)) < 1e-3 * np.abs(plain).max((1, 2))).all()


def test_the_profile_and_the_exponential_are_the_true_ones():
    x = np.r_[0:6:0.25, 10, 300].astype("f4")
    profile = [compiled.voigt(np.float32(2e-3), each) for each in x]
    assert profile == approx(voigt_profile(x, math.sqrt(0.5), 2e-3), rel=0.03)
    assert [compiled.transmission(each) for each in x[:-1]] == approx(np.exp(-x[:-1]), rel=2e-6)


def test_the_frequencies_and_the_rays_integrate_what_they_must():
    shifts, weights = (x.ravel() for x in frequencies(box(small_sun())))
    assert weights @ voigt_profile(shifts - 4, 4, 0.01) == approx(1, abs=1e-3)
    coupling = sum(w * x.geometry.T @ x.geometry for x, w in directions(4, 8))
    assert coupling == approx(np.diag([1] + [SELF_COUPLING] * 5), abs=1e-9)


def test_the_hanle_effect_is_that_of_the_papers_facets():
    for cosine, azimuth, strength, mu in np.random.default_rng(0).uniform(0.1, 1, (5, 4)).tolist():
        field = 3 * strength * Direction(cosine, 6 * azimuth).frame[2]
        alignment = hanle(np.array([1 / 3, 0, 0, 0, 0]), field)
        expected = hanle_polarization(mu, 1, 0, cosine, 6 * azimuth, 3 * strength, 1, 1)
        found = Direction(mu, 0).geometry[1:, 1:] @ alignment
        assert found == approx(torch.stack(expected), abs=1e-6)


def test_the_atoms_constants_are_the_tabulated_ones():
    """Mg II k has an oscillator strength of 0.61, and pi e² / (m c) is 0.02654 cm² Hz."""
    assert line_opacity(ATOM, 1.0) == approx(0.02654 * 0.61 * 2796.352e-8, rel=2e-3)
    found = atom_of_levels(2796.352, 24.305, 2.6e8, (0.5, 1.5), (2, 4 / 3))
    assert list(vars(found).values()) == approx(list(vars(ATOM).values()), rel=1e-3)
    others = (atom_of_levels(5000, 1, 1, x, (1, 1)).polarizability for x in ((1, 1), (2, 1)))
    assert list(others) == approx([0.25, 0.01])


@pytest.mark.parametrize("destruction", known.ISOTHERMAL)
def test_the_surface_values_of_trujillo_bueno_and_manso_sainz(destruction):
    found = known.surface_of_isothermal(destruction)
    assert found == approx(known.ISOTHERMAL[destruction], rel=0.01)


def test_depolarizing_collisions_shorten_the_alignments_life():
    own = box(flat_sun())
    problem = Scattering(replace(own, depolarization=np.float32(3)), (4, 8), known.POOL)
    light, field = np.ones((*own.shape, 7), "f4"), known.uniform_field(own, 80, 60, 20)
    damped = problem.in_equilibrium(problem.first_guess(), light, field)[-1, 0, 0, 1:]
    expected = hanle(np.full(5, 0.5 / 4), field[-1, 0, 0] / (4 * ATOM.critical_field))
    assert damped == approx(expected, rel=1e-3)


@pytest.mark.slow
def test_a_uniform_box_gives_the_plane_parallel_result():
    own = box(subdivided(flat_sun(2, continuum_opacity=0), 3))
    own = replace(own, spacing=(800, 800))
    source, mu = known.solved(own, rays=(8, 8), tolerance=1e-3), np.array([0.15, 0.4, 0.8])
    column, shifts = own.medium[::-1, 0, 0].astype(float), np.sinh(np.linspace(0, 6, 81))
    width = column[:, WIDTH, None]
    profile = voigt_profile(5 * shifts, width / math.sqrt(2), column[:, DAMPING, None] * width)
    weight, opacity = profile * np.gradient(shifts), column[:, OPACITY, None] * profile
    weight[:, 0] /= 2
    expected = solver.emergent_polarization(
        source[::-1, 0, 0, 0].astype(float),
        np.diff(own.height)[::-1, None] * (opacity[1:] + opacity[:-1]) / 2,
        weight / weight.sum(1, keepdims=True),
        mu,
        polarizability=ATOM.polarizability,
        ratio_closure=False,
    )
    found = np.array([known.line_centre(own, source, x, azimuth=1) for x in mu])
    # The two solvers differ in their order, and so by the error of this grid.
    assert np.abs(found[:, 0] - expected[:, None, None]).max() < 0.03 < np.abs(expected).max() / 10
    assert np.abs(found[:, 1]).max() < 1e-3


def test_shifting_the_box_shifts_the_maps(usual):
    moved = observed(with_arrays(small_sun(), lambda x: np.roll(x, (1, 2), (-2, -1))))
    assert moved == approx(np.roll(usual, (1, 2), (-2, -1)), rel=2e-3, abs=0.01)


def test_turning_the_box_with_its_vectors_turns_the_maps(usual):
    def turned(values):
        values = np.rot90(values, 1, (-1, -2))
        return np.stack([-values[1], values[0], values[2]]) if values.ndim == 4 else values

    found = observed(with_arrays(small_sun(), turned), azimuth=120)
    assert found == approx(turned(usual), rel=2e-3, abs=0.01)
    # Else a map without structure would pass.
    assert usual[2].std() > 5 * 0.01


def test_mirroring_the_box_reverses_u_and_v_since_the_field_is_an_axial_vector(usual):
    sun, polar = small_sun(), np.array([1, -1, 1])[:, None, None, None]
    mirrored = replace(sun, velocity=polar * sun.velocity, field=-polar * sun.field)
    found = observed(with_arrays(mirrored, lambda x: x[..., ::-1, :]), azimuth=-30)
    signs = np.array([1, 1, -1, -1, -1, 1])[:, None, None]
    assert found == approx(signs * usual[:, ::-1], rel=2e-3, abs=0.01)


def test_a_uniform_field_is_measured_in_both_lobes_with_its_sign():
    sun = flat_sun(field=np.array([30.0, 0, -40])[:, None, None, None])
    towards_us = 30 * math.sqrt(1 - 0.8**2) * math.cos(math.radians(30)) - 40 * 0.8
    assert observed(sun, 0.8)[3:, 0, 0] == approx([towards_us, towards_us, 50], rel=0.02)


def test_the_outer_lobes_see_deeper_than_the_inner_ones_and_those_than_the_core():
    height = flat_sun().height[:, None, None]
    sun = flat_sun(field=np.stack([0 * height, 0 * height, 4000 - height]) / 100)
    inner, outer, core = observed(sun, 1)[3:, 0, 0]
    assert 14 < core < inner < outer - 3


def test_gas_that_rises_shifts_the_line_to_the_blue():
    rising, shifts = np.array([0, 0, 6.0])[:, None, None, None], np.arange(-30, 31, 3.0)
    still, moving = (box(flat_sun(velocity=x * rising)) for x in (0, 1))
    source, field = known.solved(still), known.uniform_field(still, 0, 0, 0)
    spectra = [
        emergent(x, source, field, Direction(0.5, 0), shifts, known.POOL).stokes[0, 0, 0]
        for x in (still, moving)
    ]
    assert spectra[1][1:] == approx(spectra[0][:-1], rel=1e-3)


def test_a_ray_meets_the_side_of_a_hill_that_faces_the_observer():
    """A hot column stands above the core, so from +x it is seen displaced to -x."""
    own = box(with_arrays(flat_sun(), lambda x: x.repeat(16, -1)))
    source, field = np.zeros((*own.shape, 6), "f4"), known.uniform_field(own, 0, 0, 0)
    source[own.core_layer.max() + 2 :, 0, 8, 0] = 1
    seen = emergent(own, source, field, Direction(0.5, 0), np.zeros(1), known.POOL)
    assert 4 <= seen.stokes[0, 0, :, 0].argmax() < 8


def test_the_number_of_threads_changes_nothing():
    problems = [Scattering(box(small_sun()), (4, 8), ThreadPoolExecutor(n)) for n in (1, 3)]
    first, second = (x.radiation_field(x.first_guess()) for x in problems)
    assert (first == second).all()


@pytest.mark.skipif(not FALC, reason="set CTR_SBI_FALC to HanleRT-TIC's FALC93_70.atmos")
@pytest.mark.parametrize(("line", "most"), [("ly-alpha", 0.003), (LINE, 0.1)])
def test_hanlerts_fal_c_with_and_without_fields(line, most):
    assert all(error < most for _, error in hanlert_errors(Path(FALC), line))


@pytest.mark.skipif(not SNAPSHOTS, reason="set CTR_SBI_SNAPSHOTS to a folder with PORTA's files")
@pytest.mark.parametrize("case", ["static", "moving"])
def test_portas_alignment(case):
    assert known.against_porta(Path(SNAPSHOTS) / f"porta_{case}.pmd")[2] < 0.15
