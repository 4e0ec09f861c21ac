import gc
import os
from dataclasses import dataclass, replace

import pytest
import torch
from hypothesis import settings

import ctr_sbi
from ctr_sbi.cli import main
from ctr_sbi.training.process import tune_process
from helpers import SLITS

# Set before the workers start: numpy reads it on import, and its threads would fight for two cores.
os.environ["OMP_NUM_THREADS"] = "1"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The libraries are imported by now, and every later collection would walk through them."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def own_cache_and_one_thread(tmp_path_factory):
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ.setdefault("CTR_SBI_CACHE", str(shared / "cache"))
    tune_process(threads=1)
    torch.set_flush_denormal(False)


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def exact():
    return ctr_sbi.ExactLikelihood()


@pytest.fixture(scope="session")
def clasp():
    return ctr_sbi.load("clasp")


@pytest.fixture(scope="session")
def paper_slit():
    return ctr_sbi.read_slit(SLITS / "paper_n200.csv")


@pytest.fixture(autouse=True)
def subnormal_numbers():
    """Training in this process flushes them to zero, which hypothesis refuses."""
    yield
    torch.set_flush_denormal(False)


@pytest.fixture
def brief_set_up(monkeypatch):
    """For trainings that need neither precise moments nor a precise record of their simulator."""
    monkeypatch.setattr("ctr_sbi.estimators.neural.networks.mixture_npe._SCALE_CALLS", 4)
    monkeypatch.setattr("ctr_sbi.estimators.neural.behaviour._MANY", 48)


@pytest.fixture
def few_slits(monkeypatch):
    """For reports that must find only gross faults, or show what they write."""
    slits = {"cheap": (200, 200), "costly": (200, 200)}
    monkeypatch.setattr("ctr_sbi.diagnostics.report._SLITS", slits)
    monkeypatch.setattr("ctr_sbi.diagnostics.report._COMPARED", (30, 30))


@pytest.fixture
def rough_tables(monkeypatch):
    """From an eighth of the facets, for tests that ask which curve a table is of."""
    usual = ctr_sbi.ExactLikelihood.nodes_for

    def rough(*arguments):
        nodes = usual(*arguments)
        return replace(nodes, tilt_cells=nodes.tilt_cells // 4, points=nodes.points // 2)

    monkeypatch.setattr(ctr_sbi.ExactLikelihood, "nodes_for", rough)


@pytest.fixture
def no_layout(monkeypatch):
    """Figures are drawn and saved, but their panels not spaced, which takes half of their time."""
    monkeypatch.setattr("ctr_sbi.results.plots.style._lay_out", lambda x: x.set_layout_engine(None))
