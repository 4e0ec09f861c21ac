"""Priors in gauss, from scipy.stats, and on a network that has no likelihood."""

import math

import pytest
import torch
from scipy import stats

import ctr_sbi
from ctr_sbi import InputError
from helpers import SLITS, approx, seeded, share_tolerance, simulate


@pytest.fixture(scope="module")
def slit():
    return ctr_sbi.read_slit(SLITS / "correlated.csv", psf_fwhm=3)


@pytest.mark.parametrize(("line", "critical_field"), [("ly-alpha", 53.42), ("mg-ii-k", 22.17)])
def test_a_prior_in_gauss_is_that_law_of_the_field_in_each_line(line, critical_field):
    estimator = ctr_sbi.load("real-slit", prior={"field_gauss": stats.loguniform(1, 100)})
    prior = estimator.in_line(ctr_sbi.simulators.Line.named(line)).prior
    b = prior.sample(10_000, seeded())[:, 1]
    field = critical_field * b / (1 - b)
    assert 0.999 < field.min() < 1.1 and 95 < field.max() < 100.1
    assert (field < 10).float().mean() == approx(0.5, abs=share_tolerance(0.5, 10_000))


@pytest.mark.usefixtures("rough_tables")
@pytest.mark.slow
def test_every_kind_of_estimator_takes_it(slit):
    prior = {"field_gauss": (10, 30), "a": stats.norm(5, 3)}
    for estimator, each in [
        (ctr_sbi.ExactLikelihood(prior=prior), simulate(pixels=5, sigma=0.2).with_line("mg-ii-k")),
        (ctr_sbi.load("clasp", prior=prior), simulate(pixels=5)),
        (ctr_sbi.load("clasp-psf", prior=prior), slit),
        (ctr_sbi.load("real-slit", prior=prior), slit.with_line("mg-ii-k")),
    ]:
        low, high = next(estimator.infer_many([each])).summary()["field_gauss"]["interval_95"]
        assert 10 - 1e-5 <= low < 15 and 25 < high <= 30 + 1e-5


def test_reweighting_is_the_flat_posterior_times_the_prior(slit):
    flat = ctr_sbi.load("real-slit").infer(slit)
    prior = {"amplitude": (0.95, 1.05), "b": torch.distributions.Beta(2.0, 1.0)}
    other = ctr_sbi.load("real-slit", prior=prior).infer(slit)
    draws = flat.sample(200_000, seeded(3))
    weights = draws[:, 1] * ((draws[:, 3] - 1).abs() < 0.05)
    below = weights[draws[:, 1] < other.summary()["b"]["median"]].sum() / weights.sum()
    assert below == approx(0.5, abs=share_tolerance(0.5, 8000))
    ratio = (other.log_prob(draws) - flat.log_prob(draws)).exp()
    assert ratio.mean() == approx(1, abs=8 * ratio.std() / math.sqrt(200_000))
    assert not any("Few draws" in text for text in other.warnings)


def test_few_draws_are_warned_of_and_none_refused(slit):
    narrow = ctr_sbi.load("real-slit", prior={"amplitude": (1, 1.0002)}).infer(slit)
    assert "Few draws" in narrow.warnings[0] and narrow.verdict == "do not quote"
    with pytest.raises(InputError, match="Hardly any"):
        ctr_sbi.load("real-slit", prior={"amplitude": (1, 1.00001), "b": (0, 1e-3)}).infer(slit)


@pytest.mark.parametrize(
    ("prior", "phrase"),
    [
        (lambda: ctr_sbi.ExactLikelihood(prior={"a": (-30, 100)}).prior, "goes beyond"),
        (lambda: ctr_sbi.load("real-slit").prior, "the parameters are"),
        (lambda: {"b": (0, 1), "field_gauss": (1, 9)}, "Keep one"),
        (lambda: {"field_gauss": (-1, 9)}, "below 0"),
        (lambda: {"a": stats.uniform(0, 50)}, "goes beyond"),
        (lambda: {"a": stats.loguniform}, "with its numbers"),
    ],
)
def test_a_prior_that_it_cannot_serve_is_refused(prior, phrase):
    with pytest.raises(InputError, match=phrase):
        ctr_sbi.load("clasp", prior=prior())
