"""Every experiment and checkpoint on a stand-in for a GPU, and what clusters and Windows need."""

import os
from importlib import resources

import hydra
import pytest
import torch
from lightning.pytorch.accelerators import MPSAccelerator
from omegaconf import OmegaConf

import ctr_sbi
import stand_in
from benchmarks import judge, model_grid
from ctr_sbi import InputError
from ctr_sbi.estimators.neural import provenance
from ctr_sbi.estimators.neural.checkpoint import shipped_checkpoints
from ctr_sbi.estimators.neural.networks.network import Step
from ctr_sbi.observing.slit import columns_of, like
from ctr_sbi.training.batches.stream import Batches
from ctr_sbi.training.setup import set_up
from ctr_sbi.training.trainer import make_trainer
from helpers import SLITS, approx
from known_maps import write_known

FILES = (resources.files("ctr_sbi.conf") / "experiment").iterdir()
EXPERIMENTS = sorted(file.name.removesuffix(".yaml") for file in FILES if ".yaml" in file.name)


def composed(*overrides):
    with hydra.initialize_config_module("ctr_sbi.conf", version_base="1.3"):
        return OmegaConf.to_container(hydra.compose("train", list(overrides)), resolve=True)


def test_the_stand_in_refuses_what_a_gpu_refuses():
    with stand_in.StandIn():
        there = torch.ones(2, device=stand_in.DEVICE)
        for fault in (
            there.numpy,
            lambda: there + torch.ones(2),
            lambda: torch.rand(2, generator=stand_in.Generator()),
        ):
            with pytest.raises((TypeError, RuntimeError)):
                fault()
        assert (2 * there).cpu().numpy().tolist() == [2, 2]


@pytest.mark.parametrize("experiment", EXPERIMENTS)
@pytest.mark.usefixtures("brief_set_up")
def test_every_experiment_takes_a_step_on_a_device(experiment, tmp_path):
    more = []
    if experiment == "model_grid":
        nodes = ([0.1, 0.9], [0, 5], [0.1, 0.9])
        more = [f"manifest={model_grid.write_grid(tmp_path, judge.smooth(3), nodes, size=32)}"]
    if experiment == "own_maps":
        more = [f"manifest={write_known(tmp_path)}", "line=mg-ii-k"]
    setup = set_up(composed(f"+experiment={experiment}", *more))
    network = stand_in.moved(setup.network)

    def stream(number):
        return stand_in.Generator().manual_seed(number)

    with stand_in.StandIn():
        step = Step(
            setup.simulator, setup.domain, stream(0), 2048, 0.5, False, 0, stream, Batches()
        )
        loss = network.loss(step)
    assert stand_in.is_there(loss) and loss.isfinite()


@pytest.mark.parametrize("name", shipped_checkpoints())
def test_every_checkpoint_infers_on_a_device_without_float64(name):
    estimator, whole = ctr_sbi.load(name), ctr_sbi.read_slit(SLITS / "correlated.csv")
    channels = {"intensity": 2 + whole.q, "b_los": 100 * whole.u, "b_los_sigma": 5 + 0 * whole.q}
    whole = like(whole, columns_of(whole) | channels)
    slits = [whole[:50], whole[50:100]][: min(estimator.most_slits, 2)]
    expected = ctr_sbi.load(name).infer_jointly(slits).summary()["b"]["median"]
    stand_in.moved(estimator._network)
    with stand_in.StandIn(doubles=False):
        found = estimator.infer_jointly(slits).summary()["b"]["median"]
        assert len(list(estimator.infer_many(slits))) == len(slits)
    assert found == approx(expected, abs=1e-4)


def test_apples_gpu_is_refused_or_avoided_under_any_name(tmp_path, monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    with pytest.raises(InputError, match="float64"):
        make_trainer(composed("trainer.accelerator=gpu"), tmp_path, [])
    trainer = make_trainer(composed("trainer.accelerator=auto", "logger=none"), tmp_path, [])
    assert trainer.strategy.root_device.type == "cpu"


def test_a_manifest_on_another_drive_keeps_its_whole_path(tmp_path, monkeypatch):
    def across_drives(*_):
        raise ValueError("path is on mount 'D:', start on mount 'C:'")

    monkeypatch.setattr(os.path, "relpath", across_drives)
    settings = {"_target_": "ctr_sbi.maps.cuts.MapCuts", "manifest": str(tmp_path / "grid.csv")}
    kept = provenance.portable({"config": {}, "simulator": {"settings": settings}}, tmp_path)
    assert kept["simulator"]["settings"] == settings


def test_the_launcher_asks_for_memory_for_each_rank(cli):
    shown = ("--cfg", "all", "--resolve", "--package", "hydra.launcher.mem_gb")
    assert cli("train", "+launcher=slurm", "trainer.devices=3", *shown).out.split()[-1] == "12"
