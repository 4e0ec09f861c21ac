"""The simulator of real slits."""

import math

import pytest
import torch

import ctr_sbi
from ctr_sbi.simulators import Line, RealisticCTR, multiscale
from ctr_sbi.simulators.line import ATMOSPHERES
from helpers import approx, seeded

MODEL = RealisticCTR()


def clean_slits(theta, line="ly-alpha", slits=300, pixels=48, mu=0.4, psf_fwhm=3.0):
    """q and u in FAL-C without noise, offsets or stray light."""
    model, ones, alone = RealisticCTR(line=line), torch.ones(slits), torch.arange(slits)
    theta, mu = torch.tensor([theta]).expand(slits, -1), torch.full((slits, pixels), mu)
    sun = model.sun(theta, mu, psf_fwhm * ones, 1.11 * ones, alone, seeded())
    curve = model.atmospheres._curves[0, ATMOSPHERES.index("FAL-C")]
    return (sun.stokes @ curve).movedim(-1, 0) / sun.intensity


@pytest.mark.parametrize("line", ["ly-alpha", "ca-i-4227"])
@pytest.mark.parametrize("theta", [(5, 0.2, -0.8), (-4, 0.5, 0.2), (15, 0.7, 1.0)])
def test_facets_keep_the_mean_of_the_ctr_law_on_every_scale(line, theta):
    means = clean_slits(theta, line).mean(2)
    expected = [float(ctr_sbi.mean_curve(0.4, theta[:2], curve=Line.named(line).curve)), 0]
    # Sampling noise, plus 1 % for the basis of the curves.
    tolerance = 4 * float(means.std(1).max()) / math.sqrt(300) + 0.01 * abs(expected[0])
    assert means.mean(1).tolist() == approx(expected, abs=tolerance)


@pytest.mark.parametrize("log_length", [-0.8, 0.0, 0.7, 1.5])
def test_fields_are_standard_normal_and_lose_the_stated_share_to_the_blur(log_length):
    slits, steps, blur = 400, 256, 1.3
    ones, rows = torch.ones(slits), torch.special.ndtri((torch.arange(8) + 0.5) / 8)
    along, across = (
        0.25 * torch.arange(steps).expand(slits, -1),
        blur * rows / rows.std(correction=0),
    )
    area = 4 * math.pi * blur**2 * ones
    points = multiscale.Points(along, across.expand(slits, -1), area, 0.25 * area.sqrt() / 8)
    generator, length = seeded(), 10**log_length * ones
    style, cells = torch.rand(slits, 8, generator=generator).split([5, 3], 1)
    even = multiscale.evenly_spread(slits, steps // 4, generator)[0]
    field = multiscale.gaussian_fields(points, length, style, cells, even, generator)
    for power, expected in ((1, 0), (2, 1), (4, 3)):
        moments = (field**power).mean((1, 2, 3))
        assert moments.mean() == approx(
            expected, abs=4 * moments.std() / 20 + 0.03 * expected + 1e-3
        )
    kernel = (-0.5 * ((along[0] - 32) / blur) ** 2).softmax(0)
    kept = (field.mean(2).mT @ kernel).square().mean()
    # The formula is exact for smooth structure. The edges of cells cost up to a third more.
    assert 0.6 < kept / (1 - multiscale.unresolved_share(length, area)[0]) < 1.4


def test_unresolved_corrugation_cancels_polarization_as_a_field_does():
    fine, coarse = (
        clean_slits((0, 0.01, size), slits=100)[1].square().mean() for size in (-0.5, 1.7)
    )
    assert coarse.sqrt() == approx(0.21, abs=0.04) and fine.sqrt() < 0.03


@pytest.mark.parametrize("number", range(3))
def test_the_basis_holds_the_fal_curves_and_the_family_is_wider(number):
    mu, family = torch.linspace(0.05, 0.95, 19), MODEL.atmospheres
    lines = [Line.named(MODEL.lines[number].name, name) for name in ATMOSPHERES]
    five = torch.stack([line.curve.anisotropy(mu) for line in lines])
    assert (family._curves[number] @ family.basis(mu).T - five).std() < 0.02 * five.std()
    drawn = family.draw(torch.full((2000,), number), seeded()) @ family.basis(mu).T
    assert (drawn.amin(0) < five.amin(0)).all() and (drawn.amax(0) > five.amax(0)).all()
    assert (drawn.abs().max() / math.sqrt(8)) < family.largest_polarization[number]


def test_simulate_is_seeded_and_has_the_stated_noise_and_line():
    theta, mu = torch.tensor([[20, 0.01, -0.8, 1.0]] * 200), torch.full((40,), 0.3)
    q, u = MODEL.simulate(theta, mu, 0.2, seeded(), line="mg-ii-k")
    assert torch.equal(q, MODEL.simulate(theta, mu, 0.2, seeded(), line=Line.named("mg-ii-k"))[0])
    assert q.mean() > 0.3 > -0.2 > MODEL.simulate(theta, mu, 0.2, seeded())[0].mean()
    assert u.diff().std() / math.sqrt(2) == approx(0.2, rel=0.05)
    with pytest.raises(ValueError, match="not ca-i-4227"):
        RealisticCTR(line="mg-ii-k").simulate(theta, mu, 0.2, line="ca-i-4227")
