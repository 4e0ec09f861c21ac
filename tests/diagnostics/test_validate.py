"""`validate`: what it cuts, what it counts, and when it fails."""

import json

import numpy as np
import pytest
import torch

import ctr_sbi
from ctr_sbi import InputError, Slit
from ctr_sbi.diagnostics.validation import page, scores
from ctr_sbi.diagnostics.validation.instrument import instrument_of
from ctr_sbi.diagnostics.validation.known_slits import MapObserver, simulated_slits, suns_of
from ctr_sbi.stokes_maps.manifest import read_listed
from helpers import DATA, approx, seeded
from known_maps import GAUSS, LINE, SIZE, write_known

pytestmark = pytest.mark.usefixtures("no_layout")
SHORT = {"pixels": 64, "pixel_scale": 0.8, "psf_fwhm": 1.0, "b_los_sigma": 4.0}
FLAGS = [x for name, value in SHORT.items() for x in (f"--{name.replace('_', '-')}", value)]


@pytest.fixture(scope="module")
def manifest(tmp_path_factory):
    return write_known(tmp_path_factory.mktemp("known"), snapshots=2)


def cut(manifest, count, like=None, **given):
    instrument = instrument_of(given, like, LINE, ["b_los", "b_los_outer"], [])
    observer = MapObserver(instrument, seeded())
    return list(observer.slits(suns_of(read_listed(manifest), instrument), count))


def scored(count, reached=0.5, b=0.5, detected=False):
    estimate = scores.Estimate(0.6, 0.4, 0.7, reached, detected)
    return [scores.Score(b, 0.3, "sun", "usable", [], {"both": estimate})] * count


def test_a_true_truth_passes_and_the_report_holds_what_was_printed(
    manifest, cli, tmp_path, monkeypatch
):
    monkeypatch.setattr(page, "_STEPS", 3)
    monkeypatch.setattr("ctr_sbi.diagnostics.validation.validate._MOST_CHECKED", 5)
    outcome = cli("validate", manifest, *FLAGS, "--slits", 12, "--out", "out", "--json")
    record, html = json.loads(outcome.out), (tmp_path / "out" / "report.html").read_text("utf-8")
    assert outcome.status == 0 and record["passed"] and record["slits"] == 12
    assert record == json.loads((tmp_path / "out" / "report.json").read_text())
    assert record["slits_with_a_verdict"] == 5 and sum(record["verdicts"].values()) == approx(1)
    assert list(record["by_signals"]) == ["both", "zeeman", "hanle"]
    assert record["by_signals"]["hanle"]["width_90"] > record["width_90"] + 0.2
    assert [x["slits"] for x in record["groups"]["field"].values()] == [4, 4, 4]
    assert [x["detected"] for x in record["groups"]["field"].values()][::2] == [0, 1]
    assert sorted(record["groups"]["snapshot"]) == ["sun-0", "sun-1"]
    # Four views of 38.4 arcsec squared, for slits of 51.2 arcsec, at a resolution of 1.14.
    assert record["views"]["independent_slits"] == approx(4 * 38.4**2 / 51.2 / 1.14, rel=0.02)
    assert "assumed to have --sigma 0.1" in html and html.count("data:image/png") == 2
    assert json.loads((DATA / "format-1" / "validation.json").read_text()).keys() <= record.keys()


@pytest.mark.parametrize("truth", [0.1, 10])
def test_a_wrong_truth_fails(truth, cli, tmp_path):
    wrong = write_known(tmp_path / "wrong", scales=(2,), truth=truth)
    outcome = cli("validate", wrong, *FLAGS, "--slits", 6)
    assert outcome.status == 1 and outcome.out.startswith("Failed: do not trust real-slit")


@pytest.mark.parametrize(
    ("some", "failed"),
    [
        (scored(255) + scored(45, 0.95), []),
        (scored(225) + scored(75, 0.95), ["coverage"]),
        (scored(270) + scored(30, 0.999), ["far"]),
        (scored(290) + scored(10, 1, b=0, detected=True), ["false"]),
    ],
)
def test_each_check_fails_for_its_own_fault(some, failed):
    assert [x.check for x in scores.run_checks(some) if not x.passed] == failed
    assert scores.figures_of(some[:9]) == approx(
        {"slits": 9, "coverage_90": 1, "bias": 0.1, "width_90": 0.3, "detected": 0}
    )


def test_a_slit_has_the_instruments_noise_and_blur_and_the_field_under_it(tmp_path):
    silent, strong = (write_known(tmp_path / str(x), scales=(x,)) for x in (0, 4))
    (quiet,) = cut(silent, 1, pixels=2000, b_los_sigma=7.0, b_los_outer_sigma=20.0)
    # Four standard errors of the scatter of 2,000 values.
    assert [quiet.slit.b_los.std(), quiet.slit.b_los_outer.std()] == approx([7, 20], rel=0.064)
    sharp, blurred = (cut(strong, 8, psf_fwhm=x, b_los_sigma=0.01) for x in (0.5, 6.0))
    scatter = [np.mean([x.slit.b_los.std() for x in each]) for each in (sharp, blurred)]
    assert scatter[0] > 1.7 * scatter[1]
    assert all((x.slit.b_los.abs().numpy() < x.field + 0.1).all() for x in sharp)
    assert np.mean([x.field for x in sharp]) == approx(4 * GAUSS, rel=4 / SIZE)


def test_like_takes_the_pixels_their_gaps_mu_and_noise(manifest):
    position, zero = np.r_[0:20, 25:45] * 1.3, np.zeros(40)
    mu, sigma = 0.32 + position / 400, np.linspace(0.05, 0.2, 40)
    like = Slit(mu, zero, zero, sigma, position, psf_fwhm=2.5, line=LINE, b_los=zero, b_los_sigma=9)
    made = cut(manifest, 1, like)[0].slit
    for name in ("position", "mu", "sigma", "b_los_sigma"):
        assert torch.allclose(getattr(made, name), getattr(like, name), atol=1e-4)
    assert made.psf_fwhm == 2.5 and made.b_los_outer is None
    with pytest.raises(InputError, match=r"beyond the maps' 0\.3 to 0\.5"):
        cut(manifest, 1, Slit(mu + 0.3, zero, zero, sigma, position, psf_fwhm=2.5, line=LINE))


@pytest.mark.parametrize(
    ("lacking", "options", "words"),
    [
        (["field"], {}, "FIELD"),
        (["b_los", "b_los_outer"], {"signals": "zeeman"}, "needs V, but the maps have no"),
        (["b_los", "b_los_outer"], {"b_los_sigma": 15}, "--b-los-sigma 0"),
        ([], {"line": "ca-i-4227"}, "mg-ii-k"),
        ([], {"slits": 0}, "1 or more"),
        ([], {"sigma": -1}, "sigma"),
    ],
)
def test_what_cannot_be_tested_is_refused(lacking, options, words, tmp_path):
    with pytest.raises(InputError, match=words):
        ctr_sbi.validate(write_known(tmp_path, lacking=lacking), **options)


def test_a_manifest_from_a_spreadsheet_may_have_remarks(manifest):
    edited = manifest.with_name("edited.csv")
    edited.write_text("sep=;\nMU;Remark;File\n0.3;checked;0_0.3_1.fits\n0.5;;0_0.5_1.fits\n")
    assert [(x.mu, x.parameters) for x in read_listed(edited)] == [(0.3, {}), (0.5, {})]
    edited.write_text("file,mu\n0_0.3_1.fits,n/a\n")
    with pytest.raises(InputError, match="see mu"):
        read_listed(edited)


def test_a_field_in_another_unit_is_refused(tmp_path):
    with pytest.raises(InputError, match="must be in gauss"):
        cut(write_known(tmp_path, scales=(1,), truth=1e6), 1)


def test_maps_without_v_test_q_and_u_and_say_so(tmp_path):
    bare = write_known(tmp_path, lacking=["b_los", "b_los_outer"])
    record = ctr_sbi.validate(bare, pixels=32, slits=1).record
    assert list(record["by_signals"]) == ["hanle"]
    assert "only Q and U were tested" in " ".join(record["notes"])


def test_it_takes_what_simulate_wrote_with_a_truth(cli, tmp_path):
    sun = ("--line", LINE.name, "--a", 5, "--field", 60, "--pixels", 40)
    assert cli("simulate", *sun, "--steps", 2, "--network", 4, "--out", "r.csv").status == 0
    assert cli("simulate", *sun, "--spectra", "--out", "cube.fits").status == 0
    known = list(simulated_slits([tmp_path / "r_truth.txt", tmp_path / "cube.fits"], None, 3.0))
    assert np.mean([x.field for x in known[:2]]) == approx(60, rel=1e-3) == known[2].field.item()
    assert json.loads(cli("validate", "r_truth.txt", "--json").out)["slits"] == 2
    assert "slits already" in cli("validate", "r_truth.txt", "--pixels", 9).err
    table = tmp_path / "r_truth.txt"
    table.write_text(table.read_text().replace("\n0,3,", "\n0,4,"))
    assert "is not the table" in cli("validate", table).err
    table.unlink()
    assert "has no truth" in cli("validate", min(tmp_path.glob("r_*.csv"))).err
