"""The temperature of a grid of maps, and the error of interpolating between its nodes."""

import itertools

import numpy as np
import pytest
import torch
from astropy.io import fits

import ctr_sbi
from ctr_sbi.estimators.model_grid import calibration, map_likelihood, model_grid
from ctr_sbi.injection import map_cuts as cuts
from ctr_sbi.posterior.parameters.box import Box
from ctr_sbi.posterior.parameters.prior import Prior
from ctr_sbi.simulators import CTR
from helpers import approx, seeded, simulate


def written(folder, nodes, size):
    rows, generator = ["file,mu,a,b"], seeded()
    cards = fits.Header({"CDELT1": 1.0, "CDELT2": 1.0, "CUNIT": "arcsec"})
    for mu, a, b in itertools.product(*nodes):
        q, u = CTR().simulate(
            torch.tensor([[a, b]]).float(), torch.full((size**2,), mu), 0.0, generator
        )
        stokes = torch.cat([torch.ones_like(q), q / 100, u / 100]).view(3, size, size)
        fits.writeto(folder / f"{len(rows)}.fits", stokes.numpy(), cards)
        rows.append(f"{len(rows)}.fits,{mu},{a},{b:.2f}")
    (folder / "grid.csv").write_text("\n".join(rows))
    return ctr_sbi.ModelGrid(folder / "grid.csv", psf_fwhm=0)


def placed(pixels, **options):
    slit = simulate(pixels=pixels, **options)
    return ctr_sbi.Slit(slit.mu, slit.q, slit.u, 0.05, 1.1 * torch.arange(pixels))


@pytest.mark.slow
def test_a_narrow_grid_of_independent_pixels_keeps_its_information(tmp_path):
    nodes = (0.1, 0.2, 0.3, 0.5, 0.7, 0.9), (1, 2.5, 4, 5.5, 7, 9, 12), np.arange(0.3, 0.71, 0.08)
    grid = written(tmp_path, nodes, 160)
    for pixels in (25, 50, 100, 200):
        assert grid.infer(placed(pixels)).details["calibration"]["temperature"] < 2, pixels


def test_no_cut_is_judged_by_the_quadrant_that_it_came_from(tmp_path, monkeypatch):
    events, within, densities = [], cuts.MapCuts.within, map_likelihood.Histograms.densities
    monkeypatch.setattr(
        cuts.MapCuts, "within", lambda self, q: events.append(q[0]) or within(self, q)
    )
    monkeypatch.setattr(
        map_likelihood.Histograms,
        "densities",
        lambda self, q, *rest: events.append(set(q)) or densities(self, q, *rest),
    )
    written(tmp_path, ([0.5], [0, 9], [0.1, 0.9]), 16).calibration(placed(10, mu=(0.5, 0.5)))
    assert events == [x for quadrant in range(4) for x in (quadrant, {0, 1, 2, 3} - {quadrant})]


def chosen(excess):
    """Gaussian likelihoods of width 0.03 in a unit square, whose real variance is `excess` more."""
    prior, generator = Prior(Box({"x": (0, 1), "y": (0, 1)})), seeded()
    points = torch.quasirandom.SobolEngine(2, True, 0).draw(2048)
    truths = 0.3 + 0.4 * torch.rand(2000, 2, generator=generator)
    data = truths + 0.03 * torch.tensor(excess).sqrt() * torch.randn(2000, 2, generator=generator)
    logs, own = (
        -0.5 * ((x - data[:, None]) / 0.03).square().sum(-1) for x in (points, truths[:, None])
    )
    return calibration._choose(logs, own[:, 0], prior, points, truths)


def test_the_temperature_serves_the_parameter_that_is_worst_off():
    """The score's optimum is the mean, 3, and the worse parameter needs 4."""
    assert chosen([2.0, 4.0]).temperature == approx(4, rel=0.15)
    assert chosen([1.0, 1.0]).temperature == approx(1, abs=0.15)


def test_the_edge_of_the_search_is_never_passed_over_in_silence(tmp_path, monkeypatch):
    hottest = calibration.Calibration(calibration.HOTTEST, 0.5, 0.9)
    monkeypatch.setattr(model_grid, "calibrate", lambda *_: hottest)
    posterior = written(tmp_path, ([0.5], [0, 9], [0.1, 0.9]), 16).infer(placed(10, mu=(0.5, 0.5)))
    assert "edge of its search" in posterior.warnings[0] and posterior.verdict == "do not quote"


@pytest.mark.parametrize(("a", "coarse"), [((-10, 10, 20), True), ((4, 5, 6), False)])
@pytest.mark.slow
def test_a_model_that_its_neighbours_do_not_predict_widens_the_posterior(tmp_path, a, coarse):
    grid, slit = (
        written(tmp_path, ([0.5], a, [0.2, 0.4]), 128),
        placed(400, mu=(0.5, 0.5), theta=(5, 0.3)),
    )
    of_a, of_b = grid._corrections(slit)[1]
    assert (of_a.min() > 0.07) == coarse and not of_b.any()
    sharp = map_likelihood.MapSurface(
        grid._binned(slit), range(4), slit, grid.calibration(slit).temperature
    )
    spans = [np.ptp(x.on_grid(grid.prior.box.grid).numpy()) for x in (grid.surface(slit), sharp)]
    assert spans[0] < spans[1]


def test_several_slits_give_one_result_in_any_order(tmp_path):
    grid = written(tmp_path, ([0.1, 0.9], [0, 9], [0.1, 0.9]), 32)
    slits = [placed(20), placed(30, seed=1)]
    assert grid.infer_jointly(slits).summary() == grid.infer_jointly(slits[::-1]).summary()
