"""+experiment=own_maps: the Suns that it learns from, and what its results say."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import ctr_sbi
from ctr_sbi import InputError
from ctr_sbi.diagnostics import checks
from ctr_sbi.diagnostics.groups import ALL
from ctr_sbi.estimators.neural.checkpoint import read_checkpoint, write_checkpoint
from ctr_sbi.injection.map_suns import MapSuns
from helpers import approx, observed, seeded, share_tolerance
from known_maps import GAUSS, LINE, SIZE, write_known

pytestmark = pytest.mark.usefixtures("no_layout")
SEEN = {"psf_fwhm": (0, 1), "pixel_scale": (0.3, 1), "scatter": 0}


def suns(model, b, count=16, **options):
    theta, ones = torch.tensor([[b, 1.0]]).expand(count, -1), torch.ones(count)
    mu, first = torch.full((count, 200), 0.4), torch.arange(count)
    return model.sun(theta, mu, 0.5 * ones, 0.8 * ones, first, seeded(), **options)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return MapSuns(write_known(tmp_path_factory.mktemp("known"), snapshots=4), LINE, **SEEN)


def test_the_field_under_a_slit_is_the_one_asked_for_and_both_signals_follow_it(model):
    free, between, strong = (suns(model, LINE.b(x * GAUSS)) for x in (0, 2, 4))
    assert (between.strength.mean(1) * LINE.critical_field).tolist() == approx([40] * 16, rel=1e-3)
    assert torch.allclose(strong.field, 2 * between.field, atol=1e-4) and not free.field.any()
    for sun, scale in ((between, 2), (strong, 4)):
        left = sun.stokes.std() / free.stokes.std()
        assert left.item() == approx(1 - 0.7 * LINE.b(scale * GAUSS), rel=4 / SIZE)


def test_a_profile_scales_the_field_from_place_to_place(model):
    profile = torch.tensor([0.5, 1.5]).repeat_interleave(100).expand(16, -1)
    even, uneven = suns(model, 0.5), suns(model, 0.5, field_profile=profile)
    assert torch.allclose(uneven.strength, profile * even.strength, rtol=1e-4)


def test_suns_scatter_in_training_and_are_held_out_as_they_are(tmp_path):
    model = MapSuns(write_known(tmp_path, snapshots=2), LINE, **SEEN | {"scatter": 0.4})
    for sizes in (lambda x: x.field.std(1), lambda x: x.stokes.std(2).mean(0)):
        varied, plain = (sizes(suns(x, 0.5, 200)).log().var() for x in (model, model.held_out()))
        # Four standard errors of a variance of 200 values.
        assert (varied - plain).item() == approx(0.4**2, rel=0.5)


@pytest.mark.parametrize(("held", "passes"), [(0.99, True), (0.86, True), (0.75, False)])
def test_on_held_out_suns_only_overconfidence_fails(held, passes):
    ranks = np.where(np.arange(1000) < 1000 * held, 0.5, 0.99)[:, None]
    trials = SimpleNamespace(
        ranks=ranks, joint_rank=ranks[:, 0], of_interest=["b"], box=SimpleNamespace(names=["b"])
    )
    assert [x.passed for x in checks._held(trials, ALL, np.ones(1000, bool), 1e-4)] == [passes]


def test_whole_snapshots_are_held_out(tmp_path):
    manifest = write_known(tmp_path, snapshots=4)
    # Only the last snapshot has V, which shows where a slit came from.
    write_known(tmp_path / "blind", snapshots=3, truth=200)
    for file in (tmp_path / "blind").glob("*.fits"):
        file.replace(tmp_path / file.name)
    model = MapSuns(manifest, LINE, **SEEN)
    assert suns(model, 0.5, 64).field.abs().max() < 0.03
    assert suns(model.held_out(), 0.5, 64).field.std(1).min() > 0.1
    assert {x.name[0] for x in model.learnt_from()} == set("012")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"lacking": ["field"]}, "FIELD"),
        ({"lacking": ["b_los", "b_los_outer"]}, "experiment=model_grid"),
        ({"scales": (1,)}, "field_scale has one value"),
    ],
)
def test_maps_that_cannot_teach_the_field_are_refused(changes, words, tmp_path):
    with pytest.raises(InputError, match=words):
        MapSuns(write_known(tmp_path, **changes), LINE)


@pytest.mark.usefixtures("brief_set_up", "few_slits")
@pytest.mark.slow
def test_a_network_from_two_snapshots_maps_the_field_and_says_that_it_is_conditional(cli, tmp_path):
    manifest = write_known(tmp_path / "maps", snapshots=2)
    brief = ("steps=2", "polish_steps=1", "batch_pixels=1024", "logger=none")
    settings = (f"manifest={manifest}", f"line={LINE.name}", "start_from=real-slit")
    trained = cli("train", "+experiment=own_maps", *settings, *brief, "out=mine.safetensors")
    (page,) = tmp_path.rglob("report.html")
    assert trained.status == 0 and "snapshots that were held out" in page.read_text("utf-8")
    weights, metadata = read_checkpoint(tmp_path / "mine.safetensors")
    assert metadata["coverage"]["slits"] == 200
    # Two steps teach nothing, so its report has failed.
    write_checkpoint(tmp_path / "mine.safetensors", weights, metadata | {"passed": True})
    ctr_sbi.write_slit(observed(0.6, 0, pixels=300)[130:230], "slit.csv")
    flags = ("--checkpoint", "mine.safetensors", "--json")
    record = json.loads(cli("analyse", "slit.csv", *flags, "--region", "w=:100", "--out", "r").out)
    assert list(record["parameters"]) == ["b", "amplitude", "field_gauss"]
    assert record["map"]["cells"] > 1 and list(record["regions"]) == ["w", "the rest"]
    assert {x["code"]: x["severity"] for x in record["findings"]}[
        "conditional-on-model"
    ] == "caution"
    assert "conditional on" in (tmp_path / "r" / "slit_methods.txt").read_text("utf-8")
    report = json.loads(cli("validate", manifest, *flags, "--slits", 2, "--pixels", 32).out)
    assert list(report["groups"]["snapshot"]) == ["sun-1"]


def test_three_snapshots_or_more_give_no_caution_within_the_maps_fields(model):
    def codes(low):
        found = model.traits.cautions({"field_gauss": {"interval_68": [low, 2 * low]}})
        return [x.code for x in found if x.severity == "caution"]

    assert codes(30) == [] and codes(200) == ["beyond-the-maps"]


def test_another_parameter_of_the_grid_picks_its_own_maps(tmp_path):
    rows = ["file,mu,azimuth,snapshot,field_scale,compress"]
    for compress, truth in ((1, 1), (2, 200)):
        listed = write_known(tmp_path / str(compress), truth=truth).read_text().splitlines()
        rows += [f"{compress}/{row},{compress}" for row in listed[1:]]
    (tmp_path / "maps.csv").write_text("\n".join(rows))
    model, count = MapSuns(tmp_path / "maps.csv", LINE, **SEEN), 400
    assert model.parameter_names == ("b", "compress", "amplitude")
    theta, mu = torch.tensor([[0.5, 1.25, 1]]).expand(count, -1), torch.full((count, 100), 0.4)
    seen = {"psf_fwhm": 0.5, "pixel_scale": 0.8, "b_los_sigma": 0 * mu + 0.01}
    with_v = model.simulate(theta, mu, 0 * mu + 0.1, seeded(), **seen)["b_los"].std(1) > 2
    assert with_v.float().mean().item() == approx(0.75, abs=share_tolerance(0.75, count))
