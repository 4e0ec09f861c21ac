"""Findings, and the thresholds that decide a verdict."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy import special, stats

import ctr_sbi
from ctr_sbi.estimators.assumptions import assumptions
from ctr_sbi.observing.slit import columns_of, like, without
from ctr_sbi.posterior import predictive_check as fit
from ctr_sbi.posterior import summary
from ctr_sbi.posterior.crosstalk import copies_intensity, is_crosstalk, is_level, is_one_vector
from ctr_sbi.posterior.parameters.box import Box
from ctr_sbi.posterior.parameters.prior import Prior
from ctr_sbi.preprocess.despiking import spikes
from ctr_sbi.simulators import RealisticCTR
from ctr_sbi.support.findings import Finding, verdict_of
from helpers import DATA, ROOT, approx, changed, observed, seeded, simulate

MODEL = RealisticCTR(line="mg-ii-k")
RANGES = {"a": (-10, 20), "b": (0, 1), "log_length": (-0.8, 1.7), "amplitude": (0.65, 1.25)}


class Normal(ctr_sbi.Density):
    """Independent normal laws, cut off at the ranges."""

    def __init__(self, ranges=RANGES, **laws):
        self.laws = {
            "a": (5, 1),
            "b": (0.5, 0.05),
            "log_length": (1, 0.1),
            "amplitude": (1, 9),
        } | laws
        self.ranges, (self.mean, self.scale) = ranges, torch.tensor([*self.laws.values()]).T

    def log_prob(self, theta):
        return -0.5 * ((theta - self.mean) / self.scale).square().sum(-1)

    def sample(self, count, generator):
        return self.mean + self.scale * torch.randn(count, 4, generator=generator)

    def marginal(self, axis):
        edges = np.linspace(*[*self.ranges.values()][axis], 2001)
        mass = np.diff(special.ndtr((edges - float(self.mean[axis])) / float(self.scale[axis])))
        return edges, mass / mass.sum()


def summarized(ranges=RANGES, **laws):
    slit = ctr_sbi.Slit(
        [0.5] * 2, [0] * 2, [0] * 2, 0.1, [0, 1], psf_fwhm=2, line="mg-ii-k", q_stated=True
    )
    return summary.summarize(
        Normal(ranges, **laws), Prior(Box(ranges)), MODEL.traits, [slit], False
    )


def test_the_intervals_are_those_of_a_normal_law_and_in_gauss_those_of_b():
    rows, findings = summarized()
    assert rows["a"]["interval_68"] == approx([4.0055, 5.9945], abs=2e-3) and not findings
    assert rows["a"]["interval_95"] == approx([3.04, 6.96], abs=2e-3)
    assert rows["field_gauss"]["interval_95"] == approx(
        [22.17 * 0.402 / 0.598, 22.17 * 0.598 / 0.402], rel=1e-3
    )


def test_a_limit_is_one_sided_and_keeps_the_verdict():
    rows, findings = summarized(b=(0, 0.1), a=(20, 5))
    assert rows["field_gauss"]["interval_95"] == approx([0, 22.17 * 0.196 / 0.804], rel=2e-3)
    assert [x.code for x in findings] == ["a-at-edge", "upper-limit"]
    assert verdict_of(findings) == "usable"
    assert summarized(b=(1, 0.1))[0]["field_gauss"]["interval_95"] == approx(
        [22.17 * 0.804 / 0.196, math.inf], rel=2e-3
    )


@pytest.mark.parametrize(
    ("mean", "side"),
    [(0.65, "lower edge of the prior (0.65)"), (1.25, "upper edge of the prior (1.25)")],
)
def test_a_weak_and_a_strong_anisotropy_each_get_their_own_warning(mean, side):
    (finding,) = summarized(amplitude=(mean, 0.1))[1]
    assert side in finding.text and finding.severity == "caution"


@pytest.mark.parametrize(("ends", "b"), [((0, 0.3), (0.1, 0.3)), ((0.6, 1), (0.9, 0.3))])
def test_the_edge_of_a_prior_is_no_limit(ends, b):
    rows, (finding,) = summarized(RANGES | {"b": ends}, b=b)
    assert rows["field_gauss"]["limit"] == "unconstrained"
    assert (finding.code, finding.severity) == ("prior-edge", "caution")


def test_a_detection_needs_odds_of_twenty():
    assert [summary.is_detected(math.log(odds)) for odds in (3.1, 19.9, 20.1)] == [
        False,
        False,
        True,
    ]


@pytest.mark.parametrize(("b", "severities"), [(0.5, []), (0.64, ["caution"]), (0.8, ["grave"])])
def test_a_conflict_between_zeeman_and_hanle_grows_grave(b, severities):
    """A point 2.8 sigma out in one of four dimensions has p = 0.098; with a 2 sigma out, 0.019."""
    joint = Normal(
        b=(b, 1e-3), a=(5 + 2 * (b > 0.5), 1e-3), log_length=(1, 1e-3), amplitude=(1, 1e-3)
    )
    assert [
        x.severity for x in fit.with_agreement(fit.Fit(1.0), joint, Normal()).warnings
    ] == severities


def test_the_fit_check_allows_for_the_number_of_slits(clasp):
    slit = simulate(pixels=60)
    posterior = clasp.infer(changed(slit, u=slit.u + 0.08))
    one, five = (fit.check_fit(posterior.predictions * n, posterior.traits, None) for n in (1, 5))
    assert 1e-11 < one.checks["u_offset"] < 0.2
    assert five.checks["u_offset"] == approx(5 * one.checks["u_offset"], rel=1e-6)


def test_the_verdict_the_warnings_and_the_record_derive_from_the_findings(clasp, tmp_path):
    said = [
        Finding("trifle", "info", "A trifle."),
        "A doubt.",
        Finding("fault", "grave", "A fault."),
    ]
    for count, verdict in enumerate(["usable", "use with caution", "do not quote"], 1):
        slit = ctr_sbi.read_slit(
            ctr_sbi.write_slit(like(simulate(), warnings=said[:count]), tmp_path / f"{count}.csv")
        )
        posterior = clasp.infer(slit)
        assert posterior.verdict == verdict and posterior.warnings == said[:count][::-1]
    assert [x.severity for x in posterior.findings][:4] == ["grave", "caution", "info", "note"]
    result = ctr_sbi.read_result(ctr_sbi.save(posterior, tmp_path, picture=False))
    assert result.record["findings"][0] == {
        "code": "fault",
        "severity": "grave",
        "text": "A fault.",
    }
    assert pickle.loads(pickle.dumps(result.findings))[2].code == "trifle"


def test_the_sign_of_q_is_doubted_when_it_is_reversed_and_hardly_ever_else(clasp):
    def doubted(slits):
        return sum(
            any(x.code.startswith("sign-") for x in each.findings)
            for each in clasp.infer_many(slits)
        )

    sound = [simulate(x, seed=n) for n, x in enumerate(clasp.prior.sample(80, seeded()).tolist())]
    turned = [changed(x, q=-x.q, u=-x.u) for x in (simulate((8, 0.3), seed=n) for n in range(20))]
    # Odds of 7 to 1 are wrong on about 2 % of the sound slits.
    assert doubted(sound) <= stats.binom.ppf(0.999, 80, 0.02) and doubted(turned) >= 15


def spoilt(slit, **columns):
    return like(slit, columns_of(slit) | columns)


def noisy_third(slit, random):
    noise = np.where(random.random(len(slit)) < 0.3, 1000.0, 15.0)
    return spoilt(slit, b_los=random.normal(0, noise), b_los_sigma=noise)


FAULTS = {
    "a spike": lambda s, r: spoilt(s, b_los=s.b_los.index_fill(0, torch.tensor([100]), 1000)),
    "a run of fill values": lambda s, r: spoilt(
        s, b_los=s.b_los.index_fill(0, torch.arange(40, 46), -999)
    ),
    "honestly noisy pixels": noisy_third,
    "an understated noise": lambda s, r: spoilt(s, b_los_sigma=s.b_los_sigma / 3),
    "crosstalk from Q": lambda s, r: spoilt(s, b_los=s.b_los + 300 * s.q),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_of_b_los_makes_no_field(fault):
    random = np.random.default_rng(0)
    posteriors = [ctr_sbi.infer(FAULTS[fault](observed(0, seed), random)) for seed in range(6)]
    assert (
        sum(x.field_evidence > math.log(20) and x.verdict != "do not quote" for x in posteriors)
        <= 1
    )


def test_spikes_are_left_out_and_counted_and_a_level_is_doubted():
    slit = observed(0, 0)
    spiked = spoilt(
        slit,
        b_los=slit.b_los.index_fill(0, torch.tensor([9]), 400),
        intensity=slit.intensity.index_fill(0, torch.tensor([70]), 90),
    )
    posterior = ctr_sbi.infer(spiked)
    assert posterior.left_out == {"a spike in B_LOS or the intensity": 2}
    assert set(slit.rows) - set(posterior.analysed[0].rows) == {10, 71}
    level = spoilt(slit, b_los=slit.b_los + 40)
    # Only an ordered field can explain it.
    released = ctr_sbi.load(DATA / "format-2" / "real-slit.safetensors")
    assert "zero-level" in [x.code for x in released.infer(level).findings]
    assert "even-b-los" in [x.code for x in ctr_sbi.infer(level).findings]


def test_a_stated_psf_of_zero_does_not_turn_structure_into_a_field():
    setting = {"pixels": 100, "scale": 1.11, "psf": 0, "sigma": 0.05, "log_length": -0.1}
    slits = [without(observed(0, n, line="ly-alpha", **setting), "b_los") for n in range(20)]
    assert sum(ctr_sbi.infer(slit).field_evidence > math.log(20) for slit in slits) <= 1


def test_the_last_digits_of_a_quiet_slit_do_not_move_its_result():
    slit = observed(0.06, 1, pixels=64, sigma=0.004, v_noise=0.5)
    nudged = spoilt(slit, q=slit.q * (1 + 1e-12), b_los=slit.b_los * (1 + 1e-12))
    one, other = (ctr_sbi.infer(x) for x in (slit, nudged))
    assert one.field_evidence == approx(other.field_evidence, abs=1e-3)
    assert one.analysed[0].sigma.min() == 0.012 and (one.analysed[0].q - slit.q).std() == approx(
        0.0113, rel=0.35
    )


def test_pixels_that_were_left_out_are_counted_as_they_were_read():
    posterior = ctr_sbi.infer([observed(0.5, n, pixels=60, scale=0.15, psf=0.5) for n in range(20)])
    assert posterior.left_out["the limit on slits"] == 4 * 60 and len(posterior.analysed[0]) == 30


def test_an_intensity_that_is_noisy_everywhere_has_no_spikes():
    light = np.random.default_rng(0).normal(1, 0.2, 200)
    assert not ctr_sbi.infer(spoilt(observed(0.5, 0), intensity=light)).left_out


def test_a_patch_between_two_of_the_other_polarity_is_no_spike():
    values, noise, places = np.zeros(160), np.full(160, 9.0), np.arange(160)
    values[20:25] = [110, 98, 86, 74, 63]
    assert spikes(values, noise, places, 2.7)[20:25].all()
    values[15:20], values[25:32] = [-24, -51, -72, -60, 10], [-8, -57, -62, -43, -31, -15, -5]
    assert not spikes(values, noise, places, 2.7).any()


def test_a_run_of_fill_values_is_left_out_whole_even_without_a_blur():
    slit = FAULTS["a run of fill values"](observed(0, 0, psf=0), None)
    assert set(slit.rows) - set(ctr_sbi.infer(slit).analysed[0].rows) == set(range(41, 47))


@pytest.mark.parametrize("cause", ["q", "intensity"])
def test_a_copy_of_q_is_crosstalk_and_a_copy_of_the_intensity_is_a_level(cause):
    random = np.random.default_rng(0)
    pattern, noise = random.uniform(0.5, 1.5, 200), random.normal(0, 15, 200)
    slit = spoilt(observed(0, 0), **{cause: pattern}, b_los=200 * pattern + noise)
    leaks = is_crosstalk([slit], ctr_sbi.infer(slit).predictions)
    assert (leaks, is_level([slit])) == (cause == "q", cause == "intensity")


def severities(posterior):
    return {x.code: x.severity for x in posterior.findings}


def test_a_net_polarity_is_doubted_where_it_copies_the_intensity():
    slit = observed(0, 0, pixels=335)
    light = 1 + 0.3 * (slit.position / 2).sin()
    even, copy = (spoilt(slit, intensity=light, b_los=slit.b_los + 40 * x) for x in (1, light))
    assert copies_intensity([copy]) and not copies_intensity([even])
    assert not copies_intensity([without(copy, "intensity")])
    posterior = ctr_sbi.load("real-slit").infer(copy)
    assert posterior.geometries()["ordered"]["probability"] > 0.2
    assert severities(posterior)["zero-level"] == "caution"


@pytest.mark.parametrize(("ripple", "severity"), [(0, "caution"), (0.15, "grave")])
def test_a_copy_of_q_is_only_doubted_where_one_vector_would_give_the_same(ripple, severity):
    slit = observed(0, 0, pixels=335, log_length=-0.8, sigma=0.03)
    q = slit.q + slit.mu - 0.9 + ripple * (slit.position / 2).sin()
    leaky = spoilt(slit, q=q, b_los=slit.b_los + 100 * q)
    assert is_one_vector([leaky]) == (not ripple)
    assert severities(ctr_sbi.infer(leaky))["crosstalk"] == severity


def with_mean_u(percent):
    quiet = observed(0, 0, pixels=335, log_length=0.1)
    return spoilt(quiet, q=quiet.q - quiet.q.mean(), u=quiet.u + percent, b_los=quiet.b_los + 20)


@pytest.mark.parametrize(("signals", "if_rare"), [("both", "info"), ("hanle", "caution")])
def test_a_mean_u_is_no_fault_where_an_ordered_field_explains_it(signals, if_rare, monkeypatch):
    estimator = ctr_sbi.load("real-slit", signals=signals)
    assert "mean-u" not in severities(estimator.infer(with_mean_u(0)))
    # With these alarms the check of U passes for certain, or fails for certain.
    for alarm, severity in ((0, "info"), (2, if_rare)):
        monkeypatch.setattr(fit, "ALARM", alarm)
        posterior = estimator.infer(with_mean_u(0.45))
        said = severities(posterior)
        assert said["mean-u"] == severity and "fit-u-offset" not in said
        assert ("u_offset" in posterior.fit.checks) == (not alarm)
        assert any("V was not used: check U" in x for x in posterior.findings) == (
            signals == "hanle"
        )


@pytest.mark.parametrize(
    ("checkpoint", "percent"),
    [("real-slit", 3), (DATA / "format-2" / "real-slit.safetensors", 0.5)],
)
def test_a_mean_u_that_no_field_of_the_model_gives_is_a_fault(checkpoint, percent):
    refused = ctr_sbi.load(checkpoint).infer(with_mean_u(percent))
    assert refused.fit.checks["u_offset"] < 0.01 and "mean-u" not in severities(refused)


def test_a_network_of_ones_own_line_does_not_disown_the_curve_that_it_learnt():
    curve = ctr_sbi.read_curve(ROOT / "examples" / "sr.csv")
    model = RealisticCTR(line="mg-ii-k", curve=curve)
    slit = observed(0.5, 0, pixels=8).with_line(model.lines[0])
    own, shipped = ([*assumptions("x", x.traits, slit, needs_psf=True)] for x in (model, MODEL))
    assert not own and [x.code for x in shipped] == ["atmosphere-unused"]


@pytest.mark.parametrize(("own_field", "severity"), [(0, "grave"), (1, "caution")])
def test_a_copy_of_q_is_only_doubted_where_the_outer_lobes_show_a_field(own_field, severity):
    slit, lower = (observed(b, 0, pixels=335, geometry="patchy") for b in (0.0, 0.7))
    outer = lower.b_los if own_field else slit.b_los_outer
    leaky = spoilt(slit, b_los=slit.b_los + 300 * slit.q, b_los_outer=outer + 300 * slit.q)
    assert severities(ctr_sbi.infer(leaky))["crosstalk"] == severity


@pytest.mark.parametrize(("inner", "outer", "severity"), [(1, 12, "caution"), (3, 0, "grave")])
def test_outer_lobes_that_are_too_strong_are_a_caution_and_too_weak_grave(inner, outer, severity):
    slit, noise = observed(0.7, 0, geometry="patchy"), observed(0.0, 1, geometry="patchy")
    pattern = torch.nn.functional.avg_pool1d(slit.b_los[None], 5, 1, 2)[0]
    lobes = {
        "b_los": inner * pattern + noise.b_los,
        "b_los_outer": outer * pattern + noise.b_los_outer,
    }
    assert severities(ctr_sbi.infer(spoilt(slit, **lobes)))["fit-b-los-outer"] == severity
