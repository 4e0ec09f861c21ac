import json

import pytest
import safetensors.torch
import torch

import ctr_sbi
from ctr_sbi import InputError
from ctr_sbi.estimators.neural import checkpoint
from ctr_sbi.simulators import CTR
from ctr_sbi.simulators.realistic import detector, multiscale
from ctr_sbi.simulators.structured import structured_ctr
from helpers import DATA, SLITS

SHIPPED = checkpoint.shipped_checkpoints()
STORED = json.loads((DATA / "format-1" / "expected.json").read_text())


def rewritten(tmp_path, change):
    weights, metadata = checkpoint.read_checkpoint(SHIPPED["clasp"])
    change(metadata)
    safetensors.torch.save_file(
        weights, tmp_path / "c.safetensors", {"ctr_sbi": json.dumps(metadata)}
    )
    return tmp_path / "c.safetensors"


@pytest.mark.parametrize("name", ["clasp", "clasp-nle", "clasp-psf", "real-slit"])
def test_shipped_checkpoints_are_small_current_and_passed_their_report(name):
    estimator = ctr_sbi.load(name)
    assert SHIPPED[name].stat().st_size < 3e6
    assert estimator.metadata["passed"] is True and not estimator.doubts
    assert estimator.metadata["config"]["report"] == "full"


@pytest.mark.parametrize("name", STORED["log_prob"])
def test_format_1_checkpoints_give_the_posterior_that_they_gave(name):
    posterior = ctr_sbi.load(DATA / "format-1" / name).infer(
        ctr_sbi.read_slit(SLITS / "correlated.csv")
    )
    theta = STORED["theta"][: len(posterior.parameter_names)]
    assert posterior.log_prob(theta) == pytest.approx(STORED["log_prob"][name], abs=0.01, rel=1e-3)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[: len(content) // 2], "truncated"),
        (lambda content: b"", "truncated"),
        (lambda content: content[:-4] + b"\1\2\3\4", "checksum"),
        (lambda content: safetensors.torch.save({"x": torch.ones(1)}), "no ctr-sbi metadata"),
    ],
)
def test_damaged_files_are_refused(cli, tmp_path, damage, message):
    (tmp_path / "bad").write_bytes(damage(SHIPPED["clasp"].read_bytes()))
    outcome = cli("infer", SLITS / "paper_n10.csv", "--checkpoint", "bad")
    assert outcome.status == 2 and message in outcome.err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda metadata: metadata.update(format_version=4), "Upgrade"),
        (lambda metadata: metadata.pop("domain"), "does not describe"),
        (lambda metadata: metadata["network"].update(width=7), "does not describe"),
    ],
)
def test_newer_or_inconsistent_metadata_is_refused(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        ctr_sbi.load(rewritten(tmp_path, change))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda metadata: metadata["simulator"].update(fingerprint="0"), "simulator has changed"),
        (lambda metadata: metadata.update(passed=False), "failed its report"),
        (lambda metadata: metadata.update(passed=None), "never diagnosed"),
    ],
)
def test_a_doubtful_checkpoint_warns_with_every_posterior(tmp_path, paper_slit, change, message):
    assert message in ctr_sbi.load(rewritten(tmp_path, change)).infer(paper_slit).warnings[0]


def test_named_code_runs_only_when_trusted(cli, tmp_path):
    (tmp_path / "planted.py").write_text(
        "open('ran', 'w').close()\nfrom ctr_sbi.simulators import CTR"
    )
    path = rewritten(tmp_path, lambda m: m["simulator"]["settings"].update(_target_="planted.CTR"))
    command = ("infer", SLITS / "paper_n10.csv", "--checkpoint", path, "--json")
    assert json.loads(cli(*command).out)["fit"]["p_value"] is None
    assert "--trust-simulator" in cli("diagnose", "--checkpoint", path, "--out", "r").err
    assert not (tmp_path / "ran").exists()
    assert json.loads(cli(*command, "--trust-simulator").out)["fit"]["p_value"] > 0
    assert (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("name", "module", "constant", "value"),
    [
        ("real-slit", multiscale, "_SMOOTH", 0.1),
        ("real-slit", detector, "_MOST_STRAY_LIGHT", 0.05),
        ("real-slit", detector, "_FIELD_SCALE_SCATTER", 0.1),
        ("clasp-psf", structured_ctr, "FWHM_PER_SIGMA", 2.2),
    ],
)
def test_a_changed_simulator_is_noticed_whatever_its_revision(
    name, module, constant, value, monkeypatch
):
    monkeypatch.setattr(module, constant, value)
    assert "simulator has changed" in ctr_sbi.load(name).doubts[0]


@pytest.mark.parametrize(("factor", "warned"), [(1.0, False), (0.85, True)])
def test_other_random_numbers_are_told_from_another_distribution(factor, warned, monkeypatch):
    """As under another torch, whose generator gives another stream."""
    simulate = CTR.simulate

    def other_stream(self, theta, mu, sigma, generator):
        torch.rand(7, generator=generator)
        return tuple(factor * x for x in simulate(self, theta, mu, sigma, generator))

    monkeypatch.setattr(CTR, "simulate", other_stream)
    assert bool(ctr_sbi.load("clasp").doubts) == warned


def test_released_checkpoints_warn_only_if_their_simulator_changed():
    same, changed = (
        ctr_sbi.load(DATA / "format-1" / f"{x}.safetensors") for x in ("clasp", "real-slit")
    )
    assert not same.doubts and "simulator has changed" in changed.doubts[0]
