"""Profiles, maps and curves in time: their tables, their images and their pictures."""

import csv
import json

import numpy as np
import pytest
import sunpy.map
import torch
from astropy import units
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

import ctr_sbi
from ctr_sbi import InputError
from ctr_sbi.observing.slit import columns_of, like
from ctr_sbi.readers.columns import mask_files
from ctr_sbi.readers.columns.region_masks import named_regions, region_masks
from helpers import approx, observed

pytestmark = pytest.mark.usefixtures("no_layout")

SUN = ("simulate", "--line", "mg-ii-k", "--field", 60, "--pixels", 96)


def test_a_profile_has_a_row_for_each_cell_with_units_and_limits():
    profile = torch.tensor([0.0, 0, 1, 1, 1]).repeat_interleave(67)
    table = ctr_sbi.map_field(
        observed(0.85, 0, pixels=335, profile=profile), width=37 * units.arcsec
    ).table()
    assert table["first"].tolist() == [0, 67, 134, 201, 268] and table["last"][-1] == 334
    assert table["position"].tolist() == approx((0.55 * (33 + 67 * np.arange(5))).tolist())
    assert (table["median"].unit, table["position"].unit) == ("G", "arcsec")
    assert table["limit"].tolist() == ["upper", "upper", "", "", ""] and table["low_95"][0] == 0
    ends = np.array(
        [table[name][2:] for name in ("low_95", "low_68", "median", "high_68", "high_95")]
    )
    assert (np.diff(ends, axis=0) > 0).all() and table["high_95"][0] < table["median"][3]


def test_cells_that_cannot_be_are_refused_and_a_remainder_joins_the_last():
    slit = observed(0.5, 0, pixels=104, scale=1.0, psf=3)
    assert ctr_sbi.map_field(slit, 25).table()["last"].tolist() == [24, 49, 74, 103]
    assert len(ctr_sbi.map_field(slit[np.r_[:25, 50:104]], 25).table()) == 3
    with pytest.raises(InputError, match="narrower than the PSF"):
        ctr_sbi.map_field(slit, 2)
    with pytest.raises(InputError, match="positions"):
        ctr_sbi.map_field(ctr_sbi.Slit([0.5] * 3, [0] * 3, [0] * 3, 0.1), 5)


@pytest.mark.parametrize("pixels", [90, 104])
def test_the_picture_of_a_map_ends_where_the_slits_do(pixels):
    slits = [observed(0.5, seed, pixels=pixels, scale=1.0, psf=3) for seed in (0, 1)]
    meshes = (axis.collections for axis in ctr_sbi.plot(ctr_sbi.map_field(slits, 25)).axes[:3])
    assert [x[0].get_coordinates()[-1, 0, 1] for x in meshes] == approx([pixels - 0.5] * 3)


@pytest.mark.slow
def test_sunpy_opens_the_map_of_a_raster_in_the_right_place(cli, tmp_path):
    cli(*SUN, "--network", 8, "--steps", 18, "--step", 2, "--out", "r.csv")
    slits = [ctr_sbi.read_slit(path) for path in sorted(tmp_path.glob("r_0*.csv"))]
    found, truth = ctr_sbi.map_field(slits, 13), Table.read("r_truth.txt", format="ascii.csv")
    table, image = found.table(), sunpy.map.Map(found.write("map.fits"), hdus=0)
    places = image.pixel_to_world(table["cell"] * units.pix, table["slit"] * units.pix)
    cells = {
        name: np.reshape(truth[name], (-1, 12)).mean(1)
        for name in truth.colnames[2:]
        if name != "time"
    }
    assert places.Tx.arcsec == pytest.approx(cells["solar_x [arcsec]"], abs=0.02)
    assert places.Ty.arcsec == pytest.approx(cells["solar_y [arcsec]"], abs=0.02)
    assert image.date.isot.startswith("2015-09-03T17:03") and image.unit == "G"
    measured = table["limit"] == ""
    assert image.data.ravel()[measured] == pytest.approx(table["median"][measured], rel=1e-6)
    assert np.isnan(image.data.ravel()[~measured]).all() and truth["field [G]"].mean() == approx(
        60, rel=1e-3
    )
    assert (
        np.corrcoef(np.log(table["median"]), np.log(cells["field [G]"]))[0, 1]
        > 4 / len(table) ** 0.5
    )
    with pytest.raises(InputError, match="exists"):
        found.write("map.fits")
    uneven = ctr_sbi.map_field([slits[n] for n in (0, 1, 9)], 13).write("uneven.fits")
    assert fits.getheader(uneven)["CTYPE1"] == "POSITION"


@pytest.mark.slow
def test_analyse_draws_a_time_series_and_says_that_it_changes(cli, tmp_path):
    cli(*SUN, "--spectra", "--exposures", 6, "--growth", 30, "--cadence", 20, "--out", "t.fits")
    analysis = ctr_sbi.analyse("t.fits", out="out", cell_width=107)
    table = Table.read(tmp_path / "out" / "t_map.ecsv")
    assert (
        table["time"][-1] == "2015-09-03T17:04:40" and table["median"][-1] > 4 * table["median"][0]
    )
    assert "field-varies" in [x["code"] for x in analysis.record["findings"]]
    assert WCS(fits.getheader("out/t_map.fits")).wcs_pix2world([[0, 0, 5]], 0)[0, 2] == approx(100)
    assert (
        "Where the field is" in analysis.page.read_text()
        and (tmp_path / "out" / "t_map.pdf").exists()
    )
    (row,) = csv.DictReader((tmp_path / "out" / "results.csv").read_text().splitlines())
    radius = 953 - 1.11 * 47.5
    assert [float(row[x]) for x in ("solar_x", "solar_y")] == approx(
        [radius / 2, radius * 0.866], abs=0.1
    )
    assert (
        row["time"] == "2015-09-03T17:03:50"
        and 0.12 < float(row["mu_low"]) < float(row["mu"]) < 0.5
    )


@pytest.mark.slow
def test_regions_of_the_command_are_ranges_cuts_or_files(cli, tmp_path):
    slit = observed(0.5, 0, pixels=40, scale=1.0)
    slit = like(slit, columns_of(slit) | {"intensity": np.arange(1.0, 41)})[np.r_[:5, 6:40]]
    (tmp_path / "m.txt").write_text("mask\n" + "1\n" * 8 + "0\n" * 32)
    np.save("m.npy", np.arange(39) < 8)

    def pixels(*texts):
        masks = region_masks(named_regions(texts), [slit], [])
        return {name: slit.rows[x[0]].tolist() for name, x in masks.items()}

    assert pixels("n=:2,37:")["n"] == [1, 2, 38, 39, 40] and len(pixels("n=0:10")["the rest"]) == 30
    assert pixels("I>1.8")["I>1.8"] == [38, 39, 40] and pixels("n=I<5%", "c=rest")["n"] == [1, 2]
    assert pixels("n=m.txt")["n"] == [1, 2, 3, 4, 5, 7, 8] and pixels("n=m.npy")["n"][-1] == 9
    np.save("short.npy", np.ones(12))
    for text, phrase in [
        ("n=50:60", "from 0 to 39"),
        ("n=short.npy", "1 x 12"),
        ("n=nothing", "no such file"),
    ]:
        with pytest.raises(InputError, match=phrase):
            pixels(text)
    command = (
        "analyse",
        ctr_sbi.write_slit(slit, "s.csv"),
        "--out",
        "out",
        "--region",
        "a=0:20",
        "--region",
    )
    assert "overlap" in cli(*command, "b=10:30").err and not (tmp_path / "out").exists()
    record = json.loads(cli(*command, "b=rest", "--json").out)
    assert [x["pixels"] for x in record["regions"].values()] == [19, 20]
    assert 0 < record["region_comparisons"][0]["probability_stronger"] < 1


@pytest.mark.parametrize("text", ["0,?,1,1\n1,0,0,1\n", "mask\nNaN\n1\n0\n", "mask\n#N/A\n1\n0\n"])
def test_a_spoilt_first_row_of_a_mask_is_no_header(text):
    with pytest.raises(ctr_sbi.InputError, match="no row of 0 and 1"):
        mask_files._from_text(text)
    assert mask_files._from_text("```\nThe network of run 1\n0 1\n```\n").tolist() == [[0, 1]]
