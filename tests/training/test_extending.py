"""A new simulator, network or method is one file outside the package, with no edit inside it."""

import json
import runpy
from dataclasses import replace

import pytest

import ctr_sbi
from ctr_sbi import InputError
from ctr_sbi.observing.domain import Domain
from ctr_sbi.simulators import CTR
from helpers import B_50, ROOT, SLITS, simulate

pytestmark = pytest.mark.usefixtures("no_layout")

SIMULATOR = """
import torch
from ctr_sbi.simulators import Line, Parameter, Traits

class Ramp:
    parameter_names = ("level", "b")
    prior = torch.distributions.Uniform(torch.zeros(2), torch.ones(2))
    traits = Traits(
        {
            "level": Parameter(nuisance=True, derived={"inverse": lambda x, slit: 1 / (1 + x)}),
            "b": Parameter(is_field=True),
        },
        lines=[Line.named("mg-ii-k")],
    )

    def simulate(self, theta, mu, sigma, generator):
        noise = sigma * torch.randn(2, *mu.shape, generator=generator)
        return 0.1 * theta[:, :1] + noise[0], theta[:, 1:] + noise[1]
"""
NETWORK = """
import torch
import ctr_sbi

class Regression(ctr_sbi.Network):
    def __init__(self, box, *, mirror, spread):
        super().__init__(box, mirror=mirror)
        self.spread, self.linear = spread, torch.nn.Linear(2, len(box))

    def guess(self, q, u):
        return self.linear(torch.stack([q.mean(-1), u.mean(-1)], -1).float())

    def loss(self, step):
        theta = self.box.sample(64, step.generator)
        _, (mu, q, u, sigma) = step.observe(theta, 10)
        return (self.guess(q, u) - theta).square().mean()

    def surface(self, slit):
        return Bell(self.guess(slit.q, slit.u), self.spread)

class Bell(ctr_sbi.Surface):
    def __init__(self, centre, spread):
        self.centre, self.spread = centre, spread

    def at(self, theta):
        return -0.5 * ((theta - self.centre) / self.spread).square().sum(1)
"""
CONFIG = """
# @package _global_
simulator:
  _target_: ramp.Ramp
steps: 300
learning_rate: 0.05
report: none
out: own.safetensors
"""


def test_a_new_simulator_and_a_new_network_are_a_file_and_a_config_each(cli, tmp_path):
    files = {"ramp.py": SIMULATOR, "regression.py": NETWORK, "conf/experiment/ramp.yaml": CONFIG}
    files["conf/network/regression.yaml"] = "kind: regression.Regression\nspread: 0.05"
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text.lstrip())
    trained = cli("train", "--config-dir", "conf", "+experiment=ramp", "network=regression")
    assert trained.status == 0 and "--trust-simulator" in trained.out, trained.err
    (tmp_path / "slit.csv").write_text("# line: mg-ii-k\nmu,q [%],u [%]\n0.5,0.1,0.5\n")
    command = ("infer", "slit.csv", "--sigma", 0.05, "--checkpoint", "own.safetensors", "--json")
    assert "user's network" in cli(*command).err
    result = json.loads(cli(*command, "--trust-simulator", "--out", "out").out)
    rows = result["parameters"]
    assert rows["field_gauss"]["median"] == pytest.approx(22.17, rel=0.15)
    assert rows["inverse"]["interval_68"][0] == pytest.approx(
        1 / (1 + rows["level"]["interval_68"][1])
    )
    assert result["fit"]["p_value"] > 0.01 and (tmp_path / "out" / "slit.png").exists()


class Steep(CTR):
    def __init__(self):
        super().__init__(a_range=(0, 20))


class Halved(CTR):
    def simulate(self, *arguments):
        return tuple(x / 2 for x in super().simulate(*arguments))


class Logged(Halved):
    traits = property(lambda self: replace(super().traits, exact_likelihood=True))

    def simulate(self, *arguments):
        return CTR.simulate(self, *arguments)


@pytest.mark.parametrize(("model", "exact"), [(Steep, True), (Halved, False), (Logged, True)])
def test_a_subclass_keeps_its_gauss_and_an_exact_likelihood_that_still_holds(model, exact):
    class Borrowed(ctr_sbi.Estimator):
        surface = ctr_sbi.ExactLikelihood().surface

    posterior = Borrowed(model()).infer(simulate())
    assert 30 < posterior.summary()["field_gauss"]["median"] < 80
    if exact:
        assert ctr_sbi.refine(posterior).details["refine"]["efficiency"] > 0.99
    else:
        with pytest.raises(InputError, match="replaces simulate"):
            ctr_sbi.refine(posterior)


@pytest.mark.usefixtures("few_slits")
@pytest.mark.slow
def test_the_example_method_gets_a_summary_a_picture_a_fit_check_and_a_report(tmp_path):
    from ctr_sbi.results.plots.inference import save_picture

    example = ROOT / "examples" / "moments.py"
    assert len(example.read_text().splitlines()) <= 30
    method = runpy.run_path(str(example))["Moments"](CTR())
    posterior = method.infer(ctr_sbi.read_slit(SLITS / "paper_n200.csv"))
    low, high = posterior.summary()["b"]["interval_95"]
    assert low < B_50 < high < low + 0.3 and posterior.fit.p_value > 0.01
    save_picture(posterior, "moments", tmp_path / "moments.png")
    method.domain = Domain((5, 50), (0.05, 0.2), (0, 1))
    results = ctr_sbi.diagnose(method, tmp_path, quick=True).record["results"]
    # It is informative, and the report sees that it is only an approximation.
    assert all(row["passed"] for row in results if row["check"] == "recovery")
    assert not all(row["passed"] for row in results if row["check"] == "exact")


def test_a_users_simulator_of_correlated_pixels_trains_as_ours_do(cli, tmp_path):
    (tmp_path / "smeared.py").write_text(
        "import torch\nfrom ctr_sbi.simulators import Traits\n"
        "class Smeared:\n"
        "    parameter_names = ['level']\n"
        "    prior = torch.distributions.Uniform(torch.zeros(1), torch.ones(1))\n"
        "    traits = Traits(independent_pixels=False, instrument=('psf_fwhm', 'pixel_scale'))\n"
        "    def simulate(self, theta, mu, sigma, generator, *, psf_fwhm, pixel_scale):\n"
        "        noise = torch.randn(2, *mu.shape, generator=generator)\n"
        "        return tuple(sigma * noise + theta * pixel_scale * noise.cumsum(2) / 99)\n"
    )
    settings = (
        "simulator._target_=smeared.Smeared",
        "steps=2",
        "report=none",
        "out=own.safetensors",
    )
    assert cli("train", "+experiment=clasp_psf", *settings).status == 0
    slit = ctr_sbi.read_slit(SLITS / "correlated.csv")
    assert (
        "correlation"
        in ctr_sbi.load("own.safetensors", trust_simulator=True).infer(slit).fit.checks
    )
