"""The two promises: released programs keep working, and released files keep their meaning."""

import json

import pytest

import ctr_sbi
import interface
from ctr_sbi.support.user_code import import_class
from helpers import DATA, SLITS

RELEASES = [json.loads(x.read_text()) for x in sorted(DATA.glob("format-*/interface*.json"))]
CALLS = [pytest.param(*call, id=call[0]) for each in RELEASES for call in each["callables"].items()]
POSTERIORS = json.loads((DATA / "format-1" / "posteriors.json").read_text())


@pytest.fixture(scope="module")
def today():
    return interface.describe()


def test_every_released_name_member_flag_and_setting_remains(today):
    assert not {name for each in RELEASES for name in each["names"]} - set(today["names"])


@pytest.mark.parametrize(("name", "old"), CALLS)
def test_every_released_call_still_binds(today, name, old):
    new = today["callables"][name]
    # An argument that was required may have gained a default.
    required = {argument for argument, _, default in old if default is None}
    new = [[n, kind, None if n in required else default] for n, kind, default in new]
    positional = [each for each in old if each[1] not in ("KEYWORD_ONLY", "VAR_KEYWORD")]
    assert new[: len(positional)] == positional
    assert all(each in new for each in old)
    assert all(
        default is not None or "VAR" in kind
        for _, kind, default in (e for e in new if e not in old)
    )


@pytest.mark.parametrize("name", POSTERIORS)
def test_released_estimators_give_the_summaries_that_they_gave(name):
    file = "correlated.csv" if name in ("clasp-psf", "real-slit") else "paper_n200.csv"
    # Where a name now means better weights, the released ones are kept here.
    kept = DATA / "format-1" / f"{name}.safetensors"
    checkpoint = kept if kept.exists() else name
    estimator = ctr_sbi.ExactLikelihood() if name == "exact" else ctr_sbi.load(checkpoint)
    summary = estimator.infer(ctr_sbi.read_slit(SLITS / file)).summary()
    assert list(summary) == list(POSTERIORS[name])
    for parameter, row in POSTERIORS[name].items():
        for key in ("median", "interval_68", "interval_95"):
            assert summary[parameter][key] == pytest.approx(row[key], rel=2e-3, abs=1e-4)


@pytest.mark.parametrize(
    "path",
    [
        "ctr_sbi.simulators.ctr.CTR",
        "ctr_sbi.simulators.realistic.RealisticCTR",
        "ctr_sbi.simulators.structured.StructuredCTR",
        "ctr_sbi.maps.cuts.MapCuts",
        "ctr_sbi.estimators.maps.cuts.MapCuts",
        "ctr_sbi.networks.joint.JointNetwork",
        "ctr_sbi.networks.summed.SummedNetwork",
    ],
)
def test_class_paths_in_released_checkpoints_and_configs_resolve(path):
    found = import_class(path)
    assert hasattr(found, "simulate") or issubclass(found, ctr_sbi.Network)


def test_a_released_slit_file_opens_whole():
    slit = ctr_sbi.read_slit(DATA / "format-1" / "slit.csv")
    assert (len(slit), slit.line.name, slit.psf_fwhm) == (40, "mg-ii-k", 3)
    assert slit.position[1] == pytest.approx(8.11) and slit.b_los is None


@pytest.mark.parametrize(("name", "count"), [("one", 1), ("two", 2)])
def test_the_released_weights_with_v_give_the_summaries_that_they_gave(name, count):
    folder = DATA / "format-1"
    slits = [ctr_sbi.read_slit(folder / f"with_v_{n}.csv") for n in range(count)]
    posterior = ctr_sbi.load(folder / "real-slit-with-v.safetensors").infer_jointly(slits)
    for parameter, row in json.loads((folder / "with_v.json").read_text())[name].items():
        for key, value in row.items():
            assert posterior.summary()[parameter][key] == pytest.approx(value, rel=1e-3)
    assert not any("simulator has changed" in text for text in posterior.warnings)


def test_a_format_2_checkpoint_gives_the_posterior_and_the_regions_that_it_gave():
    stored = json.loads((DATA / "format-2" / "small.json").read_text())
    slit = ctr_sbi.read_slit(DATA / "format-1" / "with_v_0.csv")
    half = slit.position < slit.position.median()
    small = DATA / "format-2" / "small.safetensors"
    found = ctr_sbi.infer_regions(slit, {"first": half, "second": ~half}, checkpoint=small)
    for name, row in (found.posterior.summary() | found.summary()).items():
        assert row["median"] == pytest.approx(stored[name], rel=1e-3)


def test_the_real_slit_of_format_2_gives_the_posterior_and_the_map_that_it_gave():
    stored = json.loads((DATA / "format-2" / "real-slit.json").read_text())
    slits = [ctr_sbi.read_slit(DATA / "format-1" / f"with_v_{n}.csv") for n in range(2)]
    found = ctr_sbi.map_field(slits, checkpoint=DATA / "format-2" / "real-slit.safetensors")
    assert found.table()["median"].tolist() == pytest.approx(stored["cells"], rel=1e-3)
    for name, row in found.posterior.summary().items():
        assert row["interval_68"] == pytest.approx(stored[name], rel=1e-3)
    assert "simulator-changed" not in [x.code for x in found.findings]


def test_a_format_3_checkpoint_gives_the_geometries_that_it_gave():
    stored = json.loads((DATA / "format-3" / "small.json").read_text())
    slit = ctr_sbi.read_slit(DATA / "format-3" / "both_lobes.csv")
    for signals, rows in stored.items():
        estimator = ctr_sbi.load(DATA / "format-3" / "small.safetensors", signals=signals)
        for name, row in estimator.infer(slit).geometries().items():
            found = [row["probability"], row["field_gauss"]["median"]]
            assert found == pytest.approx(rows[name], rel=1e-3)
