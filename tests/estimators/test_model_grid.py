import itertools
import json

import numpy as np
import pytest
import torch
from astropy.io import fits
from scipy.ndimage import gaussian_filter

import ctr_sbi
from benchmarks import judge, model_grid, real_slit
from ctr_sbi import InputError, ModelGrid, Slit
from ctr_sbi.diagnostics import report
from ctr_sbi.injection.map_cuts import MapCuts
from ctr_sbi.simulators import CTR, Line
from ctr_sbi.stokes_maps import blurring
from ctr_sbi.stokes_maps.cubes import read_map
from helpers import SLITS, changed, seeded, share_tolerance, simulate, width

pytestmark = pytest.mark.usefixtures("no_layout")

SCALE = 0.5
LYMAN = Line.named("ly-alpha")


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


@pytest.mark.slow
def test_maps_of_the_ctr_model_give_the_exact_posterior(cli, tmp_path, exact, paper_slit):
    grid = write_grid(
        tmp_path, np.linspace(-10, 20, 7), np.linspace(0, 1, 6), np.linspace(0.1, 0.9, 6), 128
    )
    command = ("infer", SLITS / "paper_n200.csv", "--model-grid", grid, "--psf-fwhm", 0)
    calibrated = json.loads(cli(*command, "--json").out)["calibration"]
    # These maps' points are independent, so there is little to correct.
    assert 1 <= calibrated["temperature"] < 2
    command += ("--uncorrected",)
    result = json.loads(cli(*command, "--json", "--out", "out").out)
    assert list(result["parameters"]) == ["a", "b"] and result["fit"]["p_value"] > 0.01
    for name, row in result["parameters"].items():
        expected = exact.infer(paper_slit).summary()[name]
        assert row["median"] == pytest.approx(expected["median"], abs=0.5 * width(expected))
    assert sum("narrower than the grid's spacing" in text for text in result["warnings"]) == 2
    assert "uncorrected" in result["warnings"][2] and "calibration" not in result


@pytest.mark.slow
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
    ratios = blurring.seen_map(tmp_path / "map.fits", 3.0, LYMAN, None).values
    assert ratios[..., 0].astype(float).mean() == pytest.approx(0.9, abs=1e-3)


def test_blurred_maps_are_cached_until_a_map_changes(small, monkeypatch, tmp_path):
    monkeypatch.setenv("CTR_SBI_CACHE", str(tmp_path / "cache"))
    slit, reads, read = simulate(pixels=5), [], blurring.read_map
    ModelGrid(small, psf_fwhm=0).infer(slit)
    monkeypatch.setattr(
        blurring, "read_map", lambda path, *rest: reads.append(path.name) or read(path, *rest)
    )
    write_cube(small.with_name("3.fits"), ctr_map(1.0, 0.5, 0.1, 16, seeded(9)))
    ModelGrid(small, psf_fwhm=0).infer(slit)
    assert reads == ["3.fits"]


def test_small_maps_and_the_edge_of_the_grid_are_flagged(small):
    warnings = " ".join(
        ModelGrid(small, psf_fwhm=0, calibrated=False).infer(simulate((15, 0.9))).warnings
    )
    assert "too few independent samples" in warnings and "upper edge of the model grid" in warnings


@pytest.mark.parametrize(
    ("spoil", "phrase"),
    [
        (
            lambda grid: grid.write_text(grid.read_text().rpartition("\n")[0]),
            "hole.*mu = 0.9, a = 1, b = 0.9",
        ),
        (lambda grid: grid.write_text(grid.read_text() + "\n0.fits,0.1,0,0.1"), "twice"),
        (lambda grid: grid.with_name("2.fits").unlink(), "2.fits is missing"),
        (
            lambda grid: write_cube(grid.with_name("2.fits"), np.ones((5, 9, 9))),
            r"2.fits.*\(5, 9, 9\)",
        ),
        (
            lambda grid: write_cube(grid.with_name("2.fits"), np.zeros((3, 9, 9))),
            "I must be positive",
        ),
        (
            lambda grid: write_cube(grid.with_name("2.fits"), np.ones((3, 9, 9)), CUNIT="kg"),
            "pixel scale.*does not convert",
        ),
    ],
)
def test_faults_of_the_grid_are_named(small, spoil, phrase):
    spoil(small)
    with pytest.raises(InputError, match=phrase):
        ModelGrid(small, psf_fwhm=1).infer(simulate(pixels=5))


@pytest.fixture(scope="module")
def structured(tmp_path_factory):
    nodes = ([0.5], [2, 8, 20], np.linspace(0, 1, 5))
    return model_grid.write_grid(tmp_path_factory.mktemp("grid"), judge.cells(5), nodes, scale=1)


@pytest.mark.slow
def test_intervals_cover_other_snapshots_only_when_calibrated(structured):
    random, count = np.random.default_rng(0), 150
    instrument = judge.Instrument("ly-alpha", np.full(120, 0.5), 1.11, 3.0, 0.05)
    suns = [
        model_grid.plain_sun(random.uniform(2, 20), random.random(), judge.cells(5))
        for _ in range(count)
    ]
    slits = [judge.observe(sun, instrument, random) for sun in suns]
    right, narrow = (
        np.mean(
            [
                real_slit.held(grid.infer(s), sun.a, sun.b)
                for s, sun in zip(slits, suns, strict=True)
            ],
            0,
        )
        for grid in (ModelGrid(structured), ModelGrid(structured, calibrated=False))
    )
    assert right[:2] == pytest.approx([0.9, 0.9], abs=share_tolerance(0.9, count))
    assert narrow[:2].max() < 0.7 and right[3] < 0.55


def test_the_temperature_follows_the_slits_own_spacing_and_several_slits_add_up(structured):
    grid = ModelGrid(structured, psf_fwhm=3)
    slits = [simulate(pixels=60, mu=(0.5, 0.5), seed=seed) for seed in range(2)]
    close, far = (
        [changed(s, position=step * torch.arange(60)) for s in slits] for step in (0.6, 12)
    )
    temperatures = [
        grid.infer_jointly(each).details["calibration"]["temperature"]
        for each in (close[:1], close, far[:1])
    ]
    assert temperatures[0] > 5 * temperatures[2] and temperatures[1] == pytest.approx(
        temperatures[0], rel=0.35
    )


def test_one_psf_comes_from_the_slit_or_the_grid(small):
    slit = simulate(pixels=5)
    blurred = changed(slit, psf_fwhm=1)
    assert (
        ModelGrid(small).infer(blurred).summary()
        == ModelGrid(small, psf_fwhm=1).infer(slit).summary()
    )
    for grid, given, phrase in (
        (ModelGrid(small), slit, "none is given"),
        (ModelGrid(small, psf_fwhm=2), blurred, "conflict"),
    ):
        with pytest.raises(InputError, match=phrase):
            grid.infer(given)


def test_values_of_mu_that_are_too_coarse_or_too_few_are_warned_of(small):
    grid, slit = ModelGrid(small, psf_fwhm=0), simulate(pixels=10, mu=(0.1, 1))
    posterior = grid.infer(slit)
    assert "outside the grid's range" in posterior.warnings[0]
    assert any("too coarse in mu" in text for text in posterior.warnings)
    assert posterior.summary() == grid.infer(slit[:9]).summary()


@pytest.mark.parametrize(
    "cards",
    [
        {
            "CDELT1": 1,
            "CDELT2": 1,
            "PC1_1": 0.48,
            "PC1_2": -0.36,
            "PC2_1": 0.36,
            "PC2_2": 0.48,
            "CUNIT": "arcsecs",
        },
        {"CD1_1": -0.6 / 3600, "CD2_2": 0.6 / 3600, "CUNIT1": "Degree", "CUNIT2": "Degree"},
        {"CDELT1": 0.4348, "CDELT2": 434.8, "CUNIT1": "Mm", "CUNIT2": "KM"},
    ],
)
def test_the_scale_and_the_planes_of_an_iquv_cube(tmp_path, cards):
    stokes = 1 + np.arange(4.0)[:, None, None] * np.ones((4, 6, 7))
    fits.writeto(tmp_path / "map.fits", stokes, fits.Header(cards))
    seen = read_map(tmp_path / "map.fits", LYMAN, None)
    found, scales = seen.stokes, seen.scales
    assert scales == pytest.approx([0.6, 0.6], rel=1e-3) and (found == stokes[:3]).all()


def test_a_cube_of_spectra_is_reduced_as_extract_does(tmp_path):
    offset, centre = np.linspace(-1, 1, 41), ctr_map(5.0, 0.5, 0.5, 6, seeded())
    spectra = centre[:, None] * np.exp(-((offset / 0.3) ** 2))[:, None, None]
    spectra[1, np.abs(offset) > 0.12] *= 9
    scale = {"CTYPE3": "WAVE", "CUNIT3": "nm", "CRVAL3": 121.567, "CRPIX3": 21, "CDELT3": 0.005}
    write_cube(tmp_path / "map.fits", spectra, **scale)
    seen = read_map(tmp_path / "map.fits", LYMAN, None)
    found, scales = seen.stokes, seen.scales
    assert found[1:] / found[0] == pytest.approx(centre[1:] / centre[0], rel=1e-5)
    assert scales.tolist() == [SCALE, SCALE]


def test_held_out_cuts_share_no_point_with_the_training_cuts(small):
    cuts, theta = MapCuts(small, 0), torch.tensor([[0, 0.1]] * 50)
    seen, unseen = (
        {
            *map(
                tuple,
                torch.stack(
                    each.simulate(
                        theta, torch.full((50, 40), 0.1), torch.zeros(()), seeded(), pixel_scale=0.5
                    ),
                    -1,
                )
                .flatten(0, 1)
                .tolist(),
            )
        }
        for each in (cuts, cuts.held_out())
    )
    assert 180 < len(seen) <= 192 and len(unseen) == 64 and not seen & unseen


@pytest.mark.slow
def test_a_network_trains_on_the_maps_and_both_get_reports(cli, structured, tmp_path, monkeypatch):
    monkeypatch.setattr(report, "_SLITS", dict.fromkeys(report._SLITS, (100, 100)))
    settings = ("steps=3", "batch_pixels=512", "report=none", "out=deep/net.safetensors")
    assert cli("train", "+experiment=model_grid", f"manifest={structured}", *settings).status == 0
    network = ctr_sbi.load("deep/net.safetensors")
    assert '"/' not in json.dumps(
        network.metadata
    ) and network.for_report().simulator.quadrants == (3,)
    assert not ctr_sbi.diagnose(network).passed
    assert cli("diagnose", "--model-grid", structured, "--psf-fwhm", 3, "--out", ".").status == 0
    (tmp_path / "deep" / "net.safetensors").rename(tmp_path / "moved.safetensors")
    assert "maps that it was trained on" in ctr_sbi.load("moved.safetensors").doubts[0]
