"""`synthesize`: its files, what takes them, and its long runs."""

import csv
import json
import math
import os
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from astropy.io import fits

import ctr_sbi
from ctr_sbi import InputError
from ctr_sbi.injection.map_cuts import MapCuts
from ctr_sbi.stokes_maps.blurring import seen_map
from ctr_sbi.stokes_maps.cubes import read_map
from ctr_sbi.stokes_maps.manifest import read_manifest
from ctr_sbi.stokes_maps.stokes_map import StokesMap, write_map
from ctr_sbi.synthesis import job, resources
from ctr_sbi.transfer.scattering import Scattering
from helpers import DATA, approx, run_python, seeded
from snapshots import ATOM, LINE, flat_sun, small_sun, write_bifrost, write_porta, write_rh

pytestmark = pytest.mark.usefixtures("no_layout")
ONE_MAP = ("--line", LINE, "--mu", 0.5, "--out", "out")


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    views = {"mu": (0.4, 0.6), "azimuth": (0, 90), "field_scale": (0, 1, 4)}
    suns = [small_sun(8, 8, number) for number in range(2)]
    out = tmp_path_factory.mktemp("made")
    return ctr_sbi.synthesize(suns, line=LINE, out=out, spectra=True, sigma=0.01, **views)


@pytest.fixture
def sweeps(monkeypatch):
    """A list that grows with each sweep."""
    done, usual = [], Scattering.radiation_field
    monkeypatch.setattr(Scattering, "radiation_field", lambda *x: done.append(1) or usual(*x))
    return done


def one_map(tmp_path, sun, **options):
    options = {"line": LINE, "mu": 0.5, "out": tmp_path, "overwrite": True} | options
    return read_map(ctr_sbi.synthesize(sun, **options).maps[0])


def test_validate_takes_the_maps_as_they_are(made):
    record = ctr_sbi.validate(made.manifest, pixels=32, slits=3).record
    assert (record["slits"], record["line"]) == (3, LINE) and record["instrument"]["b_los_sigma"]
    assert "pieced from one box" in record["notes"][0]


def test_the_manifest_lists_each_map_with_what_its_header_says(made):
    rows = list(csv.DictReader(made.manifest.read_text().splitlines()))
    assert list(rows[0]) == ["file", "mu", "azimuth", "snapshot", "field_scale", "compress"]
    assert len(rows) == 24 and made.verdict == "usable" and made.picture.stat().st_size
    for row in rows:
        with fits.open(made.manifest.parent / row["file"]) as file:
            header, names = file[0].header, [x.name for x in file[1:]]
        stated = [header[x] for x in ("MU", "AZIMUTH", "FSCALE")]
        assert stated == [float(row[x]) for x in ("mu", "azimuth", "field_scale")]
        assert names == ["B_LOS", "B_LOS_OUTER", "FIELD"] and header["SNAPSHOT"] == row["snapshot"]
        assert header["CHANGE"] <= 1e-3 and "partial redistribution" in " ".join(header["COMMENT"])


def test_the_field_scales_v_and_the_truth_and_depolarizes(made):
    none, own, strong = (read_map(x) for x in made.maps[:12:4])
    assert not any(x.any() for x in none.planes.values())
    assert strong.planes["field"] == approx(4 * own.planes["field"], rel=0.02)
    assert strong.planes["b_los"] == approx(4 * own.planes["b_los"], rel=0.05, abs=3)
    assert np.square(strong.stokes[1:]).sum() < 0.5 * np.square(none.stokes[1:]).sum()


def test_a_map_is_foreshortened_towards_the_observer_and_compression_shrinks_it(made, tmp_path):
    side = 600 / 725
    assert read_map(made.maps[0]).scales == approx([side, 0.4 * side], rel=2e-3)
    assert read_map(made.maps[1]).scales == approx([0.4 * side, side], rel=2e-3)
    squeezed = one_map(tmp_path, small_sun(), compress=2)
    narrow = one_map(tmp_path, replace(small_sun(), spacing=600))
    assert (squeezed.stokes == narrow.stokes).all() and squeezed.scales == approx(narrow.scales)


def test_a_field_is_added_before_it_is_scaled(tmp_path):
    sun = flat_sun(field=np.array([0, 0, 10.0])[:, None, None, None])
    planes = one_map(tmp_path, sun, add_field=(0, 20, -10), field_scale=2, azimuth=90).planes
    assert [planes["field"].item(), planes["b_los"].item()] == approx(
        [40, 40 * math.sqrt(0.75)], rel=0.02
    )


def test_a_cube_of_spectra_is_reduced_to_its_map_and_analysed(made, cli):
    seen, cube = read_map(made.maps[8]), made.maps[8].with_name(f"{made.maps[8].stem}_spectra.fits")
    slit = ctr_sbi.read_spectra(cube, select={"step": 3}).to_slit(LINE)
    i, q, u = seen.stokes[:, 3]
    assert slit.mu.mean() == approx(0.4, abs=0.003) and slit.psf_fwhm == 0
    # The reduction follows each pixel's Doppler shift, and the map's window is fixed.
    assert torch.stack([slit.q, slit.u]) == approx(100 * np.stack([q, u]) / i, abs=0.06)
    assert np.corrcoef(slit.b_los, seen.planes["b_los"][3])[0, 1] > 0.95
    record = json.loads(cli("analyse", cube, "--select", "step=3", "--json", "--out", ".").out)
    assert record["rests_on"]["signals"] == "both"


def test_the_model_grid_takes_the_manifest_and_pools_the_views(made):
    listed = read_manifest(made.manifest)
    assert (listed.parameters, listed.views) == ({"field_scale": [0, 1, 4]}, 4)
    cuts, mu = MapCuts(made.manifest, 1.0), torch.full((200, 60), 0.4)
    assert len(cuts.quadrant(0, 0)) == 4 * 16
    none, strong = (
        torch.stack(
            cuts.simulate(torch.full((200, 1), x), mu, 1e-4 + 0 * mu, seeded(), pixel_scale=1)
        )
        for x in (0.0, 4.0)
    )
    assert strong.square().mean() < 0.5 * none.square().mean()
    slit = ctr_sbi.Slit(mu[0], *none[:, 0], 0.05, range(60), psf_fwhm=1, line=LINE)
    assert ctr_sbi.ModelGrid(made.manifest).infer(slit).summary()["field_scale"]["median"] < 2


@pytest.mark.parametrize("separator", ",;\t")
def test_a_manifest_that_a_spreadsheet_has_saved_is_the_same(made, separator):
    rows = (line.split(",") for line in made.manifest.read_text().splitlines())
    saved = made.manifest.with_name("saved.csv")
    saved.write_text("".join(separator.join([*row[::-1], "\n"]) for row in rows))
    assert read_manifest(saved) == read_manifest(made.manifest)


def test_a_periodic_map_is_blurred_on_the_sky_however_it_is_skewed(tmp_path):
    steps = np.array([[0.1, 0.08], [-0.2, 0.25]])
    wave = np.cos(2 * np.pi * np.indices((16, 16)).sum(0) / 16)
    write_map(
        tmp_path / "a.fits",
        StokesMap(np.stack([1 + 0 * wave, wave / 100, 0 * wave]), steps, True),
        {},
    )
    number = np.linalg.norm(np.linalg.solve(steps.T, [2 * np.pi / 16] * 2))
    ratios = seen_map(tmp_path / "a.fits", 0.6, ctr_sbi.simulators.Line.named(LINE), None).values
    assert ratios[..., 0].max() == approx(math.exp(-((number * 0.6 / 2.355) ** 2) / 2), rel=2e-3)


def test_a_stored_map_and_manifest_of_format_1_are_read():
    manifest = read_manifest(DATA / "format-1" / "synthetic" / "maps.csv")
    seen = read_map(manifest.files[-1])
    assert manifest.parameters == {"field_scale": [0, 2]} and seen.periodic
    assert seen.planes["field"] == approx(20, rel=1e-3) and seen.planes["b_los"] == approx(
        10, rel=0.02
    )


def test_each_layout_gives_the_same_map_and_bifrosts_files_are_one_snapshot(cli, tmp_path):
    sun = small_sun()
    files = [write_rh(tmp_path / "rh.hdf5", sun, y_descends=True), *write_bifrost(tmp_path, sun)]
    said = cli("synthesize", *files, *ONE_MAP)
    assert said.out.startswith("Usable: 2 maps") and "Expect about" in said.err
    first, second = (read_map(x).stokes for x in (tmp_path / "out").glob("*.fits"))
    assert np.abs(first - second).max() < 2e-3 * first.max()


def test_a_porta_file_knows_its_line(cli, tmp_path):
    path = write_porta(tmp_path / "a.pmd", small_sun())
    assert "Give --line ca-i-4227" in cli("synthesize", path, *ONE_MAP).err
    assert cli("synthesize", path, *ONE_MAP[2:]).status == 0
    assert fits.getval(next(tmp_path.glob("out/*.fits")), "LINE") == "ca-i-4227"


def test_populations_and_an_atom_of_ones_own(tmp_path):
    sun = flat_sun()
    lower = 4e-5 * sun.hydrogen_density / (1 + (sun.temperature / 14500) ** 10)
    own = replace(
        sun, lower_population=lower, destruction=1e-3, atom=replace(ATOM, wavelength=5000)
    )
    full, half = (
        one_map(tmp_path, replace(own, atom=replace(own.atom, polarizability=x)), line="mine")
        for x in (0.1, 0.05)
    )
    assert (
        full.stokes[1] == approx(2 * half.stokes[1], rel=0.05) and "b_los_outer" not in full.planes
    )
    hot = replace(own, destruction=None, upper_population=lower * np.exp(-1e5 / sun.temperature))
    found = ctr_sbi.synthesize(hot, mu=0.5, most_sweeps=3, out=tmp_path / "hot")
    assert "populations-inconsistent" in [x.code for x in found.findings]


def test_an_interrupted_run_continues_and_a_finished_one_does_nothing(
    tmp_path, sweeps, monkeypatch
):
    whole, needed = one_map(tmp_path / "whole", small_sun()), len(sweeps)
    monkeypatch.setattr(job, "_SECONDS_BETWEEN_SAVES", 0)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Scattering, "iterates", interrupted(Scattering.iterates, 2 * needed // 3))
        one_map(tmp_path / "parts", small_sun())
    sweeps.clear()
    parts = one_map(tmp_path / "parts", small_sun())
    assert len(sweeps) < 2 * needed // 3 and not list(tmp_path.glob("parts/.*"))
    assert parts.stokes[1:] / parts.stokes[0] == approx(
        whole.stokes[1:] / whole.stokes[0], abs=2e-4
    )
    sweeps.clear()
    one_map(tmp_path / "parts", small_sun(), overwrite=False)
    assert not sweeps


def interrupted(iterates, after):
    done = []

    def some(*arguments):
        for each in iterates(*arguments):
            done.append(1)
            if len(done) > after:
                raise KeyboardInterrupt
            yield each

    return some


@pytest.mark.slow
def test_nothing_of_another_run_is_overwritten_but_views_can_be_added(cli, tmp_path):
    run = ("synthesize", write_rh(tmp_path / "a.hdf5", small_sun()), *ONE_MAP)
    assert cli(*run).status == cli(*run, "--azimuth", "0,90").status == 0
    before = {x: x.read_bytes() for x in (tmp_path / "out").iterdir()}
    assert "maps.csv exists, for other maps" in cli(*run).err
    other = (*run, "--azimuth", "0,90", "--add-field", 0, 0, -10)
    assert "other settings" in cli(*other).err
    assert before == {x: x.read_bytes() for x in (tmp_path / "out").iterdir()}
    assert cli(*other, "--overwrite").status == 0


def test_a_run_that_does_not_converge_says_so_and_its_advice_works(cli, tmp_path):
    run = ("synthesize", write_rh(tmp_path / "a.hdf5", small_sun()), *ONE_MAP)
    said = cli(*run, "--most-sweeps", 2)
    header = fits.getheader(next(tmp_path.glob("out/*.fits")))
    assert (said.status, header["VERDICT"]) == (1, "do not quote")
    assert "did not converge" in said.out and header["FIND1"].startswith("not-converged (grave)")
    assert cli(*run, "--most-sweeps", 100, "--overwrite").status == 0


def test_a_box_that_cannot_fit_is_refused_from_its_header(cli, tmp_path, monkeypatch):
    path = write_rh(tmp_path / "a.hdf5", small_sun())
    monkeypatch.setattr("ctr_sbi.transfer.layouts.rh._read", lambda *_: pytest.fail("it was read"))
    assert "GB of memory" in cli("synthesize", path, *ONE_MAP, "--subdivide", 500).err
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")
    assert resources.available_gigabytes() == approx(0.105, rel=0.01)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"random": 0}, "Name a snapshot"),
        ({"line": None}, "Name the line"),
        ({"line": "ca-i-4227"}, "needs a PORTA file"),
        ({"mu": 0}, "--mu takes numbers from 0.02 to 1"),
        ({"azimuth": (90, 90.0)}, "twice"),
        ({"field_scale": -1}, "--field-scale"),
        ({"add_field": (1, 2)}, "BX BY BZ"),
        ({"subdivide": 1.5}, "whole numbers"),
        ({"rays": (4, 6)}, "azimuths"),
        ({"snapshots": [flat_sun(), flat_sun()], "random": 0}, "Two snapshots are called"),
    ],
)
def test_what_cannot_be_done_is_refused_with_the_cause(tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        ctr_sbi.synthesize(**{"random": 1, "line": LINE, "out": tmp_path} | options)


@pytest.mark.slow
def test_snapshots_go_to_slurm_as_a_job_each(cli, tmp_path, monkeypatch):
    """A stand-in for sbatch runs the tasks of the array in turn."""
    commands = tmp_path / "bin"
    commands.mkdir()
    scripts = {
        "sbatch": "cp $1 asked.sh; (for n in 0 1; do SLURM_JOB_ID=7$n SLURM_ARRAY_JOB_ID=7 "
        "SLURM_ARRAY_TASK_ID=$n bash asked.sh; done; touch ended) >log 2>&1 & "
        "echo Submitted batch job 7",
        "srun": f'while [ "$1" != {sys.executable} ]; do shift; done; exec "$@"',
        "sacct": "echo 'JobID|State'; [ ! -e ended ] || echo '7_[0-1]|COMPLETED'",
    }
    files = [write_rh(tmp_path / f"{n}.hdf5", small_sun(number=n)) for n in range(2)]
    run = ("synthesize", *files, *ONE_MAP, "--launcher", "slurm", "--threads", 1)
    with monkeypatch.context() as patch:
        patch.setenv("PATH", str(commands))
        assert "Slurm was not found" in cli(*run).err
    for name, script in scripts.items():
        (commands / name).write_text(f"#!/bin/bash\n{script}\n")
        (commands / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{commands}{os.pathsep}{os.environ['PATH']}")
    assert "check --launcher-option" in cli(*run, "--launcher-option", "queue=cpu").err
    assert cli(*run, "--launcher-option", "partition=cpu").out.startswith("Usable: 2 maps")
    asked = (tmp_path / "asked.sh").read_text()
    assert all(
        x in asked for x in ("--partition=cpu", "--array=0-1", "--time=240", "--signal=USR2")
    )


@pytest.mark.slow
def test_no_other_job_imports_numba(tmp_path):
    program = "import sys, ctr_sbi, ctr_sbi.cli; [getattr(ctr_sbi, x) for x in ctr_sbi.__all__];"
    assert (
        run_python("-c", program + "print('numba' in sys.modules)", cwd=tmp_path).stdout
        == "False\n"
    )
