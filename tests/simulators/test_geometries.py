"""Ordered and tangled fields, low loops and spots, against what each must give."""

import pytest
import torch

from ctr_sbi.simulators import RealisticCTR
from ctr_sbi.simulators.draws import Draws
from ctr_sbi.simulators.protocol import GEOMETRIES, lost_by_subclass, traits_of
from ctr_sbi.simulators.realistic import field_geometry, lower_layer
from ctr_sbi.simulators.realistic.side_light import SideLight
from helpers import approx, seeded, share_tolerance

MODEL, COUNT = RealisticCTR(line="mg-ii-k"), 150


def suns(geometry, theta=(5, 0.5, 0, 1), mu=0.4, pixels=40, profile=None, model=MODEL):
    ones, mu = torch.ones(COUNT), torch.full((COUNT, pixels), mu)
    kind = None if geometry is None else torch.full((COUNT,), GEOMETRIES.index(geometry))
    theta, first = torch.tensor([theta]).expand(COUNT, -1), torch.arange(COUNT)
    options = {"geometry": kind, "field_profile": profile}
    return model.sun(theta, mu, 1.5 * ones, ones, first, seeded(), **options)


@pytest.fixture
def no_loops(monkeypatch):
    monkeypatch.setattr(lower_layer, "_LAYERED", 0)
    monkeypatch.setattr(lower_layer, "_BURIED", 0)


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_b_is_the_mean_strength_in_every_geometry(geometry):
    means = suns(geometry, theta=(5, 0.75, -0.5, 1)).strength.mean(1)
    assert means.mean() == approx(3, abs=4 * means.std() / COUNT**0.5 + 0.03)


def test_the_geometries_come_in_their_shares():
    drawn = suns(None, pixels=1).geometry
    for number, name in enumerate(GEOMETRIES):
        share = field_geometry.SHARES[name]
        found = (drawn == number).float().mean()
        assert found == approx(share, abs=share_tolerance(share, COUNT))


def test_a_purely_tangled_field_is_silent_in_v_and_leaves_a_fifth_of_q(monkeypatch):
    monkeypatch.setattr(field_geometry, "_PURELY_TANGLED", 1)
    flat = RealisticCTR(line="mg-ii-k", side_light=False, geometries=True)
    free, saturated = (suns("tangled", (1e6, b, 0, 1), model=flat) for b in (0, 0.9999))
    assert not saturated.field.any() and not saturated.outer_field.any()
    ratio = saturated.stokes[:, :, 0, 0].mean() / free.stokes[:, :, 0, 0].mean()
    assert ratio == approx(0.2, abs=0.01)


def test_at_the_disk_centre_v_sees_the_cosine_of_an_ordered_fields_inclination(
    no_loops, monkeypatch
):
    monkeypatch.setattr(field_geometry, "_DISORDER", (1e-3, 1.1e-3))
    sun = suns("ordered", mu=1.0)
    seen = (sun.field / sun.intensity).mean(1).abs() / sun.strength.mean(1)
    # Where the field follows the intensity, V weighs it otherwise.
    assert (seen - sun.inclination.deg2rad().cos()).abs().quantile(0.9) < 0.06
    assert sun.inclination.min() < 15 and sun.inclination.max() > 85


def test_low_loops_add_to_v_and_more_to_its_outer_lobes_and_leave_q_alone(no_loops, monkeypatch):
    def with_share(share):
        monkeypatch.setattr(lower_layer, "_LAYERED", share)
        return suns("patchy", (5, 0.5, 0.5, 1))

    plain, layered = with_share(0), with_share(1)
    torch.testing.assert_close(plain.stokes, layered.stokes)
    sizes = [[x.std(1).median() for x in (s.field, s.outer_field)] for s in (plain, layered)]
    (core, same), (inner, outer) = sizes
    assert same == approx(core, rel=0.1) and inner > 1.2 * core and outer > 1.6 * inner


def test_small_loops_hide_more_below_the_core_than_large_ones():
    every = torch.arange(2000)
    small, large = (
        lower_layer.LowerLayer.draw(Draws(seeded(), every), torch.full((2000,), size)).strength
        for size in (1.0, 10.0)
    )
    torch.testing.assert_close(small, 19 / 9 * large)
    assert small.max() == approx(3.0, abs=0.06)


def test_buried_loops_show_in_the_outer_lobes_alone(no_loops, monkeypatch):
    plain = suns("patchy", (5, 0.5, 0.5, 1))
    monkeypatch.setattr(lower_layer, "_BURIED", 1)
    buried = suns("patchy", (5, 0.5, 0.5, 1))
    torch.testing.assert_close(plain.field, buried.field)
    assert (buried.outer_field.std(1) / plain.outer_field.std(1)).median() > 2


def test_some_suns_have_brighter_light_from_the_side_than_the_released_ones():
    every, a = torch.arange(4000), torch.full((4000,), -10.0)
    usual, bright = (
        SideLight.draw(a, every >= 0, Draws(seeded(), every), bright=x).facing
        for x in (False, True)
    )
    # A quarter of them have 3.45 on average in place of 1.2. Each mean is good to 2 %.
    assert bright.mean() / usual.mean() == approx(1 + 0.25 * 2.25 / 1.2, rel=0.1)


def test_some_spots_have_one_polarity(no_loops):
    profile = torch.ones(COUNT, 40).index_fill(1, torch.arange(15, 25), 100)
    sun = suns("tangled", mu=1.0, profile=profile)
    share = ((sun.field / sun.intensity)[:, 18:22].mean(1).abs() > 50).float().mean()
    assert share == approx(0.6, abs=share_tolerance(0.6, COUNT))


def test_the_released_suns_can_still_be_drawn():
    theta, mu = torch.tensor([[5, 0.5, 0, 1.0]] * 6), torch.linspace(0.2, 0.7, 90)
    found = RealisticCTR(geometries=False).simulate(theta, mu, 0.05, seeded(), b_los_sigma=5.0)
    sums = [float(x.double().abs().sum()) for x in found.values()]
    assert sums == approx([111.432, 32.279, 560.75, 6967.973], rel=1e-4)
    assert "geometry" not in RealisticCTR(side_light=False, field_laws="narrow").traits.instrument


def test_what_cannot_be_simulated_is_refused():
    theta, mu = torch.tensor([[5, 0.5, 0, 1.0]]), torch.ones(4)
    for model, options, cause in (
        (MODEL, {"geometry": "round"}, "geometry must be"),
        (MODEL, {"b_los_outer_sigma": 1.0}, "needs b_los_sigma"),
        (RealisticCTR(geometries=False), {"geometry": "tangled"}, "geometries=True"),
    ):
        with pytest.raises(ValueError, match=cause):
            model.simulate(theta, mu, 0.1, **options)


def test_a_subclass_is_told_what_it_loses_and_the_advice_keeps_it():
    class Forwarding(RealisticCTR):
        def simulate(self, *arguments, **options):
            return super().simulate(*arguments, **options)

    class AsAdvised(RealisticCTR):
        traits = RealisticCTR.traits

        def observe(
            self,
            sun,
            theta,
            sigma,
            line,
            first,
            generator,
            *,
            b_los_sigma=None,
            b_los_outer_sigma=None,
        ):
            noise = {"b_los_sigma": b_los_sigma, "b_los_outer_sigma": b_los_outer_sigma}
            return super().observe(sun, theta, 2 * sigma, line, first, generator, **noise)

    said = lost_by_subclass(Forwarding())
    assert all(word in said for word in ("Forwarding", " V;", "rasters", "regions", "geometries"))
    assert lost_by_subclass(AsAdvised()) is None and lost_by_subclass(MODEL) is None
    assert traits_of(AsAdvised()).channels == MODEL.traits.channels


def test_a_group_shares_its_geometry():
    first = torch.arange(COUNT) // 5 * 5
    law = field_geometry.FieldLaw.draw(MODEL._family.field_laws, draws := Draws(seeded(), first))
    drawn = field_geometry.FieldGeometry.draw(law, draws)
    assert drawn.kind.equal(drawn.kind[first]) and drawn.axis.equal(drawn.axis[first])
