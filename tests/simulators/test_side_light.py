"""Light from the side and the projected area, against limits that can be worked out by hand."""

import math

import numpy as np
import pytest
import torch

from benchmarks import terrain
from ctr_sbi.simulators import RealisticCTR
from ctr_sbi.simulators.draws import Draws
from ctr_sbi.simulators.physics.facets import normal_cosine
from ctr_sbi.simulators.physics.hanle import to_observer_frame, unit_vector
from ctr_sbi.simulators.realistic import side_light, tilts
from helpers import approx, seeded, share_tolerance

COUNT = 100_000


def dyads(mu, strength=0.0, mu_n=1.0, chi_n=0.0):
    """(random, vertical, facing; q, u; COUNT), for isotropic random axes and fields."""
    ones, (level, turn) = torch.ones(COUNT), torch.rand(2, 2, COUNT, generator=seeded())
    axis, field = map(side_light.random_dyad, level, 2 * turn - 1)
    normal = to_observer_frame(unit_vector(mu_n * ones, chi_n * ones), mu * ones)
    found = side_light.polarizations(
        normal, mu * ones, (axis, ones), (field, strength * ones), ones
    )
    return math.sqrt(8) * torch.stack([torch.stack(each) for each in found])


def test_the_random_part_has_no_mean_and_polarizes_the_disk_centre_without_a_field():
    """The mean of sin^4 cos^2(2 phi) over the sphere is 4 / 15."""
    random = dyads(1.0)[0]
    assert random.mean(1).tolist() == approx([0, 0], abs=4 * 0.52 / COUNT**0.5)
    assert random.square().mean(1).tolist() == approx([4 / 15] * 2, rel=0.02)


def test_a_saturated_field_leaves_a_fifth_of_the_mean_part_and_of_the_random_parts_power():
    free, saturated = dyads(0.4), dyads(0.4, 1e6)
    assert free[1].mean(1).tolist() == approx([1 - 0.4**2, 0], abs=1e-5)
    assert saturated[1, 0].mean() == approx((1 - 0.4**2) / 5, abs=4 * 0.4 / COUNT**0.5)
    assert saturated[0].square().mean() == approx(4 / 15 / 5, rel=0.03)


@pytest.mark.parametrize(("chi_n", "expected"), [(math.pi / 2, -0.6), (0.0, 0.6 * 0.4**2)])
def test_the_facing_dyad_is_horizontal_and_grows_with_the_tilt(chi_n, expected):
    """Along the limb it is seen whole, and towards the observer shortened by mu."""
    assert dyads(0.4, mu_n=0.8, chi_n=chi_n)[2, :, 0].tolist() == approx([expected, 0], abs=1e-5)


@pytest.mark.parametrize("a", [-8.0, -1.0, 0.0, 5.0])
def test_roughness_is_that_of_the_ctr_law(a):
    mu_n = normal_cosine((torch.arange(COUNT) + 0.5) / COUNT, torch.tensor(a))
    assert side_light.roughness(torch.tensor(a)) == approx((1 - mu_n**2).mean().sqrt(), rel=1e-3)


def test_the_mean_part_is_radial_and_follows_the_roughness():
    def mean_light(a):
        draws = Draws(seeded(), torch.arange(1000))
        light = side_light.SideLight.draw(torch.full((1000,), a), torch.ones(1000).bool(), draws)
        assert light.vertical.max() <= 0 and light.normal.max() <= 0 <= light.facing.min()
        return float(light.vertical.mean())

    assert mean_light(1.0) == approx(2 * mean_light(13.0), rel=1e-4) and mean_light(1.0) < -0.3


def disk_centre(**options):
    theta = torch.tensor([[1e6, 0, 1.3, 1]] * 600)
    _, u = RealisticCTR(**options).simulate(theta, torch.ones(40), 0.0, seeded(), pixel_scale=5.0)
    return u.std(1)


def test_it_spans_what_clasp_saw_and_what_a_3d_model_gives_and_can_be_turned_off():
    scatter, share = disk_centre(), side_light.THREE_DIMENSIONAL * 0.88
    assert float((scatter > 2e-3).float().mean()) == approx(share, abs=share_tolerance(share, 600))
    lit = scatter[scatter > 2e-3]
    assert lit.quantile(0.25) < 0.1 and lit.max() > 0.5
    assert disk_centre(side_light=False).max() < 2e-3


def test_on_rough_suns_the_light_makes_q_radial():
    theta, mu = torch.tensor([[2, 0, -0.8, 1.0]] * 400), torch.full((4,), 0.35)
    lit, unlit = (
        RealisticCTR(side_light=x).simulate(theta, mu, 0.0, seeded(), line="mg-ii-k")[0]
        for x in (True, False)
    )
    assert lit.mean() < unlit.mean() - 0.2 and lit.min() < -0.65


@pytest.mark.parametrize(("projection", "expected"), [(0.0, 2 / math.pi), (1.0, math.pi / 4)])
def test_at_the_limb_facets_count_by_their_projected_area(projection, expected):
    """Upright walls: cos(chi) has the mean 2 / pi, and pi / 4 if weighted by itself."""
    level, turn = torch.rand(2, 1, 1, COUNT, generator=seeded())
    a, mu, share = torch.tensor([-1e4]), torch.zeros(1, 1), torch.tensor([projection])
    normal = tilts.normals(
        level, 2 * turn - 1, a, mu[:, None], tilts.visibility_terms(a, mu, share), share
    )
    assert normal[2].mean() == approx(expected, abs=0.01)


def test_a_field_profile_scales_the_field_where_it_says():
    theta, mu = torch.tensor([[5, 0.6, 0.5, 1.0]] * 3), torch.full((60,), 0.5)
    profile, options = 1 + 3.0 * (torch.arange(60) >= 30), {"b_los_sigma": 0.0, "psf_fwhm": 0.0}
    plain, varied, none = (
        RealisticCTR().simulate(theta, mu, 0.0, seeded(), field_profile=x, **options)["b_los"]
        for x in (None, profile, 0 * mu)
    )
    torch.testing.assert_close(varied - none, profile * (plain - none), atol=1e-3, rtol=1e-4)
    with pytest.raises(ValueError, match="field_profile"):
        RealisticCTR().simulate(theta, mu, 0.0, field_profile=-profile)


def test_the_judges_valley_is_lit_by_the_solid_angle_of_its_walls():
    """From the floor of a groove of 45 degrees, the walls fill a quarter of the sphere.

    Horizons are read off the lattice, which raises the nearest ones, and the light by a seventh.
    """
    heights = np.abs(np.arange(256.0) - 128)[:, None] * np.ones(256)
    light = terrain.neighbours_light(heights, np.zeros((2, 256, 256)))[128, 0]
    assert np.trace(light) == approx(100 / math.sqrt(2) / 4, rel=0.16)
    assert not terrain.neighbours_light(0 * heights, np.zeros((2, 256, 256))).any()


@pytest.mark.parametrize("mu", [0.2, 0.9])
def test_the_judges_rays_meet_only_facets_that_face_them(mu):
    surface, random = terrain.Terrain(terrain.hills, 3.0, 0.0, 0.0), np.random.default_rng(0)
    normal = terrain.cast(surface, 4.0, np.full(400, mu), (400, 40), 0.5, random).normal
    facing = normal @ [math.sqrt(1 - mu**2), 0, mu]
    # Rays stand for equal areas of the sky, so mu_n / (n.l) has the mean 1 / mu if none is hidden.
    assert np.mean(facing > 0) > 0.99 and (
        facing.mean() > 0.45
        if mu < 0.5
        else np.mean(normal[..., 2] / facing.clip(0.05)) == approx(1 / mu, rel=0.05)
    )


def test_the_dyad_about_the_normal_adds_to_q_as_the_lines_own_light_does(monkeypatch):
    """On a flat Sun the normal is the vertical, so the two dyads must give the same."""

    def mean_q(**sizes):
        light = side_light.SideLight(
            *(torch.tensor([sizes.get(x, 0.0)]) for x in side_light.SideLight._fields)
        )
        monkeypatch.setattr(side_light.SideLight, "draw", lambda *_, **__: light)
        theta, mu = torch.tensor([[1e6, 0, 0, 1]]), torch.full((20,), 0.3)
        return float(RealisticCTR().simulate(theta, mu, 0.0, seeded())[0].mean())

    unlit = mean_q()
    assert mean_q(normal=1.0) - unlit == approx(mean_q(vertical=1.0) - unlit, rel=0.03)
    assert mean_q(normal=1.0) > unlit + 0.2


def test_on_the_disk_facets_count_by_their_projected_area_too():
    """Against n.l / mu_n as a weight on the facets of the CTR law."""
    level, turn = torch.rand(2, 1, 1, COUNT, generator=seeded())
    a, mu, one = torch.tensor([3.0]), torch.full((1, 1), 0.3), torch.ones(1)
    drawn = tilts.normals(
        level, 2 * turn - 1, a, mu[:, None], tilts.visibility_terms(a, mu, one), one
    )
    mu_n = normal_cosine(level, a)
    facing = to_observer_frame(unit_vector(mu_n, 2 * math.pi * turn), mu)[2]
    weight = facing.clamp_min(0) / mu_n.clamp_min(0.4)
    assert drawn[2].mean() == approx((weight * facing).sum() / weight.sum(), abs=0.006)


def test_three_dimensional_suns_have_a_projection_and_the_others_none(monkeypatch):
    seen, usual = [], tilts.visibility_terms
    monkeypatch.setattr(tilts, "visibility_terms", lambda *x: seen.append(x[2]) or usual(*x))
    for lit in (True, False):
        theta = torch.tensor([[5, 0.5, 0, 1]] * 400)
        RealisticCTR(side_light=lit).simulate(theta, torch.ones(1), 0.0, seeded())
    share = side_light.THREE_DIMENSIONAL * 2.2 / 2.7
    assert (seen[0] > 0).float().mean() == approx(share, abs=share_tolerance(share, 400))
    assert seen[0].max() == 1 and not seen[1].any()


def test_light_from_the_horizon_lowers_the_anisotropy_about_the_vertical_and_the_normal():
    every = torch.arange(200)
    light = side_light.SideLight.draw(torch.full((200,), 3.0), every >= 0, Draws(seeded(), every))
    assert all(x.max() <= 0 and x.mean() < -0.05 for x in (light.vertical, light.normal))
    assert light.facing.min() >= 0
