"""Nothing is assumed in silence or lost, whatever the user's process is like."""

import csv
import json
import multiprocessing.reduction
import os
import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import distributions

import ctr_sbi
from ctr_sbi.posterior.densities import mcmc
from ctr_sbi.results.folder import ResultFolder
from ctr_sbi.results.record import result_record
from ctr_sbi.simulators import CTR, Curve, RealisticCTR, StructuredCTR, hanle_polarization
from helpers import B_50, SLITS, approx, seeded, simulate

pytestmark = pytest.mark.usefixtures("no_layout")

SLIT = SLITS / "paper_n10.csv"


def table_files(folder):
    tables = sorted(folder.glob("results*.csv"))
    return sorted(
        row["file"] for path in tables for row in csv.DictReader(path.read_text().splitlines())
    )


def test_a_nuisance_against_the_edge_of_its_prior_is_warned_of(monkeypatch):
    monkeypatch.setattr("ctr_sbi.posterior.densities.density.SUMMARY_DRAWS", 4000)
    psf, mu = ctr_sbi.load("clasp-psf"), torch.linspace(0.12, 0.79, 335)

    def warned(amplitude, seed):
        theta = torch.tensor([[5, B_50, 1, amplitude, 0, 0]])
        q, u = StructuredCTR().simulate(theta, mu, 0.025, seeded(seed))
        slit = ctr_sbi.Slit(mu, q[0], u[0], 0.025, 1.11 * torch.arange(335), psf_fwhm=3)
        return any("amplitude piles up at the lower" in text for text in psf.infer(slit).warnings)

    assert sum(warned(0.5, seed) for seed in range(10)) >= 8
    assert sum(warned(1.0, seed) for seed in range(10)) <= 2


def test_crowding_is_warned_of_sooner_at_low_noise(clasp):
    warnings = [
        clasp.infer(simulate(pixels=500, mu=(0, 0.02), sigma=s)).warnings for s in (0.02, 0.05)
    ]
    assert [any("add up" in text for text in each) for each in warnings] == [True, False]


@pytest.mark.slow
def test_refining_keeps_a_failure_to_converge(exact, monkeypatch):
    monkeypatch.setattr(mcmc, "STEPS", 6)
    monkeypatch.setattr(mcmc, "WARM_UP", 1)
    refined = ctr_sbi.refine(exact.infer(simulate(pixels=10), mcmc=True))
    assert any("not converged" in text for text in refined.warnings) and "mcmc" in refined.details


@pytest.mark.slow
def test_diagnose_uses_or_refuses_a_psf_and_its_advice_fits_the_method(cli, tmp_path, monkeypatch):
    from ctr_sbi.diagnostics import checks, report

    monkeypatch.setitem(report._SLITS, "cheap", (40, 40))
    cli("diagnose", "--checkpoint", "clasp-psf", "--psf-fwhm", 2, "--out", ".")
    assert json.loads((tmp_path / "report.json").read_text())["domain"]["psf_fwhm"] == [2, 2]
    assert "no effect" in cli("diagnose", "--psf-fwhm", 2, "--out", ".").err
    monkeypatch.setitem(report._SLITS, "costly", (40, 40))
    monkeypatch.setattr(checks, "MOST_KL", (0, 0))
    factorized = ctr_sbi.ExactLikelihood(True)
    factorized.domain = replace(factorized.domain, sigma=(0.05, 0.2), pixels=(5, 50))
    assert ctr_sbi.diagnose(factorized).verdict.endswith("approximation; use --method exact.")


def test_an_input_is_never_replaced_under_any_name(cli, tmp_path):
    rows = "\n".join(f"{mu},{q}" for mu, q in zip(Curve.falc().mu, Curve.falc().q, strict=True))
    (tmp_path / "results.csv").write_text(f"mu,q [%]\n{rows}")
    (tmp_path / "link.csv").symlink_to("results.csv")
    options = ("--curve", "link.csv", "--overwrite", "--out")
    assert "is an input" in cli("simulate", *options, "results.csv").err
    assert cli("infer", SLIT, "--method", "exact", "--no-pictures", *options, ".").status == 0
    assert (tmp_path / "results.csv").read_text().endswith(rows)


def test_overwriting_keeps_other_rows_and_no_old_picture(cli, tmp_path):
    other = SLITS / "paper_n50.csv"
    cli("infer", SLIT, other, "--out", "out")
    cli("infer", SLIT, "--out", "out", "--overwrite", "--no-pictures", "--sigma", 0.1)
    assert [path.name for path in (tmp_path / "out").glob("*.png")] == ["paper_n50.png"]
    assert table_files(tmp_path / "out") == [str(SLIT), str(other)]


@pytest.mark.parametrize("overwrite", [False, True])
def test_overlapping_runs_lose_no_row(clasp, tmp_path, overwrite):
    posterior = clasp.infer(simulate(pixels=5))
    runs = {name: ResultFolder(tmp_path, [], {}, overwrite=overwrite) for name in ("a", "b")}
    for name, run in runs.items():
        run.add(result_record(name, posterior), posterior)
    for run in runs.values():
        run.write_table()
    assert table_files(tmp_path) == ["a", "b"]


@pytest.mark.slow
def test_a_notebooks_backend_and_a_windows_code_page(tmp_path):
    (tmp_path / "Lyα.csv").write_bytes(SLIT.read_bytes())
    odd = {"MPLBACKEND": "module://matplotlib_inline.backend_inline", "PYTHONIOENCODING": "cp1252"}
    command = [
        sys.executable,
        "-c",
        "from ctr_sbi.cli import main; main()",
        "infer",
        "Lyα.csv",
        "--out",
        ".",
    ]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | odd, capture_output=True)
    assert done.returncode == 0 and (tmp_path / "Lyα.png").exists(), done.stderr


@pytest.mark.parametrize("name", ["clasp", "clasp-nle", "clasp-psf", "real-slit", "exact"])
def test_float64_as_torchs_default_changes_nothing(name):
    def result():
        estimator = ctr_sbi.ExactLikelihood() if name == "exact" else ctr_sbi.load(name)
        posterior = estimator.infer(ctr_sbi.read_slit(SLITS / "correlated.csv")[:60])
        draws = posterior.sample(3, seeded())
        return posterior.summary(), posterior.fit.p_value, posterior.log_prob(draws).tolist()

    expected = result()
    torch.set_default_dtype(torch.float64)
    try:
        assert result() == expected and torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize(
    "odd", [lambda x: np.array(x, ">f8"), lambda x: np.array(x[::-1], float)[::-1]]
)
def test_big_endian_and_reversed_arrays_at_every_entry(clasp, exact, paper_slit, odd):
    mu = [0.2, 0.5, 0.9]
    entries = [
        lambda make: clasp.infer(paper_slit).log_prob(make([5, 0.5])),
        lambda make: exact.likelihood(paper_slit).log(make([5, 0.5])),
        lambda make: ctr_sbi.mean_curve(make(mu), make([5, 0.5])),
        lambda make: ctr_sbi.polarization_density(0.5, make([5, 0.5]), step=0.05).q,
        lambda make: CTR().simulate(make([[5, 0.5]]), make(mu), make(mu), seeded())[0],
        lambda make: StructuredCTR().simulate(make([[5, 0.5, 1, 1, 0, 0]]), make(mu), 0, seeded())[
            0
        ],
        lambda make: RealisticCTR().simulate(make([[5, 0.5, 1, 1]]), make(mu), 0, seeded())[0],
        lambda make: hanle_polarization(make(mu), 1, 0, make(mu), 1, 50, 1)[0],
        lambda make: ctr_sbi.Slit(*[make(mu)] * 4)[::-1].q,
    ]
    for entry in entries:
        torch.testing.assert_close(entry(odd), entry(lambda x: np.array(x, float)))


class Triangle(distributions.Distribution):
    """It states no support."""

    def __init__(self):
        super().__init__(validate_args=False)

    def log_prob(self, value):
        return (value * (10 - value) * 0.006).log()


@pytest.mark.parametrize(
    "prior",
    [
        distributions.TransformedDistribution(
            distributions.Beta(2.0, 2.0), distributions.AffineTransform(0.0, 10.0)
        ),
        distributions.TransformedDistribution(
            distributions.Beta(2.0, 2.0), distributions.AffineTransform(10.0, -10.0)
        ),
        Triangle(),
    ],
)
def test_priors_that_are_transformed_or_state_no_support(prior):
    chosen = ctr_sbi.load("clasp", prior={"a": prior}).prior
    found = chosen.log_prob(torch.tensor([[-1, 0.5], [2, 0.5], [5, 0.5], [11, 0.5]])).exp()
    assert found.tolist() == approx([0, 0.096, 0.15, 0], rel=0.01)


@pytest.mark.parametrize("name", ["clasp", "real-slit"])
def test_posteriors_travel_between_processes_without_a_file_for_each_tensor(name):
    posterior = ctr_sbi.load(name).infer(ctr_sbi.read_slit(SLITS / "correlated.csv"))
    sent = bytes(multiprocessing.reduction.ForkingPickler.dumps(posterior))
    assert b"rebuild_storage_fd" not in sent and not posterior.slit.q.is_shared()
    assert pickle.loads(sent).summary() == posterior.summary()
