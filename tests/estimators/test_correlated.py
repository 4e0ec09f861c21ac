import json
import math

import pytest
import torch

import ctr_sbi
from ctr_sbi import InputError
from ctr_sbi.injection.setups import draw_setups
from ctr_sbi.observing.domain import Domain
from ctr_sbi.simulators import StructuredCTR, field_to_b
from helpers import SLITS, changed, seeded, share_tolerance, width


@pytest.fixture(scope="module")
def psf():
    return ctr_sbi.load("clasp-psf")


@pytest.fixture(scope="module")
def slit():
    return ctr_sbi.read_slit(SLITS / "correlated.csv", psf_fwhm=3)


def test_it_holds_the_truth_of_an_independent_slit_that_the_exact_likelihood_misses(
    psf, exact, slit
):
    truth = float(field_to_b(torch.tensor(20.0)))
    ours, theirs = psf.infer(slit), exact.infer(slit)
    for name, value in (("a", 1), ("b", truth)):
        assert (
            ours.summary()[name]["interval_95"][0] < value < ours.summary()[name]["interval_95"][1]
        )
    assert truth < theirs.summary()["b"]["interval_95"][0]
    assert ours.fit.p_value > 0.01
    # The prior's own are 10.2 and 0.34.
    assert width(ours.summary()["a"]) < 5 and width(ours.summary()["b"]) < 0.25


@pytest.mark.slow
def test_the_density_matches_the_draws_and_stays_in_the_prior(psf, slit):
    posterior, prior, count = psf.infer(slit), psf.simulator.prior, 200_000
    assert prior.support.check(posterior.sample(2000, seeded())).all()
    theta = prior.base_dist.icdf(torch.rand(count, 6, generator=seeded()))
    ratio = (posterior.log_prob(theta) - prior.log_prob(theta)).exp()
    assert ratio.mean() == pytest.approx(1, abs=4 * float(ratio.std()) / math.sqrt(count))


def test_direction_and_row_order_do_not_matter(psf, slit):
    expected = psf.infer(slit).sample(5, seeded())
    shuffled = slit[torch.randperm(len(slit), generator=seeded())]
    for other in (changed(slit, position=900 - slit.position), shuffled):
        torch.testing.assert_close(
            psf.infer(other).sample(5, seeded()), expected, atol=1e-3, rtol=0
        )


@pytest.mark.parametrize("textures", [("smooth", "rough", "patches"), ("voronoi",)])
@pytest.mark.slow
def test_intervals_cover_on_slits_with_gaps(psf, textures):
    generator, simulator, count = seeded(), StructuredCTR(textures=textures), 250
    theta = simulator.prior.base_dist.icdf(torch.rand(count, 6, generator=generator))
    setups = draw_setups(Domain(**psf.metadata["domain"]), count, 120, generator)
    posteriors = psf.infer_many(setups.slits(simulator, theta, generator))
    draws = torch.stack([posterior.sample(199, generator) for posterior in posteriors])
    rank = (draws < theta[:, None]).sum(1)
    # 180 of the 200 equally likely ranks.
    inside = (rank >= 10) & (rank < 190)
    assert inside.float().mean(0).tolist() == pytest.approx(
        [0.9] * 6, abs=share_tolerance(0.9, count)
    )


def test_what_lies_outside_its_range_is_named(psf, slit):
    assert (
        "PSF width reaches 8"
        in psf.infer(changed(slit, position=slit.position, psf_fwhm=8)).warnings[0]
    )
    assert "pixel scale" in psf.infer(slit[::2]).warnings[0]
    assert "gaps" in psf.infer(slit[torch.arange(335) % 100 < 50]).warnings[0]


def test_positions_must_be_even(psf, slit):
    with pytest.raises(InputError, match="evenly spaced"):
        psf.infer(changed(slit, position=slit.position**1.5))
    with pytest.raises(InputError, match="exact likelihood"):
        ctr_sbi.refine(psf.infer(slit))


def test_the_command_simulates_and_infers_a_clasp_slit(cli, tmp_path):
    assert cli("simulate", "--preset", "clasp", "--out", "slit.csv").status == 0
    sharp, usual = (
        json.loads(cli("infer", "slit.csv", "--checkpoint", "clasp-psf", "--json", *extra).out)
        for extra in (["--psf-fwhm", 0.5], ["--out", "out"])
    )
    assert usual["pixels"] == 335 and sharp["parameters"]["b"] != usual["parameters"]["b"]
    assert {"length_arcsec", "amplitude", "q_offset", "u_offset"} < set(usual["parameters"])
    assert (tmp_path / "out" / "slit.png").exists()


def test_without_positions_it_asks_for_the_pixel_scale(cli):
    command = ("infer", SLITS / "paper_n200.csv", "--checkpoint", "clasp-psf")
    refusal = cli(*command)
    assert refusal.status == 2 and "--pixel-scale" in refusal.err
    assert cli(*command, "--pixel-scale", 1.11).status == 0
