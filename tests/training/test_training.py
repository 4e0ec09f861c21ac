import csv
import json
import textwrap

import pytest
import torch

import ctr_sbi
from ctr_sbi.estimators.neural.checkpoint import read_checkpoint
from ctr_sbi.simulators import Curve
from helpers import ROOT, SLITS, run_python, seeded

pytestmark = pytest.mark.usefixtures("no_layout")

TINY = ("steps=30", "batch_pixels=256", "save_every=10", "report=none")
SCRIPT = ROOT / "scripts" / "train.py"


@pytest.fixture
def train(cli, tmp_path):
    def train(folder, *overrides, experiment="smoke"):
        outcome = cli(
            "train", f"+experiment={experiment}", *TINY, f"hydra.run.dir=runs/{folder}", *overrides
        )
        outcome.checkpoint = next((tmp_path / "runs" / folder).glob("*.safetensors"), None)
        return outcome

    return train


def digest(outcome):
    return read_checkpoint(outcome.checkpoint)[1]["weights_sha256"]


def write_simulator(path, body):
    header = (
        "import os, torch\nfrom ctr_sbi.simulators import CTR\nclass Model(CTR):\n    calls = 0\n"
    )
    method = "def simulate(self, *arguments):\n    q, u = super().simulate(*arguments)\n"
    method += "    self.calls += 1\n"
    path.write_text(header + textwrap.indent(f"{method}    {body}\n    return q, u\n", "    "))
    return f"simulator._target_={path.stem}.Model"


@pytest.mark.parametrize(
    "experiment",
    sorted(
        {p.stem for p in (ROOT / "conf" / "experiment").glob("*.yaml")} - {"model_grid", "own_maps"}
    ),
)
@pytest.mark.usefixtures("brief_set_up")
def test_every_experiment_trains_and_infers(train, experiment):
    outcome = train("run", "steps=3", experiment=experiment)
    assert outcome.status == 0 and outcome.checkpoint.name in outcome.out.splitlines()[-1]
    estimator = ctr_sbi.load(outcome.checkpoint)
    assert estimator.infer(ctr_sbi.read_slit(SLITS / "correlated.csv")).sample(3).isfinite().all()
    assert estimator.metadata["config"]["steps"] == 3


@pytest.mark.slow
def test_the_seed_fixes_the_weights_even_across_an_interruption(train):
    whole = train("whole")
    assert digest(whole) != digest(train("other", "seed=1"))
    assert train("cut", "+trainer.max_steps=15").checkpoint is None
    resumed = train("resumed", "resume=true")
    assert digest(resumed) == digest(whole)
    assert "No saved run" in train("unrelated", "resume=true", "seed=5").err
    assert "resume=true" in train("cut").err


@pytest.mark.slow
def test_the_polish_starts_the_optimizer_again_and_survives_an_interruption(train, tmp_path):
    # Of the nine steps asked for, the polish gets a tenth of the 30.
    whole = train("whole", "polish_steps=9", "+trainer.log_every_n_steps=1")
    (table,) = tmp_path.rglob("metrics.csv")
    rows = csv.DictReader(table.read_text().splitlines())
    rates = [float(row["learning_rate"]) for row in rows if row["learning_rate"]]
    assert rates[26] / rates[0] == pytest.approx(27 * (1 - 26 / 27))
    assert rates[27] / rates[0] == pytest.approx(1 / 32)
    state = torch.load(tmp_path / "runs" / "whole" / "last.ckpt", weights_only=True)
    assert state["optimizer_states"][0]["param_groups"][0]["step"] == 3
    for stop in (27, 28):
        train(f"cut{stop}", "polish_steps=9", f"+trainer.max_steps={stop}")
        resumed = train(f"resumed{stop}", "polish_steps=9", f"resume=runs/cut{stop}")
        assert digest(resumed) == digest(whole)


def test_a_checkpoint_is_overwritten_only_when_asked(train, tmp_path):
    (tmp_path / "mine.safetensors").write_text("precious")
    assert "overwrite=true" in train("first", "out=mine.safetensors").err
    assert (tmp_path / "mine.safetensors").read_text() == "precious"
    assert train("second", "out=mine.safetensors", "overwrite=true").status == 0
    assert ctr_sbi.load(tmp_path / "mine.safetensors").name == "smoke"


def test_a_loss_that_is_not_finite_stops_the_run_and_keeps_the_last_good_state(train, tmp_path):
    outcome = train(
        "run",
        write_simulator(tmp_path / "breaks.py", "q = q * (float('nan') if self.calls > 27 else 1)"),
    )
    assert (
        outcome.status == 2
        and "not finite at step 25" in outcome.err
        and outcome.checkpoint is None
    )
    state = torch.load(tmp_path / "runs" / "run" / "last.ckpt", weights_only=True)
    assert state["global_step"] == 20 and all(
        w.isfinite().all() for w in state["state_dict"].values()
    )


@pytest.mark.usefixtures("rough_tables")
def test_a_curve_of_ones_own_travels_in_the_checkpoint(train, cli, tmp_path):
    falc = Curve.falc()
    rows = "\n".join(f"{mu},{1.2 * q}" for mu, q in zip(falc.mu, falc.q, strict=True))
    (tmp_path / "curve.csv").write_text(f"mu,q\n{rows}")
    checkpoint = train("run", "curve=curve.csv").checkpoint
    assert ctr_sbi.load(checkpoint).simulator.curve.q == pytest.approx(1.2 * falc.q)
    by_checkpoint, by_curve = (
        json.loads(
            cli("infer", SLITS / "paper_n10.csv", "--method", "exact", "--json", *option).out
        )
        for option in (("--checkpoint", checkpoint), ("--curve", "curve.csv"))
    )
    assert by_checkpoint == by_curve


@pytest.mark.parametrize(
    ("override", "phrase"),
    [
        ("stepz=3", "stepz"),
        ("+stepz=3", "stepz"),
        ("steps=many", "steps must be"),
        ("steps", "Bad override"),
        ("+domain.noise=1", "domain.noise"),
        ("network=huge", "huge"),
        ("network.width=0", "network.width"),
        ("domain.sigma=[0.2,0.1]", "domain.sigma"),
        ("domain.psf_fwhm=[1,2]", "real_slit"),
        ("simulator._target_=nowhere.Model", "nowhere"),
        ("trainer.accelerator=abacus", "abacus"),
        ("trainer.accelerator=mps", "float64"),
        ("+trainer.accumulate_grad_batches=2", "batch_pixels"),
        ("+trainer.precision=16-mixed", "bfloat16_share"),
        ("+trainer.max_steps=31", "steps=N"),
        ("+logger.own._target_=nowhere.Logger", "nowhere"),
    ],
)
def test_a_bad_override_gets_one_message(train, override, phrase):
    outcome = train("run", override)
    assert outcome.status == 2 and phrase in outcome.err and "Traceback" not in outcome.err


def test_a_simulator_that_ignores_its_generator_is_refused(train, tmp_path):
    assert (
        "generator"
        in train("run", write_simulator(tmp_path / "noisy.py", "q = q + torch.rand(1)")).err
    )


@pytest.mark.slow
def test_two_ranks_see_different_slits(tmp_path):
    record = "print(float(q.sum()), file=open(f'rank{os.environ.get(\"LOCAL_RANK\", 0)}', 'a'))"
    overrides = (
        write_simulator(tmp_path / "spy.py", record),
        "trainer.devices=2",
        "trainer.strategy=ddp",
    )
    run = run_python(SCRIPT, "+experiment=smoke", *TINY, *overrides, cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    # The first two calls of each are the trial of the simulator.
    sums = [x for rank in "01" for x in (tmp_path / f"rank{rank}").read_text().split()[2:]]
    # 30 steps on each rank, and three calls for the checkpoint's record of the simulator.
    assert len(set(sums)) == len(sums) == 63
    assert len(list(tmp_path.rglob("*.safetensors"))) == 1


def test_a_sweep_gives_each_run_its_own_checkpoint(cli, tmp_path):
    assert cli("train", "--multirun", "+experiment=smoke", *TINY, "seed=1,2").status == 0
    assert {read_checkpoint(path)[1]["seed"] for path in tmp_path.rglob("*.safetensors")} == {1, 2}


@pytest.mark.parametrize(
    ("network", "count"), [("flow", 1), ("summed", 1), ("summed", 3), ("flow", 5), ("mixture", 4)]
)
@pytest.mark.slow
def test_any_number_of_parameters(train, cli, tmp_path, monkeypatch, network, count):
    for length in ("WARM_UP", "STEPS", "CHAINS"):
        monkeypatch.setattr(f"ctr_sbi.posterior.densities.mcmc.{length}", 8)
    name = f"toy_{network}_{count}"
    (tmp_path / f"{name}.py").write_text(
        "import torch\n"
        "class Toy:\n"
        f"    parameter_names = list('vwxyz')[:{count}]\n"
        f"    prior = torch.distributions.Uniform(-torch.ones({count}), torch.ones({count}))\n"
        "    def simulate(self, theta, mu, sigma, generator):\n"
        "        noise = (0.1 + sigma) * torch.randn(2, *mu.shape, generator=generator)\n"
        "        return 0.3 * theta[:, :1] + noise[0], 0.3 * theta[:, -1:] + noise[1]\n"
    )
    checkpoint = train("run", f"simulator._target_={name}.Toy", f"network={network}").checkpoint
    options = ("--checkpoint", checkpoint, "--trust-simulator", "--json", "--out", ".")
    result = json.loads(cli("infer", SLITS / "paper_n10.csv", *options).out)
    assert list(result["parameters"]) == list("vwxyz")[:count]
    assert ("mcmc" in result) == (network == "mixture") and (tmp_path / "paper_n10.png").exists()


@pytest.mark.parametrize("network", ["summed", "mixture"])
@pytest.mark.slow
def test_training_learns_a_known_posterior(train, tmp_path, network):
    (tmp_path / f"line_{network}.py").write_text(
        "import torch\n"
        "class Line:\n"
        "    parameter_names = ['a']\n"
        "    prior = torch.distributions.Uniform(torch.tensor([-10.0]), torch.tensor([20.0]))\n"
        "    def simulate(self, theta, mu, sigma, generator):\n"
        "        q, u = sigma * torch.randn(2, *mu.shape, generator=generator)\n"
        "        return 0.01 * theta + q, u\n"
    )
    overrides = (f"simulator._target_=line_{network}.Line", f"network={network}")
    overrides += ("steps=400", "batch_pixels=2048", "save_every=400", "domain.sigma=[0.1,0.1]")
    estimator = ctr_sbi.load(train("run", *overrides).checkpoint)
    a, generator, kl = torch.linspace(-10, 20, 301), seeded(), []
    for truth in a[::10]:
        q, u = 0.1 * torch.randn(2, 10, generator=generator)
        slit = ctr_sbi.Slit(torch.linspace(0.1, 0.9, 10), q + 0.01 * truth, u, 0.1)
        known = (-0.5 * ((slit.q - 0.01 * a[:, None]) / 0.1) ** 2).sum(1).log_softmax(0)
        learned = estimator.infer(slit).log_prob(a[:, None]).log_softmax(0)
        kl.append(known.exp() @ (known - learned))
    # The limit of a report. The prior alone is about 1 nat away.
    assert torch.stack(kl).mean() < 0.05


def test_a_sweep_on_several_devices_is_refused(cli):
    outcome = cli("train", "--multirun", "+experiment=smoke", "seed=1,2", "trainer.devices=2")
    assert outcome.status == 2 and "trainer.devices=1" in outcome.err
