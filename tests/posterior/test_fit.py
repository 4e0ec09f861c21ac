import pytest
import torch
from scipy import stats

import ctr_sbi
from ctr_sbi.posterior import posterior as posterior_module
from helpers import SLITS, changed, seeded, simulate


def spiked(slit):
    return changed(slit, u=slit.u.index_fill(0, torch.tensor([16]), 2.0))


@pytest.mark.parametrize(
    ("spoil", "phrase"),
    [
        (lambda slit: changed(slit, q=2 * slit.q, u=2 * slit.u), "amplitude is larger"),
        (lambda slit: changed(slit, u=slit.u + 0.1), "U/I has an offset of about +0."),
        (spiked, "outliers in row 17."),
    ],
)
def test_each_fault_is_caught_and_named(clasp, spoil, phrase):
    fits = [clasp.infer(spoil(simulate(seed=seed))).fit for seed in range(40)]
    assert sum(fit.p_value < 0.01 and phrase in " ".join(fit.warnings) for fit in fits) >= 37


def test_correlated_neighbours_point_to_the_other_checkpoint(clasp):
    slit = ctr_sbi.read_slit(SLITS / "correlated.csv")
    shuffled = changed(slit)[torch.randperm(len(slit), generator=seeded())]
    for each in (slit, shuffled):
        assert "real-slit" in clasp.infer(each).fit.warnings[-1]


@pytest.mark.slow
def test_false_alarms_are_as_rare_as_stated(clasp):
    count = 900
    truths = clasp.simulator.prior.base_dist.icdf(torch.rand(count, 2, generator=seeded()))
    slits = (
        simulate(theta, (1, 10, 60)[n % 3], seed=n + 1) for n, theta in enumerate(truths.tolist())
    )
    alarms = sum(bool(posterior.fit.warnings) for posterior in clasp.infer_many(slits))
    # The benchmarks give 0.4 % over all sound slits; at that rate one run in 1,000 exceeds this.
    assert alarms <= stats.binom.ppf(0.999, count, 0.004)


def test_the_library_checks_the_fit_only_when_asked(clasp, paper_slit, monkeypatch):
    calls = []
    monkeypatch.setattr(posterior_module, "check_fit", lambda *arguments: calls.append(1) or "fit")
    posterior = clasp.infer(paper_slit)
    assert posterior.summary() and not posterior.warnings and not calls
    assert (posterior.fit, posterior.fit, calls) == ("fit", "fit", [1])


@pytest.mark.parametrize("theta", [(5, 0.5), (-3, 0.3), (1, 0.7)])
def test_the_evidence_from_one_point_is_that_of_the_whole_surface(clasp, exact, theta):
    slit = simulate(theta)
    found = exact.log_evidence_near(slit, clasp.infer(slit).density)
    # Its error is that of the network's log density at one point near the peak.
    assert found == pytest.approx(exact.likelihood(slit).log_evidence, abs=0.5)
