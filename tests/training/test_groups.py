"""The code that makes real-slit: its batches, its two paths, and that it learns."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch

import ctr_sbi
from ctr_sbi import InputError
from ctr_sbi.estimators.neural.networks.kinds import build_network
from ctr_sbi.estimators.neural.networks.mixture_npe import MixtureNPE
from ctr_sbi.estimators.neural.networks.network import Step
from ctr_sbi.injection.variation import draw_variation
from ctr_sbi.observing.domain import Domain
from ctr_sbi.observing.slit import columns_of, like, without
from ctr_sbi.posterior.parameters.box import prior_box
from ctr_sbi.simulators import Line, RealisticCTR, Traits
from ctr_sbi.simulators.draws import Draws
from ctr_sbi.simulators.protocol import traits_of
from ctr_sbi.training.batches.region_labels import labelled_regions
from ctr_sbi.training.batches.stream import Batches
from helpers import DATA, ROOT, SLITS, approx, observed, seeded, share_tolerance, width

pytestmark = pytest.mark.usefixtures("no_layout")

DOMAIN = Domain((32, 64), (0.02, 0.1), (0, 1), (0, 4), (0.5, 1.5), (0, 4), (2, 50))
SMALL = ("+experiment=real_slit", "report=none", "logger=none", "domain.pixels=[32,48]")
# The optimizer's time goes with the size of the network, however small the batch.
NARROW = (*SMALL, "network.width=32", "network.summary=64", "network.components=4")
# The other core runs tests too.
NARROW += ("simulate_ahead=false",)


class Telltale:
    """Every pixel shows the parameters of its own slit."""

    parameter_names = ("x", "y")
    prior = torch.distributions.Uniform(torch.zeros(2), torch.ones(2))
    traits = Traits(independent_pixels=False)

    def simulate(self, theta, mu, sigma, generator):
        return theta[:, :1].expand_as(mu), theta[:, 1:].expand_as(mu)


class InTwoStages(Telltale):
    traits = Traits(independent_pixels=False, observed_parameters=("y",))

    def sun(self, theta, mu, psf_fwhm, pixel_scale, first, generator):
        return theta[:, :1].expand_as(mu)

    def observe(self, sun, theta, sigma, line, first, generator):
        return sun, theta[:, 1:].expand_as(sun)


def network_for(simulator):
    settings = {"kind": "joint", "width": 8, "summary": 10, "components": 2, "most_slits": 16}
    settings |= MixtureNPE.settings_for(simulator, DOMAIN)
    settings["mirror"] = traits_of(simulator).symmetric_in_u
    return build_network(settings, prior_box(simulator))


def step_of(simulator, number=0):
    return Step(simulator, DOMAIN, seeded(number), 8000, 0.0, False, number, seeded, Batches())


@pytest.mark.parametrize("simulator", [Telltale(), InTwoStages()])
def test_each_observation_is_scored_on_the_theta_of_its_own_slits(simulator, monkeypatch):
    network, seen = network_for(simulator), []
    describe = network.describe
    monkeypatch.setattr(network, "describe", lambda x: seen.append(x) or describe(x))
    batch = Batches()(network, step_of(simulator, 3))
    shown = torch.stack([seen[0].values[name][:, 0] for name in "qu"], 1)
    for members, theta in zip(batch.members.bool(), batch.theta, strict=True):
        torch.testing.assert_close(shown[members], theta.expand(int(members.sum()), -1))
    assert batch.members.sum(1).max() >= 8 and batch.theta.std(0).min() > 0.15
    assert batch.weights.sum() == approx(1)


def test_regions_are_labelled_with_the_mean_field_under_their_masks():
    first, masks = torch.tensor([0, 0, 2]), torch.zeros(3, 5, 4, dtype=torch.bool)
    masks[:, 0], masks[:, 1, :1], masks[:, 2, 1:] = True, True, True
    law = torch.tensor([[8.0, 2, 2, 2], [4, 1, 1, 1], [3, 3, 3, 3]])
    regions, labels = labelled_regions(masks, torch.stack([law, 2 * law]), first, seeded())
    fields = labels.fields.view(2, -1, 5)
    whole = int((regions.parts.sum(1) == 2).nonzero()[0])
    assert fields[0, :3, 1].tolist() == [8, 4, 3] and fields[1, whole, :3].tolist() == [5.25, 12, 3]
    assert regions.within[whole] == 3 and not labels.weights.view(-1, 5)[:, 3:].any()
    one, other = (
        regions.parts[each // 5, :, None] * masks[:, each % 5].transpose(0, 1)
        for each in labels.pairs
    )
    assert not (one * other).any() and regions.within[labels.pairs // 5].diff(dim=0).eq(0).all()


@pytest.mark.usefixtures("brief_set_up")
def test_a_varying_field_keeps_its_mean_and_reversed_slits_teach_only_their_sign():
    first = torch.arange(400) // 4 * 4
    profile = draw_variation(
        first, torch.full((400,), torch.inf), torch.ones(400, 50), seeded()
    ).profile
    assert profile.view(100, -1).mean(1).tolist() == approx([1.0] * 100, rel=1e-4)
    assert 0.3 < float((profile.view(100, -1).std(1) > 1e-3).float().mean()) < 0.7
    simulator = RealisticCTR()
    network = network_for(simulator)
    batch = Batches()(network, step_of(simulator))
    batch = batch._replace(reversed=1 + 0 * batch.reversed, regions=None)
    other = batch._replace(theta=batch.theta.flip(0))
    assert network.objective(batch) == network.objective(other)


def test_in_the_polish_every_place_has_the_flat_prior_and_places_differ_by_any_factor():
    count, generator = 4000, seeded()
    first, b = torch.arange(count), torch.rand(count, generator=generator)
    drawn = draw_variation(first, torch.full((count,), torch.inf), torch.ones(count, 60), generator)
    field = drawn.with_flat_prior(b, Draws(generator, first)).profile * (b / (1 - b))[:, None]
    for level in (0.1, 0.5, 0.9):
        below = (field[:, 30] < level / (1 - level)).float().mean()
        assert below == approx(level, abs=share_tolerance(level, count))
    ratio = field.amax(1) / field.amin(1)
    assert 0.2 < (ratio < 1.01).float().mean() < 0.4 < (ratio > 4).float().mean()


@pytest.mark.usefixtures("brief_set_up")
@pytest.mark.slow
def test_the_polish_changes_the_regions_and_no_posterior_of_the_whole(cli):
    for name, lengths in {"a": ("steps=18", "polish_steps=null"), "b": ("steps=20",)}.items():
        cli("train", *NARROW, *lengths, "batch_pixels=256", f"out={name}.safetensors")
    plain, polished = (ctr_sbi.load(f"{name}.safetensors")._network.state_dict() for name in "ab")
    changed = {name.split(".")[0] for name in plain if not plain[name].equal(polished[name])}
    assert changed == {"regions"}
    simulator = RealisticCTR()
    network, batches, step = network_for(simulator), Batches(), step_of(simulator)
    before, after = (batches(network, x) for x in (step, replace(step, progress=1.0)))
    assert not before.regions[1].fields.equal(after.regions[1].fields)
    network.objective(after).backward()
    taught = {name.split(".")[0] for name, x in network.named_parameters() if x.grad is not None}
    assert taught == {"regions"}


@pytest.mark.usefixtures("brief_set_up")
def test_a_line_of_ones_own_starts_as_the_shipped_line_that_it_is_like(cli, tmp_path):
    curve = Line.named("mg-ii-k").curve
    (tmp_path / "c.csv").write_text(
        "mu,q [%]\n" + "\n".join(map("{},{}".format, curve.mu, 2 * curve.q))
    )
    own = ("start_from=real-slit", "line=mine", "curve=c.csv", "critical_field=44.34", "steps=1")
    assert (
        cli(
            "train", *SMALL, *own, "batch_pixels=256", "learning_rate=1e-12", "out=m.safetensors"
        ).status
        == 0
    )
    mine, slit = ctr_sbi.load("m.safetensors"), observed(0.6, 0, pixels=40, sigma=0.05)
    doubled = {
        name: 2 * getattr(slit, name) for name in ("q", "u", "sigma", "b_los", "b_los_sigma")
    }
    twice = like(slit, columns_of(slit) | doubled, line=mine.simulator.lines[0])
    expected = ctr_sbi.infer(slit).summary()["b"]["interval_68"]
    assert mine.infer(twice).summary()["b"]["interval_68"] == approx(expected, abs=1e-3)


@pytest.mark.usefixtures("brief_set_up")
def test_a_subclass_is_trained_on_its_own_simulate_whatever_it_declares():
    class Counted(RealisticCTR):
        calls = 0

        def simulate(self, *arguments, **options):
            self.calls += 1
            q, u = super().simulate(*arguments, **options)
            return -3 * q, u

    class Claiming(Counted):
        traits = property(lambda self: replace(super().traits, revision=7))

    simulator = Counted()
    assert network_for(simulator).loss(step_of(simulator)).isfinite() and simulator.calls
    assert traits_of(RealisticCTR()).observed_parameters == ("amplitude",)
    assert traits_of(Claiming()).observed_parameters is None


def test_lines_look_alike_once_they_are_divided_by_their_strength():
    network, slit = ctr_sbi.load("real-slit")._network, ctr_sbi.read_slit(SLITS / "correlated.csv")
    mu = (torch.arange(512) + 0.5) / 512
    sizes = [Line.named(name).curve.anisotropy(mu).square().mean() for name in network.lines]
    factor = float(sizes[2] / sizes[0]) ** 0.5
    scaled = {name: factor * getattr(slit, name) for name in ("q", "u", "sigma")}
    described = network._read([slit, like(slit, columns_of(slit) | scaled, line="ca-i-4227")])
    assert factor > 2
    torch.testing.assert_close(*described.statistics, atol=2e-3, rtol=0)


def test_the_measured_moments_bring_fresh_features_to_order_one():
    simulator = RealisticCTR()
    network = network_for(simulator)
    batches = [Batches()(network, step_of(simulator, n)).slits for n in range(6)]
    pixels = torch.cat([each.features[each.present > 0][:, :20] for each in batches])
    statistics = torch.cat([each.statistics for each in batches])
    for values in (pixels[:, pixels.std(0) > 0], statistics):
        # 40 instruments measured them, and these batches hold few Suns.
        assert values.mean(0).abs().max() < 1 and (values.std(0).log().abs() < 0.7).all()


@pytest.mark.slow
def test_a_parameter_that_shows_only_in_a_users_channel_is_found(cli, tmp_path):
    shutil.copy(ROOT / "examples" / "wing.py", tmp_path)
    assert len((tmp_path / "wing.py").read_text().splitlines()) <= 50
    settings = (
        "simulator._target_=wing.Wing",
        "steps=400",
        "batch_pixels=2048",
        "out=w.safetensors",
    )
    assert cli("train", *NARROW, *settings).status == 0
    estimator = ctr_sbi.load("w.safetensors", trust_simulator=True)
    assert estimator.metadata["network"]["channels"]["wing"][0] == approx(41_500, rel=0.01)
    truths, groups = zip(*estimator.observations(200, seeded(5)), strict=True)
    rows = [estimator.infer_jointly(slits).summary()["heating"] for slits in groups]
    errors = np.array([row["median"] - float(x[1]) for row, x in zip(rows, truths, strict=True)])
    widths = np.array(list(map(width, rows)))
    # The prior alone is off by 0.29, and the mean of 40 pixels by about 0.08.
    assert errors.std() < 0.12 and np.mean(abs(errors) < widths) > 0.68 - share_tolerance(0.68, 200)

    slit = groups[0][0]
    with pytest.raises(InputError, match="needs the channel wing"):
        estimator.infer(without(slit, "wing"))
    doubled = like(slit, columns_of(slit) | {"wing": 2 * slit.channels["wing"]})
    assert any("of wing is unlike" in text for text in estimator.infer(doubled).fit.warnings)
    ctr_sbi.write_slit(slit, "s.csv")
    (tmp_path / "plain.csv").write_text((tmp_path / "s.csv").read_text().replace("channel_", ""))
    for file in ("s.csv", "plain.csv"):
        command = ("infer", file, "--checkpoint", "w.safetensors", "--trust-simulator")
        assert "channels used are q, u, wing" in cli(*command, "--out", "out").out
    kept = ctr_sbi.to_arviz(ctr_sbi.read_result("out/s.json")).observed_data["wing"]
    assert sorted(kept.values) == approx(sorted(slit.channels["wing"].tolist()), rel=1e-5)
    assert "does not use the slit's wing" in ctr_sbi.load("real-slit").infer(slit).notes[-1]


@pytest.mark.slow
def test_joint_training_on_the_realistic_sun_learns_the_field_from_v(cli):
    settings = ("steps=250", "batch_pixels=2048", "domain.b_los_sigma=[2,5]", "out=r.safetensors")
    assert cli("train", *NARROW, *settings).status == 0
    estimator, gains = ctr_sbi.load("r.safetensors"), []
    for truth, slits in estimator.observations(160, seeded(5)):
        if slits[0].b_los is not None:
            edges, mass = estimator.infer_jointly(slits).density.marginal(1)
            gains.append(np.log(np.interp(truth[1], edges[1:], mass / np.diff(edges))))
    assert np.mean(gains) > 4 * np.std(gains) / len(gains) ** 0.5


@pytest.mark.usefixtures("brief_set_up")
@pytest.mark.slow
def test_a_second_core_and_an_interruption_leave_the_weights_alone(cli):
    runs = {
        "one": [("simulate_ahead=false",)],
        "two": [("simulate_ahead=true",)],
        "cut": [("+trainer.max_steps=8",), ("resume=true",)],
    }
    for folder, parts in runs.items():
        for more in parts:
            cli("train", *NARROW, "steps=9", "batch_pixels=256", f"hydra.run.dir={folder}", *more)
    metadata = (ctr_sbi.load(f"{name}/real-slit.safetensors").metadata for name in runs)
    assert len({each["weights_sha256"] for each in metadata}) == 1


@pytest.mark.usefixtures("brief_set_up")
def test_the_released_weights_start_a_network_with_channels_unchanged(cli):
    released = DATA / "format-1" / "real-slit.safetensors"
    settings = (f"start_from={released}", "steps=1", "batch_pixels=256", "learning_rate=1e-12")
    assert cli("train", *SMALL, *settings, "out=s.safetensors").status == 0
    slit, theta = ctr_sbi.read_slit(SLITS / "correlated.csv")[:40], [5, 0.5, 1, 1]
    # The released weights know only patchy fields.
    estimators = (ctr_sbi.load(released), ctr_sbi.load("s.safetensors", geometry="patchy"))
    old, new = (each.infer(slit).log_prob(theta) for each in estimators)
    assert new == approx(old, abs=1e-3)
    assert "another kind or size" in cli("train", *SMALL, "start_from=clasp").err


LINES = """
import torch
from ctr_sbi.simulators import Line, Traits

class TwoLines:
    parameter_names = ("x",)
    prior = torch.distributions.Uniform(torch.zeros(1), torch.ones(1))
    traits = Traits(lines=[Line.named("ly-alpha"), Line.named("mg-ii-k")], instrument=("line",))

    def simulate(self, theta, mu, sigma, generator, *, line):
        noise = sigma * torch.randn(2, *mu.shape, generator=generator)
        return (0.4 if line.name == "mg-ii-k" else -0.4) * theta + noise[0], noise[1]
"""


@pytest.mark.parametrize("network", ["flow", "summed", "mixture"])
@pytest.mark.slow
def test_any_network_learns_every_line_of_its_simulator(cli, tmp_path, network):
    (tmp_path / "two_lines.py").write_text(LINES)
    settings = ("simulator._target_=two_lines.TwoLines", "steps=100", "batch_pixels=512")
    more = (f"network={network}", "report=none", "domain.pixels=[5,20]", "learning_rate=0.01")
    assert cli("train", *settings, *more, "out=n.safetensors").status == 0
    estimator = ctr_sbi.load("n.safetensors", trust_simulator=True)
    assert len({slit.line.name for _, (slit,) in estimator.observations(60, seeded())}) == 2
    for line, q in (("ly-alpha", -0.32), ("mg-ii-k", 0.32)):
        slit = ctr_sbi.Slit([0.5] * 10, [q] * 10, [0.05, -0.05] * 5, 0.05, line=line)
        assert estimator.infer(slit).summary()["x"]["median"] == approx(0.8, abs=0.2)


def test_a_released_flow_answers_only_for_the_line_that_it_learnt():
    estimator = ctr_sbi.load("clasp-psf")
    estimator.simulator = RealisticCTR()
    with pytest.raises(InputError, match="is for ly-alpha"):
        estimator.infer(ctr_sbi.read_slit(SLITS / "correlated.csv").with_line("mg-ii-k"))


@pytest.mark.usefixtures("brief_set_up")
def test_a_batch_teaches_each_geometry_through_its_own_components():
    simulator = RealisticCTR()
    network = network_for(simulator)
    batch = Batches()(network, step_of(simulator))
    batch = batch._replace(regions=None, reversed=0 * batch.reversed)
    assert (
        len(batch.geometry.unique()) == 3
        and 0 <= batch.inclination.min() < batch.inclination.max() <= 90
    )
    with torch.enable_grad():
        network.objective(batch._replace(geometry=0 * batch.geometry)).backward()
    # Of the other geometries' components, a patchy Sun moves only the weights.
    others = network.geometries.output.bias.grad.view(2, -1)
    assert others[:, 0].min() > 0 and not others[:, 1:].any()
    assert not network.geometries.inclination[-1].bias.grad.any()


@pytest.mark.usefixtures("brief_set_up")
def test_some_slits_of_a_batch_show_v_alone_and_nothing_of_their_q_and_u(monkeypatch):
    simulator, seen = RealisticCTR(), []
    network = network_for(simulator)
    describe = network.describe
    monkeypatch.setattr(network, "describe", lambda x: seen.append(x) or describe(x))
    Batches()(network, step_of(simulator, 1))
    (batch,), alone = seen, seen[0].zeeman_alone
    assert alone.any() and batch.has["b_los"][alone].all() and batch.has["b_los_outer"].any()
    other = replace(
        batch, values=batch.values | {x: 3 * batch.values[x] + 1 for x in ("q", "u", "sigma")}
    )
    for one, changed in zip(describe(batch), describe(other), strict=True):
        torch.testing.assert_close(one[alone], changed[alone])
