import itertools
import json

import numpy as np
import pytest
import torch
from astropy.io import fits
from scipy.ndimage import gaussian_filter

from ctr_sbi import InputError, ModelGrid, Slit
from ctr_sbi.maps import cubes
from ctr_sbi.simulators import CTR
from helpers import SLITS, seeded, simulate, width

SCALE = 0.5


def ctr_map(a, b, mu, size, generator, patch=1):
    """Square patches of independent facets, each with a brightness of its own."""
    count = size // patch
    q, u = CTR().simulate(torch.tensor([[a, b]]), torch.full((count**2,), mu), 0, generator)
    brightness = 0.5 + torch.rand(count**2, generator=generator)
    stokes = (brightness * torch.cat([torch.ones_like(q), q / 100, u / 100])).view(3, count, count)
    return stokes.repeat_interleave(patch, 1).repeat_interleave(patch, 2).numpy()


def write_cube(path, stokes, **cards):
    header = fits.Header({"CDELT1": SCALE, "CDELT2": SCALE, "CUNIT": "arcsec"} | cards)
    fits.writeto(path, stokes, header, overwrite=True)


def write_grid(folder, a_values, b_values, mu_values, size, patch=1):
    generator, lines = seeded(), ["file,mu,a,b"]
    for n, (mu, a, b) in enumerate(itertools.product(mu_values, a_values, b_values)):
        write_cube(
            folder / f"{n}.fits", ctr_map(float(a), float(b), float(mu), size, generator, patch)
        )
        lines.append(f"{n}.fits,{mu},{a},{b}")
    (folder / "grid.csv").write_text("\n".join(lines))
    return folder / "grid.csv"


@pytest.fixture
def small(tmp_path):
    return write_grid(tmp_path, [0, 1], [0.1, 0.9], [0.1, 0.9], 16)


def test_maps_of_the_ctr_model_give_the_exact_posterior(cli, tmp_path, exact, paper_slit):
    grid = write_grid(
        tmp_path, np.linspace(-10, 20, 7), np.linspace(0, 1, 6), np.linspace(0.1, 0.9, 6), 128
    )
    command = ("infer", SLITS / "paper_n200.csv", "--model-grid", grid, "--psf-fwhm", 0)
    result = json.loads(cli(*command, "--json", "--out", "out").out)
    assert list(result["parameters"]) == ["a", "b"] and result["fit"]["p_value"] > 0.01
    for name, row in result["parameters"].items():
        expected = exact.infer(paper_slit).summary()[name]
        assert row["median"] == pytest.approx(expected["median"], abs=0.5 * width(expected))
    assert ["narrower than the grid's spacing" in text for text in result["warnings"]] == [True] * 2


def test_the_field_needs_the_right_blur(tmp_path):
    fwhm, truth = 2.0, 0.3
    grid = write_grid(tmp_path, [2, 5, 10], np.linspace(0, 1, 6), [0.5], 512, patch=4)
    sun = gaussian_filter(
        ctr_map(5.0, truth, 0.5, 400, seeded(1), 4), [0, *[fwhm / SCALE / 2.3548] * 2]
    )
    seen = sun[:, 10::21, 10::21].reshape(3, -1)
    q, u = 100 * seen[1:] / seen[0] + np.random.default_rng(0).normal(0, 0.05, seen[1:].shape)
    slit = Slit(np.full(len(q), 0.5), q, u, 0.05)
    right, wrong = (ModelGrid(grid, psf_fwhm=each).infer(slit).summary()["b"] for each in (fwhm, 0))
    assert abs(right["median"] - truth) < 3 * width(right)
    assert wrong["median"] - truth > 5 * width(wrong)


def test_stokes_values_are_blurred_not_their_ratios(tmp_path):
    bright = np.indices((64, 64)).sum(0) % 2
    write_cube(
        tmp_path / "map.fits",
        np.stack([1 + 8.0 * bright, 0.09 * bright, 0.0 * bright]),
        CUNIT="km",
        CDELT1=360,
        CDELT2=360,
    )
    histogram = cubes.map_histogram(tmp_path / "map.fits", 3.0, 0.04)
    assert histogram.mass.double().sum(1) @ histogram.q == pytest.approx(0.9, abs=1e-3)


def test_histograms_are_cached_until_a_map_changes(small, monkeypatch):
    slit, reads, read = simulate(pixels=5), [], cubes._read
    ModelGrid(small, psf_fwhm=0).infer(slit)
    monkeypatch.setattr(cubes, "_read", lambda path: reads.append(path.name) or read(path))
    write_cube(small.with_name("3.fits"), ctr_map(1.0, 0.5, 0.1, 16, seeded(9)))
    ModelGrid(small, psf_fwhm=0).infer(slit)
    assert reads == ["3.fits"]


def test_small_maps_and_the_edge_of_the_grid_are_flagged(small):
    warnings = " ".join(ModelGrid(small, psf_fwhm=0).infer(simulate((15, 0.9))).warnings)
    assert "too few independent samples" in warnings and "upper edge of the model grid" in warnings


@pytest.mark.parametrize(
    ("spoil", "phrase"),
    [
        (
            lambda grid: grid.write_text(grid.read_text().rpartition("\n")[0]),
            "hole.*mu = 0.9, a = 1, b = 0.9",
        ),
        (lambda grid: grid.write_text(grid.read_text() + "\n0.fits,0.1,0,0.1"), "twice"),
        (
            lambda grid: grid.write_text(grid.read_text().replace(".fits,0.9", ".fits,0.8")),
            "outside the grid's range",
        ),
        (lambda grid: grid.with_name("2.fits").unlink(), "2.fits is missing"),
        (
            lambda grid: write_cube(grid.with_name("2.fits"), np.ones((4, 9, 9))),
            r"2.fits.*\(4, 9, 9\)",
        ),
        (
            lambda grid: write_cube(grid.with_name("2.fits"), np.zeros((3, 9, 9))),
            "I must be positive",
        ),
        (
            lambda grid: write_cube(grid.with_name("2.fits"), np.ones((3, 9, 9)), CUNIT="kg"),
            "pixel scale",
        ),
    ],
)
def test_faults_of_the_grid_are_named(small, spoil, phrase):
    spoil(small)
    with pytest.raises(InputError, match=phrase):
        ModelGrid(small, psf_fwhm=1).infer(simulate(pixels=5))
