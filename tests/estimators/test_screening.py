"""Every slit of a map is checked, and a result is held against the measured B_LOS."""

import math
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from astropy.io import fits
from astropy.table import Table
from scipy import stats

import ctr_sbi
from ctr_sbi.estimators.neighbours import unlike_neighbours
from ctr_sbi.estimators.neural.checkpoint import shipped_checkpoints
from ctr_sbi.observing.slit import columns_of, like, numbered
from ctr_sbi.preprocess.despiking import spikes
from ctr_sbi.support.findings import Finding, reworded
from helpers import DATA, approx, observed, seeded

pytestmark = pytest.mark.usefixtures("no_layout")
RELEASED = DATA / "format-2" / "real-slit.safetensors"


def step(seed, b=0.4, **options):
    return observed(b, seed, **{"pixels": 64, "scale": 1.0, "psf": 2.0, "sigma": 0.05} | options)


def with_columns(slit, **columns):
    return like(slit, columns_of(slit) | columns)


def too_noisy(slit):
    return with_columns(slit, b_los_sigma=slit.b_los_sigma / 5)


def codes(result):
    return {x.code: x for x in result.findings}


def test_a_faulty_step_beyond_the_sixteen_is_marked_everywhere_and_gives_no_field(cli, tmp_path):
    slits = [step(n) for n in range(18)]
    slits[2], slits[7] = too_noisy(slits[2]), slits[7][np.r_[:18, 46:64]]
    names = [ctr_sbi.write_slit(x, f"a_raster_step_{n:03}.csv") for n, x in enumerate(slits)]
    found = ctr_sbi.analyse(names, out="out", cell_width=32, region=["half=0:32"])
    table = Table.read(tmp_path / "out" / "joint_map.ecsv")
    failed = {row["slit"]: row["check"] for row in table if row["check"] != "passed"}
    assert failed == {2: "fit-b-los-noise", 7: "out-of-range"} and found.record["map"][
        "failed_slits"
    ] == [2, 7]
    blank = np.isin(table["slit"], [2, 7])
    assert all((np.isnan(table[x]) == blank).all() for x in ("median", "low_68", "high_95"))
    with fits.open(tmp_path / "out" / "joint_map.fits") as units:
        assert np.flatnonzero(units["FAILED"].data.all(1)).tolist() == [2, 7]
        verdicts = {units[0].header["VERDICT"], table.meta["verdict"], found.record["verdict"]}
    assert verdicts | {found.map.verdict, found.regions.verdict} == {"usable"}
    assert "Slit 3 (2 in a map" in found.page.read_text().replace("&#39;", "'")
    legend = ctr_sbi.plot(found.map).legends[0]
    assert "failed its check" in [x.get_text() for x in legend.texts]
    sound = [x for n, x in enumerate(slits) if n not in failed]
    assert found.record["parameters"]["b"]["median"] == approx(
        ctr_sbi.infer(sound).summary()["b"]["median"], rel=1e-4
    )
    assert found.regions.pixels["half"] == 16 * 32


@pytest.mark.slow
def test_a_step_whose_zero_level_jumps_is_marked_and_the_edge_of_a_plage_is_not():
    slits = [step(n, 0.02) for n in range(8)]

    def failed(shifted):
        moved = [with_columns(x, b_los=x.b_los + 60 * (n in shifted)) for n, x in enumerate(slits)]
        return {x.slit for x in ctr_sbi.map_field(moved, 64).cells if x.check == "zero-level-jump"}

    assert failed({5}) == {5} and failed({0}) == {0} and not failed({4, 5, 6, 7})


def test_a_step_with_a_little_more_noise_than_its_neighbours_is_marked():
    # The steps of one raster share their error of sigma, which separate Suns would not.
    noise = 15 * torch.randn(6, 335, generator=seeded())
    slits = [with_columns(step(n, 0.02, pixels=335), b_los=noise[n]) for n in range(6)]
    assert not dict(unlike_neighbours(slits))
    slits[4] = with_columns(slits[4], b_los_sigma=slits[4].b_los_sigma / 1.6)
    assert {n: x.code for n, x in unlike_neighbours(slits)} == {4: "noise-jump"}
    slits[4] = step(4, 0.95, pixels=335, log_length=-0.5)
    assert "noise-jump" not in [x.code for _, x in unlike_neighbours(slits)]


def test_where_most_slits_fail_nothing_can_be_quoted():
    found = ctr_sbi.map_field([too_noisy(step(0)), too_noisy(step(1)), step(2)], 32)
    assert found.verdict == "do not quote" and codes(found)["slits-failed"].severity == "grave"
    assert np.isnan(found.table()["median"]).tolist() == [True] * 4 + [False] * 2


def test_a_message_names_its_slit_among_those_given():
    slits = [too_noisy(step(0)), step(1), step(2), step(3)]
    slits[3] = with_columns(slits[3], b_los=slits[3].b_los.index_fill(0, torch.tensor([9]), 2000))
    assert codes(ctr_sbi.map_field(slits))["spikes"].startswith("Slit 4: ")


def test_a_reworded_finding_keeps_its_code_and_its_severity():
    grave = Finding("fault", "grave", "A fault.")
    for each in (reworded(grave, "Other words."), *numbered([[grave], []])):
        assert (each.code, each.severity) == ("fault", "grave") and each != grave


def test_a_map_uses_the_checkpoint_that_is_in_its_file_now(tmp_path):
    path = shutil.copy(shipped_checkpoints()["real-slit"], tmp_path / "mine.safetensors")
    ctr_sbi.map_field(step(0), checkpoint=path)
    shutil.copy(shipped_checkpoints()["clasp"], path)
    with pytest.raises(ctr_sbi.InputError, match="one field for all pixels"):
        ctr_sbi.map_field(step(0), checkpoint=path)


@pytest.mark.parametrize("checkpoint", ["real-slit", RELEASED])
@pytest.mark.slow
def test_a_sunspot_is_never_called_a_weak_field_in_silence(checkpoint):
    spot = torch.exp(-(((torch.arange(200) - 100) / 15) ** 4))
    for seed in range(5):
        quiet = step(seed, 0.3, pixels=200)
        slit = with_columns(
            quiet, b_los=quiet.b_los + 1600 * spot, intensity=quiet.intensity * (1 - 0.7 * spot)
        )
        posterior = ctr_sbi.load(checkpoint).infer(slit)
        field = posterior.summary()["field_gauss"]
        agrees = field.get("limit") in (None, "lower") and field["interval_95"][1] > 180
        assert agrees or "contradicts-b-los" in codes(posterior)


def test_a_prior_below_the_measured_b_los_is_said_to_contradict_it():
    slit = step(0, 0.93, pixels=200)
    assert "contradicts-b-los" not in codes(ctr_sbi.infer(slit))
    cut = ctr_sbi.infer(slit, prior={"field_gauss": (0, float(slit.b_los.abs().mean()) / 2.5)})
    assert "contradicts-b-los" in codes(cut)


@pytest.mark.slow
def test_short_noisy_slits_are_hardly_ever_accused_of_crosstalk():
    slits = [step(n, 0.82, pixels=32, sigma=0.2, v_noise=8.0) for n in range(30)]
    accused = sum("crosstalk" in codes(x) for x in ctr_sbi.load("real-slit").infer_many(slits))
    assert accused <= stats.binom.ppf(0.999, 30, 0.015)


def test_crosstalk_is_found_even_where_v_is_taken_alone():
    slit = step(0, 0.02, pixels=300, log_length=1.0)
    leaky = with_columns(slit, b_los=slit.b_los + 900 * slit.u)
    assert "crosstalk" in codes(ctr_sbi.load("real-slit", signals="zeeman").infer(leaky))


@pytest.mark.parametrize("gauss", [100, 300, -1000])
def test_three_bad_pixels_in_a_row_are_no_usable_detection(gauss):
    for seed in range(3):
        slit = step(seed, 0, pixels=120, v_noise=8.0)
        bad = slit.b_los.index_add(0, torch.arange(50, 53), torch.full((3,), float(gauss)).double())
        posterior = ctr_sbi.infer(with_columns(slit, b_los=bad))
        assert posterior.field_evidence < math.log(20) or "one-feature" in codes(posterior)


def test_despiking_names_the_same_pixels_in_any_order_and_spares_a_flux_tube():
    places, random = np.arange(120), np.random.default_rng(0)
    values = random.normal(0, 8, 120) + 300 * np.exp(-0.5 * ((places - 90) / 0.9) ** 2)
    values[[10, 50, 51, 52]] += [900, 300, 300, 300]
    for order in (places, np.roll(places, 7), random.permutation(120)):
        found = spikes(values[order], np.full(120, 8.0), places[order], 2.0)
        assert sorted(order[found]) == [10, 50, 51, 52]


@pytest.mark.slow
def test_an_ordered_field_explains_a_net_polarity_but_a_few_gauss_could_be_an_offset():
    ordered = [observed(0.75, n, geometry="ordered") for n in range(20)]
    doubted = [
        codes(x).keys() & {"zero-level", "fit-u-offset"} for x in map(ctr_sbi.infer, ordered)
    ]
    assert sum(map(bool, doubted)) <= stats.binom.ppf(0.999, 20, 0.05)
    slit, noise = observed(0, 0, pixels=400), 3 * torch.randn(400, generator=seeded())
    each = (
        ctr_sbi.infer(with_columns(slit, b_los=noise + x, b_los_sigma=3.0)) for x in range(2, 22)
    )
    first = next(x for x in each if x.field_evidence > math.log(20))
    assert codes(first)["zero-level"].severity == "caution"


@pytest.mark.skipif(sys.platform != "linux", reason="Only there is the writer a process.")
def test_the_forked_writer_ends_with_a_terminated_parent():
    job = "lambda: (print(os.getpid(), flush=True), time.sleep(60))"
    code = (
        f"import os, time\nfrom ctr_sbi.support.second_core import _started\n_started({job}).join()"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as parent:
        child = int(parent.stdout.readline())
        parent.terminate()
        start = time.monotonic()
        # The pipe closes only once both have ended.
        parent.stdout.read()
    assert child != parent.pid and time.monotonic() - start < 30
