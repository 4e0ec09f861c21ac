import json
import math
import os
import shutil

import pytest
import torch
from playwright.sync_api import sync_playwright

import ctr_sbi
from ctr_sbi import ExactLikelihood
from ctr_sbi.diagnostics.divergence import divergence
from ctr_sbi.estimators.neural.checkpoint import (
    read_checkpoint,
    shipped_checkpoints,
    write_checkpoint,
)
from ctr_sbi.estimators.neural.networks.kinds import build_network
from ctr_sbi.observing.domain import Domain
from ctr_sbi.posterior.densities.density import Density
from ctr_sbi.posterior.parameters.box import Box
from ctr_sbi.posterior.parameters.prior import Prior
from helpers import seeded, simulate

pytestmark = pytest.mark.usefixtures("no_layout")

SHORT_SLITS = Domain((5, 100), (0.04, 0.2), (0, 1))


class Distorted(Density):
    """Another density, scaled about its mean and shifted by a share of its width."""

    def __init__(self, inner, scale, shift):
        draws = inner.sample(2000, seeded())
        self.inner, self.scale = inner, scale
        self.offset = (1 - scale) * draws.mean(0) + shift * draws.std(0)

    def log_prob(self, theta):
        return self.inner.log_prob((theta - self.offset) / self.scale) - 2 * math.log(self.scale)

    def sample(self, count, generator):
        return self.offset + self.scale * self.inner.sample(count, generator)


class OnlyThePrior(Density):
    def __init__(self, inner):
        self.log_prob, self.sample = inner.prior.log_prob, inner.prior.sample

    log_prob = sample = None


def spoiled(spoil, method="neural"):
    estimator = ExactLikelihood()
    honest = estimator.density
    estimator.density = lambda slit, mcmc: spoil(honest(slit, mcmc), slit)
    estimator.method, estimator.domain = method, SHORT_SLITS
    return estimator


def failed_checks(record):
    return {row["check"] for row in record["results"] if not row["passed"]}


@pytest.mark.parametrize(
    ("spoil", "checks"),
    [
        (lambda density, _: Distorted(density, 0.8, 0), {"coverage", "exact"}),
        (lambda density, _: Distorted(density, 1.25, 0), {"coverage", "exact"}),
        (lambda density, _: Distorted(density, 1, 1 / 3), {"ranks", "exact"}),
        (lambda density, _: OnlyThePrior(density), {"recovery", "exact"}),
    ],
    ids=["narrow", "wide", "shifted", "prior"],
)
@pytest.mark.slow
def test_spoiled_posteriors_fail(spoil, checks, monkeypatch):
    monkeypatch.setattr("ctr_sbi.diagnostics.report._COMPARED", (50, 50))
    record = ctr_sbi.diagnose(spoiled(spoil), quick=True).record
    assert record["passed"] is False
    assert checks <= failed_checks(record)


@pytest.mark.slow
def test_every_calibration_check_can_fail_without_an_exact_posterior():
    estimator = spoiled(lambda density, _: Distorted(density, 0.4, 0.5), method="exact")
    record = ctr_sbi.diagnose(estimator, quick=True).record
    assert {"coverage", "ranks", "tarp", "classifier"} <= failed_checks(record)


@pytest.mark.slow
def test_a_local_fault_is_placed():
    estimator = spoiled(lambda density, slit: Distorted(density, 0.5 if len(slit) > 40 else 1, 0))
    results = ctr_sbi.diagnose(estimator, quick=True).record["results"]
    by_pixels = [
        r["passed"] for r in results if r["quantity"] == "mean KL" and "pixels" in r["group"]
    ]
    assert by_pixels == [True, True, False]


@pytest.mark.slow
def test_an_untrained_network_fails(cli, tmp_path, few_slits):
    _, metadata = read_checkpoint(shipped_checkpoints()["clasp"])
    network = build_network(metadata["network"], Box(metadata["prior"]))
    write_checkpoint(
        tmp_path / "raw.safetensors", network.state_dict(), metadata | {"domain": vars(SHORT_SLITS)}
    )
    outcome = cli("diagnose", "--checkpoint", "raw.safetensors", "--quick", "--out", "r")
    assert outcome.status == 1 and outcome.out.startswith("Failed")
    assert json.loads((tmp_path / "r" / "report.json").read_text())["passed"] is False


@pytest.mark.slow
def test_the_exact_posterior_passes():
    assert ctr_sbi.diagnose(spoiled(lambda density, _: density, "exact"), quick=True, seed=1).passed


def test_divergences_match_their_closed_forms(exact):
    posterior, shifted = exact.infer(simulate(pixels=2000)), exact.infer(simulate(pixels=2000))
    shifted.density = Distorted(posterior.density, 1, 0.3)
    correlation = float(posterior.sample(20_000, seeded()).T.corrcoef()[0, 1])
    distance = 0.3 * math.sqrt(2 / (1 + correlation))
    best_accuracy = float(torch.special.ndtr(torch.tensor(distance / 2)))
    expected = (distance**2 / 2, best_accuracy, math.exp(-(distance**2)))
    assert divergence(posterior, shifted) == pytest.approx(expected, abs=0.02)


@pytest.mark.slow
def test_the_shipped_network_passes_and_an_earlier_report_is_kept(cli, tmp_path, few_slits):
    (tmp_path / "report.html").write_text("earlier")
    assert cli("diagnose", "--quick", "--out", ".").status == 0
    assert json.loads((tmp_path / "report.json").read_text())["passed"] is True
    assert (tmp_path / "report-1.html").read_text() == "earlier"


@pytest.mark.slow
def test_the_page_is_self_contained_and_names_stay_text(tmp_path, few_slits):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium and not os.environ.get("CI"):
        pytest.skip("needs chromium on the PATH")
    hostile = "<img src=x onerror=alert(1)>$\\bad{$"
    estimator = spoiled(lambda density, _: density, "exact")
    estimator.name, estimator.prior = hostile, Prior(Box({"a": (-10, 20), hostile: (0, 1)}))
    ctr_sbi.diagnose(estimator, tmp_path, quick=True)
    problems, requests = [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport={"width": 375, "height": 700})
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda problem: problems.append(problem))
        page.on("request", lambda request: requests.append(request.url))
        page.goto((tmp_path / "report.html").as_uri())
        assert hostile in page.inner_text("h1") and page.inner_text(".verdict").startswith("Passed")
        assert page.evaluate("[...document.images].map(i => i.naturalWidth > 0)") == [True] * 5
        assert page.evaluate("document.documentElement.scrollWidth") <= 375
        browser.close()
    assert not problems
    assert [url for url in requests if not url.startswith("data:")] == [
        (tmp_path / "report.html").as_uri()
    ]
