"""Masks, the headers of maps, and records that are repeated after something has changed."""

import json
import shutil

import numpy as np
import pytest
import sunpy.map
import torch
from astropy.io import fits
from astropy.table import Table
from scipy import stats

import ctr_sbi
from ctr_sbi import InputError
from ctr_sbi.analysis.repeating import Repeat
from ctr_sbi.observing.reduced import Reduced
from ctr_sbi.readers.columns.region_masks import region_masks
from ctr_sbi.results.inputs import described_grid, found_again
from ctr_sbi.results.latex import in_latex
from helpers import approx, observed, simulate
from rasters import MOMENT, READING, counts, header, placed, spectra_of

pytestmark = pytest.mark.usefixtures("no_layout")


def masked(where, slits):
    findings = []
    return np.array(region_masks({"n": where}, slits, findings)["n"]), findings


def test_a_mask_with_coordinates_is_put_onto_the_slits_by_them(tmp_path):
    """A slit-jaw image of half-arcsec pixels, with north down and x along its rows."""
    axes = [("HPLN-TAN", "arcsec", 1.0, -5.0, 0.5), ("HPLT-TAN", "arcsec", 1.0, 810.0, -0.5)]
    x, y = -5 + 0.5 * np.arange(30), 810 - 0.5 * np.arange(140)[:, None]
    image, slits = ((y > 780.2) & (x > 1)).astype("u1"), [placed(n) for n in range(3)]
    fits.writeto(tmp_path / "all.fits", image, header(axes))
    found, findings = masked(tmp_path / "all.fits", slits)
    assert found.tolist() == [[n > 0 and k > 30 for k in range(48)] for n in range(3)]
    assert not findings
    fits.writeto(tmp_path / "part.fits", image[:101], header(axes))
    assert "does not reach 30 pixels" in masked(tmp_path / "part.fits", slits)[1][0]
    fits.writeto(tmp_path / "beside.fits", image, header(axes, CRVAL1=300.0))
    with pytest.raises(InputError, match="beside the slits"):
        masked(tmp_path / "beside.fits", slits)


def test_a_mask_of_the_files_own_pixels_survives_bins_a_selection_and_dropped_rows(tmp_path):
    mask = np.arange(48) < np.array([[4], [20], [30], [40]])
    np.save(tmp_path / "mask.npy", mask)
    select = {"slit": "10:45", "step": "1:2"}
    slits = spectra_of(counts(4), header(), select).to_slits(**READING, bin=2)
    assert masked(tmp_path / "mask.npy", slits)[0].sum(1).tolist() == [5, 10]
    columns = {
        "mu": np.full(48, 0.5),
        "q": np.r_[np.nan, np.ones(46) / 9, np.nan],
        "u": np.ones(48) / 9,
    }
    np.save(tmp_path / "row.npy", mask[1])
    slit = ctr_sbi.read_slit(columns, sigma=0.1, unit="percent")
    assert masked(tmp_path / "row.npy", [slit])[0].sum() == 19


def test_a_square_mask_masked_values_and_odd_ranges_are_not_guessed_at(tmp_path):
    np.save(tmp_path / "square.npy", np.arange(4) < np.ones((4, 1)))
    (finding,) = masked(tmp_path / "square.npy", [placed(n, 4) for n in range(4)])[1]
    assert "square" in finding and finding.severity == "caution"
    for where, cause in (("0:10,40:20", "Write it as 20:40"), ("0:10,90:99", "no pixel in 90:99")):
        with pytest.raises(InputError, match=cause):
            masked(where, [placed(0)])
    with pytest.raises(InputError, match="masked values"):
        ctr_sbi.infer_regions(placed(0), {"n": np.ma.masked_less(np.arange(48), 9) > 30})


def test_cells_are_no_finer_than_the_bins():
    found = ctr_sbi.map_field(observed(0.5, 0, pixels=160, scale=1.0, sigma=0.55), 2)
    assert found.width == approx(5) and len(found.cells) == 32
    assert "cells-widened" in [x.code for x in found.findings]


@pytest.mark.parametrize(
    ("observer", "expected"),
    [({"longitude": 20.0}, 20), ({"carrington_longitude": 40.0}, None)],
)
@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_a_map_keeps_its_observer_and_sunpy_turns_it(tmp_path, observer, expected):
    reduced = Reduced(distance=1.3e11, latitude=-3.0, **observer)
    slits = [placed(n, time=MOMENT, reduction=reduced) for n in range(8)]
    image = sunpy.map.Map(ctr_sbi.map_field(slits, 16).write(tmp_path / "map.fits"), hdus=1)
    assert image.observer_coordinate.lat.deg == approx(-3)
    longitude = image.observer_coordinate.lon if expected else image.carrington_longitude
    assert longitude.deg == approx(expected or 40, abs=0.01)
    assert np.isin(image.data[image.data > 0], image.rotate(order=0).data).mean() > 0.7


def test_the_header_of_spectra_reaches_the_slit_and_so_does_a_given_date():
    cards = header(**{"DATE-OBS": None, "CRLN_OBS": 40.0, "CRLT_OBS": -3.0})
    slit = spectra_of(counts(1), cards).to_slit(**READING, date="2021-09-08")
    assert (slit.reduction.carrington_longitude, slit.reduction.latitude) == (40, -3)
    assert slit.time == "2021-09-08T00:00:00"


@pytest.mark.parametrize(("seconds", "axis"), [((0, 10, 20), "UTC"), ((0, 12, 20), "STEP")])
def test_a_map_has_an_axis_of_time_only_where_that_agrees_with_its_table(tmp_path, seconds, axis):
    slits = [placed(n, time=f"2021-10-08T17:40:{x:02}") for n, x in enumerate(seconds)]
    for slit in slits:
        slit.solar_x = slits[0].solar_x
    found = ctr_sbi.map_field(slits, 24)
    assert fits.getheader(found.write(tmp_path / "map.fits"))["CTYPE3"] == axis
    for stored in (
        Table.read(found.write(tmp_path / "map.ecsv")),
        Table.read(tmp_path / "map.fits", "CELLS"),
    ):
        assert (stored["limit"] == "none").tolist() == (found.table()["limit"] == "").tolist()


@pytest.mark.slow
def test_slit_files_go_by_their_times_and_their_masks_go_with_them(cli, tmp_path):
    times = {"t10": 2, "t8": 0, "t9": 1}
    names = [
        ctr_sbi.write_slit(placed(n, time=f"2021-10-08T17:4{n}:00"), f"{x}.csv")
        for x, n in times.items()
    ]
    masks = [np.arange(48) < 10 * (1 + n) for n in times.values()]
    found = ctr_sbi.analyse(
        names, out=".", region={"n": masks}, checkpoint=ctr_sbi.load("real-slit")
    )
    assert [x.time[15] for x in found.posterior.slits] == ["0", "1", "2"]
    ordered = ctr_sbi.infer_regions(found.posterior.slits, {"n": [masks[n] for n in (1, 2, 0)]})
    assert found.regions.summary()["n"]["median"] == approx(
        ordered.summary()["n"]["median"], rel=1e-4
    )
    assert "reordered" in [x.code for x in found.posterior.findings]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    (folder / "mask.txt").write_text("1\n" * 24 + "0\n" * 24)
    slit = ctr_sbi.write_slit(placed(0), folder / "slit.csv")
    options = {"region": [f"n={folder / 'mask.txt'}"], "b_range": (0, 0.95), "cell_width": 24}
    return ctr_sbi.analyse(slit, out=folder / "out", **options).page.with_suffix(".json")


def edited(stored, change):
    record = json.loads(stored.read_text())
    change(record)
    (path := stored.with_name("edited.json")).write_text(json.dumps(record))
    return str(path)


@pytest.mark.slow
def test_the_users_flags_beat_the_stored_ones_and_their_rivals(stored):
    repeat = Repeat(str(stored), {"cell_width": 12, "field_range": (5, 60), "region": ["m=0:9"]})
    assert repeat.settings == {"cell_width": 12, "field_range": (5, 60), "region": ["m=0:9"]}
    assert [x.code for x in repeat.changes] == ["option-replaced"]
    assert Repeat(str(stored), {}).settings["cell_width"] == 24


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x.pop("options"),
        lambda x: x["options"].update(a_range="0 5"),
        lambda x: x["options"].update(checkpoint=3),
        lambda x: x["inputs"][0].pop("sha256"),
        lambda x: x.update(inputs=["slit.csv"]),
    ],
)
def test_an_edit_that_cannot_be_used_is_refused(stored, change):
    with pytest.raises(InputError, match="damaged, or was edited"):
        ctr_sbi.analyse(edited(stored, change))


@pytest.mark.parametrize("region", [{"n": "40:48"}, ["n=40:48"]])
def test_an_edited_region_is_used_as_it_stands(stored, region):
    path = edited(stored, lambda x: x["options"].update(region=region))
    assert Repeat(path, {}).settings["region"] == {"n": "40:48"}


def test_a_slip_in_the_json_is_said_to_be_one(stored):
    (slip := stored.with_name("slip.json")).write_text(stored.read_text().replace('",', '",,', 1))
    with pytest.raises(InputError, match="not a whole result"):
        ctr_sbi.analyse(slip)


@pytest.mark.slow
def test_a_repeat_is_pointed_at_moved_data_and_an_earlier_one_says_what_changed(stored, tmp_path):
    def as_released(record):
        record.pop("rests_on")
        record["options"]["region"] = {"n": "0:20"}
        record["inputs"][0] |= {"name": "gone/slit.csv", "path": "gone/slit.csv"}

    path = edited(stored, as_released)
    with pytest.raises(InputError, match="name it or its folder after the result"):
        ctr_sbi.analyse(path)
    shutil.copy(stored.parents[1] / "slit.csv", tmp_path / "renamed.csv")
    assert Repeat(path, {}, [str(tmp_path / "renamed.csv")]).files == [
        str(tmp_path / "renamed.csv")
    ]
    with pytest.raises(InputError, match="none of that result's inputs"):
        Repeat(str(stored), {}, [str(ctr_sbi.write_slit(placed(1), tmp_path / "other.csv"))])
    slit = placed(0)
    slit.dropped["a hairline"] = 2
    ctr_sbi.write_slit(slit, tmp_path / "slit.csv")
    found = ctr_sbi.analyse([path, tmp_path], out=tmp_path).posterior
    assert {"input-changed", "positions-changed"} <= {x.code for x in found.findings}


def test_a_repeat_notices_that_a_grids_maps_have_changed(tmp_path):
    rows = [f"{mu}-{tilt}.npy,{mu},{tilt}" for mu in (0.4, 0.6) for tilt in (0, 1)]
    (manifest := tmp_path / "grid.csv").write_text("\n".join(["file,mu,tilt", *rows]))
    for row in rows:
        (tmp_path / row.split(",")[0]).write_text(row)
    entry, changes = described_grid(str(manifest), tmp_path), []
    found_again(entry, tmp_path, (), changes)
    assert not changes
    (tmp_path / "0.6-1.npy").write_text("another map")
    found_again(entry, tmp_path, (), changes)
    assert [x.code for x in changes] == ["input-changed"]


def test_names_survive_in_files_in_latex_and_positions_in_arviz(tmp_path):
    posterior = ctr_sbi.infer([placed(0, 8), placed(1, 8)])
    assert ctr_sbi.save(posterior, tmp_path, "Q + U", picture=False).name == "Q + U.json"
    assert ctr_sbi.to_arviz(posterior).constant_data["position"].values.tolist() == [*range(8)] * 2
    assert [in_latex(x) for x in "ί％ΔΑς"] == [r"$\iota$", r"\%", r"$\Delta$", "A", r"$\sigma$"]


def test_an_upper_end_that_the_data_rule_out_does_not_move_a_log_flat_result():
    slit = simulate((5, 0.3))
    medians = [
        ctr_sbi.infer(slit, prior={"field_gauss": stats.loguniform(1, x)}).summary()["field_gauss"][
            "median"
        ]
        for x in (1e3, 1e8)
    ]
    assert medians[1] == approx(medians[0], rel=0.005)


def test_the_comparison_of_regions_leaves_the_device_before_it_takes_float64():
    class OnDevice(torch.Tensor):
        def double(self):
            raise TypeError("This device has no float64.")

        def cpu(self):
            return self.as_subclass(torch.Tensor)

    fields = ctr_sbi.load("real-slit").region_fields(
        [placed(0)], [np.ones((1, 48))], np.ones((1, 1))
    )
    there = fields._replace(compare=lambda pairs: fields.compare(pairs).as_subclass(OnDevice))
    assert there.chances([(0, 1)])[0, 0] == approx(0.5)
