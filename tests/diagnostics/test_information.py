"""What a report says of the information, and of each group."""

import numpy as np
import torch

import ctr_sbi
from ctr_sbi.diagnostics import report
from ctr_sbi.diagnostics.trials import run_trials
from ctr_sbi.observing.domain import Domain
from ctr_sbi.simulators import Parameter, Traits
from helpers import approx


class Offset:
    """Only one parameter shows, as the level of Q/I."""

    parameter_names = ("a", "b", "offset")
    prior = torch.distributions.Uniform(torch.zeros(3), torch.ones(3))
    traits = Traits({"offset": Parameter(nuisance=True)})

    def __init__(self, column):
        self.column = column

    def simulate(self, theta, mu, sigma, generator):
        noise = sigma * torch.randn(2, *mu.shape, generator=generator)
        return theta[:, self.column, None] + noise[0], noise[1]


class Level(ctr_sbi.Surface):
    def __init__(self, slit, column):
        self.slit, self.column = slit, column

    def at(self, theta):
        return -0.5 * ((theta[:, self.column] - self.slit.q[0]) / self.slit.sigma[0]) ** 2


class Perfect(ctr_sbi.Estimator):
    domain = Domain((1, 1), (0.1, 0.2), (0, 1))

    def surface(self, slit):
        return Level(slit, self.simulator.column)


def test_learning_a_nuisance_is_no_information(tmp_path, monkeypatch):
    monkeypatch.setitem(report._SLITS, "costly", (200, 200))
    blind, half = (
        ctr_sbi.diagnose(Perfect(Offset(2)), tmp_path),
        ctr_sbi.diagnose(Perfect(Offset(0))),
    )
    assert not blind.passed and "Not constrained: a, b." in blind.verdict
    assert (
        half.passed and "Not constrained: b." in half.verdict and "informative" not in half.verdict
    )
    coverage = blind.record["coverage"]["a"]["0.9"]
    assert f"<td>{coverage:.3f}</td><td>0.90&nbsp;±" in (tmp_path / "report.html").read_text()


def test_a_groups_coverage_is_that_of_its_own_slits():
    trials = run_trials(Perfect(Offset(0)), 60, 0, 0)
    missed = np.abs(2 * trials.ranks[:, 1] - 1) > 0.9
    shares = [report._group_record(trials, x)["coverage_90"]["b"] for x in (missed, ~missed)]
    assert shares == approx([0, 1])
    results = report.checks.run_checks(trials, {"held": ~missed})
    assert [x.coverage for x in results if x.quantity == "b at 90%"] == [1]
