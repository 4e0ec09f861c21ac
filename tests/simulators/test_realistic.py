"""The simulator of real slits."""

import math

import pytest
import torch

import ctr_sbi
from ctr_sbi.simulators import Line, RealisticCTR
from ctr_sbi.simulators.draws import Draws
from ctr_sbi.simulators.physics.line import ATMOSPHERES
from ctr_sbi.simulators.realistic import detector, field_laws, lattice, multiscale, sun
from helpers import approx, seeded, share_tolerance

MODEL = RealisticCTR(side_light=False)


@pytest.fixture
def papers_law(monkeypatch):
    only = field_laws.POPULATIONS["wide"]._replace(papers=1)
    monkeypatch.setitem(field_laws.POPULATIONS, "wide", only)
    monkeypatch.setattr(MODEL, "_family", MODEL._family._replace(field_laws=only))


@pytest.fixture
def only_cells(monkeypatch):
    monkeypatch.setattr(multiscale, "_SMOOTH", 0)
    monkeypatch.setattr(multiscale, "_CELLULAR", 1)


def suns(theta, slits=300, pixels=48, mu=0.4, psf_fwhm=3.0, scale=1.0):
    ones, mu = torch.ones(slits), torch.full((slits, pixels), mu)
    theta = torch.tensor([theta]).expand(slits, -1)
    return MODEL.sun(theta, mu, psf_fwhm * ones, scale * ones, torch.arange(slits), seeded())


def laws(count):
    return field_laws.FieldLaw.draw(
        field_laws.POPULATIONS["wide"], Draws(seeded(), torch.arange(count))
    )


def correlation(x, y):
    return float(torch.corrcoef(torch.stack([x.flatten(), y.flatten()]))[0, 1])


def clean_slits(theta, line="ly-alpha", slits=300, pixels=48, mu=0.4, psf_fwhm=3.0):
    """q and u in FAL-C without noise, offsets or stray light."""
    model, ones, alone = (
        RealisticCTR(line=line, side_light=False),
        torch.ones(slits),
        torch.arange(slits),
    )
    theta, mu = torch.tensor([theta]).expand(slits, -1), torch.full((slits, pixels), mu)
    sun = model.sun(theta, mu, psf_fwhm * ones, 1.11 * ones, alone, seeded())
    curve = model.atmospheres._curves[0, ATMOSPHERES.index("FAL-C")]
    return (sun.stokes @ curve).movedim(-1, 0) / sun.intensity


@pytest.mark.parametrize("line", ["ly-alpha", "ca-i-4227"])
@pytest.mark.parametrize("theta", [(5, 0.2, -0.8), (-4, 0.5, 0.2), (15, 0.7, 1.0)])
def test_facets_keep_the_mean_of_the_ctr_law_on_every_scale(line, theta, papers_law):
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
    generator, length = seeded(), 10**log_length * ones
    style = multiscale.Style.draw(log_length * ones, Draws(generator, torch.arange(slits)))
    structure = multiscale.draw_structure(style, area, 0.25 * area.sqrt() / 8, generator)
    field = multiscale.gaussian_fields(structure, along, across.expand(slits, -1), 0)
    assert abs(correlation(field[:, 0], field[:, 1])) < 0.1
    for power, expected in ((1, 0), (2, 1), (4, 3)):
        moments = (field**power).mean((1, 2, 3))
        assert moments.mean() == approx(
            expected, abs=4 * moments.std() / 20 + 0.03 * expected + 1e-3
        )
    kernel = (-0.5 * ((along[0] - 32) / blur) ** 2).softmax(0)
    kept = (field.mean(2) @ kernel).square().mean()
    # The formula is exact for smooth structure. The edges of cells cost up to a third more.
    # Smooth structure far below the blur stands as cells of 0.6 times its size.
    least = 0.6**2 if log_length < -0.5 else 0.6
    assert least < kept / (1 - multiscale.unresolved_share(length, area)[0]) < 1.4


def test_unresolved_corrugation_cancels_polarization_as_a_field_does(papers_law):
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


def test_the_blur_has_the_stated_width(only_cells, papers_law):
    """White light blurred by a variance v correlates as exp(-d^2 / 4v); a pixel adds 1/12 to v."""
    light = suns((5, 0.5, -0.4), mu=1.0).intensity - 1
    expected = math.exp(-(2**2) / (4 * ((3 / 2.3548) ** 2 + 1 / 12)))
    # 300 slits of some ten independent stretches, of unequal contrast.
    assert correlation(light[:, 2:], light[:, :-2]) == approx(expected, abs=4 / math.sqrt(3000))


def test_the_fused_sums_are_the_plain_ones():
    sums, kernel = torch.rand(3, 60, 5, generator=seeded()), lattice.psf_kernel(torch.rand(3), 2)
    plain = (sums.unfold(1, kernel.shape[1], 4) * kernel[:, None, None]).sum(-1)
    torch.testing.assert_close(lattice.into_pixels(sums, kernel), plain)
    mu, weight = torch.rand(2, 3, 8, 20, generator=seeded())
    plain = (MODEL.atmospheres.basis(mu) * weight[..., None]).sum(1)
    torch.testing.assert_close(MODEL.atmospheres.summed_on_basis(mu, weight)[0], plain)


def test_the_intensity_has_its_contrast_and_a_mean_of_one(only_cells):
    """The scatter of ln I is 0 for a fifth of the Suns, and else even up to 0.7."""
    light = suns((5, 0.5, 3.0), slits=4000, pixels=1, psf_fwhm=0.0).intensity
    squares, variance = light.log().square(), 0.8 * 0.7**2 / 3
    assert light.mean() == approx(1, abs=4 * light.std() / math.sqrt(4000))
    expected = variance + 0.8 * 0.7**4 / 5 / 4
    assert squares.mean() == approx(expected, abs=4 * squares.std() / math.sqrt(4000))


def test_foreshortening_stretches_the_radial_direction_by_one_over_mu():
    radial = (1 - ((830 - torch.arange(20.0)) / 960) ** 2).sqrt()
    mu, ones = torch.stack([radial, torch.full((20,), 0.25), radial]), torch.ones(3)
    optics = lattice.Optics(ones, ones, 0 * ones)
    places = lattice.lay_out(mu, 0 * ones, optics, torch.tensor([1.0, 1.0, 0.0]))
    steps = 4 * places.along.diff()[:, 41]
    assert steps.tolist() == approx([1 / float(radial[10]), 1, 1], rel=0.01)
    assert places.across.std(1, correction=0).tolist() == approx([1, 4, 1], rel=0.06)


def test_the_amplitude_scales_the_signal_and_not_the_offsets_or_the_field():
    def seen(amplitude):
        theta = torch.tensor([[5, 0.3, 1, amplitude]] * 4)
        return MODEL.simulate(theta, torch.full((30,), 0.4), 0.0, seeded(), b_los_sigma=0.0)

    none, one, three = map(seen, (0.0, 1.0, 3.0))
    assert none["q"].abs().max() < 4 * 0.015 < one["q"].abs().max()
    torch.testing.assert_close(three["q"] - none["q"], 3 * (one["q"] - none["q"]))
    torch.testing.assert_close(three["b_los"], one["b_los"])


@pytest.mark.parametrize("group", [1, 2])
def test_a_group_shares_its_atmosphere(group):
    """A flat Sun without a field shows its curve. Stray light and offsets are the lesser part."""
    theta = torch.tensor([[1e6, 0, -0.8, 1]] * 400)
    q, _ = MODEL.simulate(
        theta, torch.full((4,), 0.3), 0.0, seeded(), line="ca-i-4227", group=group
    )
    alike = correlation(q[::2], q[1::2])
    assert alike > 0.95 if group == 2 else abs(alike) < 4 / math.sqrt(200)


def detected(slits=4000, sigma=0.0, b_los_sigma=0.0, pixels=1, intensity=1.0):
    """A Sun with Q of 100 %, beside which the offsets vanish, and a field of 1,000 G."""
    ones = torch.ones(slits, pixels)
    plain = sun.Sun(None, intensity * ones, 10 * ones, ones, None, None, None)
    stokes, noise = torch.stack([100 * ones, 0 * ones]), (sigma * ones, b_los_sigma * ones)
    return detector.detect(plain, stokes, 100 * ones[:, 0], *noise, torch.arange(slits), seeded())


def test_the_blurred_field_is_divided_by_the_blurred_intensity():
    found = detected(200, pixels=2, intensity=torch.tensor([1.0, 4.0]))
    # Stray light of up to 12 % lowers the ratio.
    for name in ("q", "b_los"):
        assert 3.6 < (found[name][:, 0] / found[name][:, 1]).median() < 4.05


def test_photon_noise_falls_as_the_root_of_the_intensity():
    """On 30 % of the slits the variances are 0.4 and 1.6, and else both 1."""
    variance = detected(20_000, 1.0, pixels=2, intensity=torch.tensor([100.0, 25.0]))["u"].var(0)
    assert variance.tolist() == approx([0.82, 1.18], rel=0.05)


@pytest.mark.parametrize("mu", [0.3, 1.0])
def test_a_vertical_field_shows_as_its_strength_times_mu(mu, monkeypatch):
    draw = field_laws.FieldLaw.draw

    def upright(*arguments):
        law = draw(*arguments)
        return law._replace(
            lean=1e-5 + 0 * law.lean, downward=1e-4 + 0 * law.lean, strengths=1 + 0 * law.strengths
        )

    monkeypatch.setattr(field_laws.FieldLaw, "draw", upright)
    found = suns((5, 0.75, 0.3), slits=20, mu=mu)
    assert found.strength.flatten().tolist() == approx([3.0] * 960, rel=1e-4)
    assert (found.field / found.intensity).median() == approx(3 * mu, rel=0.01)


def test_stray_light_only_dilutes():
    """Half of the instruments have none, and the rest up to 12 %."""
    share = detected()["q"] / 100
    assert share.min() > 1 / 1.12 - 1e-3 and share.max() < 1.001
    expected = 0.5 + 0.5 * math.log(1.12) / 0.12
    assert share.mean() == approx(expected, abs=4 * share.std() / math.sqrt(4000))


def test_the_errors_of_scale_zero_level_and_noise():
    found, error = detected(), 4 / math.sqrt(2 * 4000)
    assert found["u"].std() == approx(0.015, rel=error)
    assert (found["b_los"] / (10 * found["q"])).log().std() == approx(0.17, rel=error)
    noisy = detected(200, b_los_sigma=20.0, pixels=100)["b_los"]
    assert noisy.diff().std() / math.sqrt(2) == approx(20, rel=4 * 0.1 / math.sqrt(200))
    theta = torch.tensor([[5, 0, 0, 1.0]] * 1000)
    no_field = MODEL.simulate(theta, torch.tensor([0.5]), 0.0, seeded(), b_los_sigma=0.0)
    assert no_field["b_los"].std() == approx(3, rel=2 * error)


def test_the_atmospheres_scatter_as_stated():
    """About a single curve: 20 % of its size, times a factor 0.75 + 1.25 u^3."""
    line = Line("own", None, 20.0, Line.named("mg-ii-k").curve)
    family, mu = RealisticCTR(line=line).atmospheres, (torch.arange(200) + 0.5) / 200
    levels = (family.draw(torch.zeros(4000).long(), seeded()) @ family.basis(mu).T).mean(1)
    size = float(line.curve.anisotropy(mu).square().mean().sqrt())
    factor = math.sqrt(0.75**2 + 2 * 0.75 * 1.25 / 4 + 1.25**2 / 7)
    assert levels.std() == approx(0.2 * size * factor, rel=5 / math.sqrt(2 * 4000))


def test_b_is_the_mean_strength_under_every_law():
    law = laws(300)
    gaussian = torch.special.ndtri((torch.arange(20_000) + 0.5) / 20_000).expand(300, 1, -1)
    strengths = 3 * law.strength(gaussian)[:, 0]
    assert strengths.mean(1).tolist() == approx([3.0] * 300, rel=0.01)
    # Rayleigh's law scatters by 0.523 of its mean, and holds for 24 % + 22 % of 76 % of the Suns.
    scatter = strengths.std(1) / 3
    rayleigh = float(((scatter - 0.523).abs() < 0.003).float().mean())
    assert rayleigh == approx(0.407, abs=share_tolerance(0.407, 300)) and scatter.max() > 1.5


@pytest.mark.parametrize(
    ("lean", "downward", "expected"),
    [(1.0, 0.5, 0.0), (1e-4, 1e-4, 0.6), (3.0, 1e-4, 0.6 / 4), (1.0, 0.75, -0.5 * 0.6 / 2)],
)
def test_the_field_leans_about_the_local_vertical(lean, downward, expected, papers_law):
    """The mean towards the observer is mu (1 - 2 downward) / (1 + lean)."""
    law = laws(1)
    law = law._replace(lean=torch.tensor([lean]), downward=torch.tensor([downward]))
    level, turn = torch.rand(2, 1, 1, 40_000, generator=seeded())
    towards = law.direction(level, 2 * turn - 1, torch.tensor(0.6))[2]
    assert towards.mean() == approx(expected, abs=4 * 0.6 / 200)


def test_a_field_that_follows_the_intensity_keeps_both_laws():
    law = laws(2)
    law = law._replace(follows_light=torch.tensor([0.8, 0]), brightens=torch.tensor([0, 0.6]))
    light, strength = law.linked(*torch.randn(2, 2, 1, 40_000, generator=seeded()))
    assert list(map(correlation, light, strength)) == approx([0.8, 0.6], abs=4 / 200)
    assert torch.cat([light, strength]).std(2).flatten().tolist() == approx([1] * 4, abs=4 / 280)


@pytest.mark.parametrize(("line", "critical_field"), [("mg-ii-k", 22.17), ("ly-alpha", 53.42)])
def test_a_resolved_isotropic_field_shows_half_of_its_strength(
    line, critical_field, papers_law, only_cells
):
    theta, mu = torch.tensor([[5, 0.9, 3.0, 1]] * 2000), torch.tensor([0.5])
    model = RealisticCTR(log_length_range=(2.9, 3.0), geometries=False)
    b_los = model.simulate(theta, mu, 0.0, seeded(), line=line, b_los_sigma=0.0)["b_los"].abs()
    # Stray light takes about 3.5 %, and the scale's error adds 1.5 %.
    expected = 9 * critical_field / 2 * 0.98
    assert b_los.mean() == approx(expected, abs=4 * b_los.std() / math.sqrt(2000))


def test_the_slits_of_a_raster_overlap_by_their_step(only_cells):
    def alike(step):
        theta = torch.tensor([[0, 0.1, -0.4, 1.0]] * 200)
        options = {"group": 2, "raster_step": step, "pixel_scale": 1.0}
        _, u = MODEL.simulate(theta, torch.ones(60), 0.0, seeded(), **options)
        u = u - u.mean(1, keepdim=True)
        return correlation(u[::2], u[1::2])

    def resolved(step):
        theta = torch.tensor([[0, 0.1, 1.3, 1.0]] * 200)
        _, u = MODEL.simulate(theta, torch.ones(60), 0.0, seeded(), group=2, raster_step=step)
        return correlation(u[::2], u[1::2])

    assert alike(0) > 0.99 and abs(alike(None)) < 4 / math.sqrt(1200)
    # Cells of 20 arcsec: the share that a step of 2 arcsec leaves is about 1 - 2 / 20.
    assert resolved(2.0) > 0.8 and abs(resolved(200.0)) < 4 / math.sqrt(300)


def test_the_same_b_means_a_field_in_proportion_to_the_critical_one():
    theta, mu = torch.tensor([[5, 0.9, 1.5, 1]]).expand(8, -1), torch.full((40,), 0.5)
    one, other = (
        RealisticCTR(geometries=False).simulate(
            theta, mu, 0.05, seeded(), line=x, b_los_sigma=1e-3
        )["b_los"]
        for x in ("ly-alpha", "mg-ii-k")
    )
    assert one.std(1) / other.std(1) == approx([53.42 / 22.17] * 8, rel=0.01)
