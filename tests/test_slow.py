"""Checks that take minutes: `make test-slow`."""

import json
import shutil

import numpy as np
import pytest
import torch

import ctr_sbi
from benchmarks.verdicts import Verdicts
from ctr_sbi.simulators.realistic.field_geometry import SHARES
from helpers import ROOT, SLITS, seeded, share_tolerance

pytestmark = pytest.mark.slow


def test_the_example_simulator_passes_its_report_and_recovers_its_truth(cli, tmp_path):
    shutil.copy(ROOT / "examples" / "lognormal.py", tmp_path)
    own = ("simulator._target_=lognormal.LogNormalCTR", "out=own.safetensors")
    assert "Passed." in cli("train", "+experiment=own_model", *own).out
    assert len(list(tmp_path.glob("outputs/own-model/*/report.html"))) == 1
    estimator = ctr_sbi.load("own.safetensors", trust_simulator=True)
    truths, slits = zip(*estimator.observations(200, seeded(3)), strict=True)
    medians = [
        list(x.summary().values())[1]["median"] for x in estimator.infer_many(x for (x,) in slits)
    ]
    assert np.corrcoef(medians, torch.stack(truths)[:, 1])[0, 1] > 0.7
    options = ("--checkpoint", "own.safetensors", "--trust-simulator", "--json")
    assert json.loads(cli("infer", SLITS / "paper_n50.csv", *options).out)["fit"]["p_value"]


def test_the_smoke_experiment_writes_its_report_and_its_validation(cli, tmp_path):
    assert cli("train", "+experiment=smoke").out.splitlines()[-1].startswith("Checkpoint: ")
    for name in ("report.html", "validation.png"):
        assert len(list(tmp_path.glob(f"outputs/smoke/*/{name}"))) == 1


def test_the_shipped_network_passes_a_quick_report_on_the_usual_number_of_slits(cli):
    assert cli("diagnose", "--quick", "--out", ".").status == 0


def test_the_shipped_weights_notice_a_conflict_between_zeeman_and_hanle():
    """B_LOS of 200 G beside Q and U of none. Light from the side can explain some of them."""
    posteriors = Verdicts(ctr_sbi.load("real-slit"), 400, 1)._conflicting()
    assert np.mean([x.verdict != "usable" for x in posteriors]) > 0.5 - share_tolerance(0.5, 40)
    assert any(y.code == "zeeman-hanle" for x in posteriors for y in x.findings)


def test_a_short_training_learns_that_a_silent_v_leaves_a_tangled_field_open(cli):
    settings = ["+experiment=real_slit", "report=none", "logger=none", "simulate_ahead=false"]
    settings += ["network.width=32", "network.summary=64", "network.components=4", "steps=500"]
    settings += ["batch_pixels=3072", "domain.pixels=[32,48]", "domain.b_los_sigma=[2,5]"]
    assert cli("train", *settings, "out=r.safetensors").status == 0
    noise = 3 * torch.randn(40, generator=seeded())
    silent = ctr_sbi.Slit(
        [0.4] * 40, position=range(40), psf_fwhm=2, line="mg-ii-k", b_los=noise, b_los_sigma=3
    )
    rows = ctr_sbi.load("r.safetensors").infer(silent).geometries()
    assert rows["tangled"]["probability"] > SHARES["tangled"]
    # Untrained, the two are equal.
    tangled, patchy = (rows[x]["field_gauss"]["median"] for x in ("tangled", "patchy"))
    assert tangled > 1.3 * patchy
