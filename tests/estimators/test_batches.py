"""Many slits at once, and on another device."""

import contextlib
import gc
import itertools
import json
import weakref

import pytest
import torch

import ctr_sbi
from ctr_sbi import InputError
from ctr_sbi.results.slit_table import slit_csv
from helpers import DATA, SLITS, approx, changed, seeded, simulate


def unequal_slits(count, lengths, **columns):
    truths = torch.tensor([-10, 0]) + torch.tensor([30, 1]) * torch.rand(
        count, 2, generator=seeded()
    )
    slits = (simulate(t, lengths[n % len(lengths)], seed=n) for n, t in enumerate(truths.tolist()))
    return [changed(slit, position=torch.arange(len(slit)), **columns) for slit in slits]


@pytest.mark.parametrize(
    ("name", "lengths", "columns"),
    [("clasp", (1, 7, 200, 5000, 33), {}), ("real-slit", (32, 500, 101), {"psf_fwhm": 2})],
)
@pytest.mark.slow
def test_a_batch_agrees_with_single_inference(name, lengths, columns):
    estimator, slits = ctr_sbi.load(name), unequal_slits(135, lengths, **columns)
    for slit, together in zip(slits, estimator.infer_many(slits), strict=True):
        alone = estimator.infer(slit)
        assert together.slit is slit and together.warnings == alone.warnings
        for parameter, tolerance in (("a", 0.03), ("b", 0.001)):
            for key in ("median", "interval_95"):
                expected = alone.summary()[parameter][key]
                assert together.summary()[parameter][key] == approx(expected, abs=tolerance)


def test_an_endless_stream_holds_one_batch_at_a_time(clasp):
    alive, slit = weakref.WeakSet(), simulate(pixels=5)

    def endless():
        while True:
            alive.add(fresh := slit[:])
            yield fresh

    gc.disable()
    try:
        most = max(len(alive) for _ in itertools.islice(clasp.infer_many(endless()), 1000))
    finally:
        gc.enable()
    assert most <= 2 * 128 + 1


def test_a_bad_slit_does_not_cost_the_posteriors_before_it(clasp, paper_slit):
    stream = clasp.infer_many([paper_slit, changed(paper_slit, q=100 * paper_slit.q)])
    assert next(stream).slit is paper_slit
    with pytest.raises(InputError, match="far beyond"):
        next(stream)


@pytest.mark.parametrize("bad", ["missing.csv", "strong.csv"])
def test_the_command_keeps_each_file_with_its_result_around_a_bad_one(cli, tmp_path, bad):
    slit = simulate()
    (tmp_path / "strong.csv").write_text(slit_csv(changed(slit, q=100 * slit.q)))
    files = [SLITS / "paper_n10.csv", bad, SLITS / "flat_strong.csv"]
    outcome = cli("infer", *files, "--json")
    assert outcome.status == 2 and bad in outcome.err
    for file, line in zip(files[::2], outcome.out.splitlines(), strict=True):
        found, alone = json.loads(line), json.loads(cli("infer", file, "--json").out)
        assert found["file"] == str(file)
        assert found["parameters"]["b"]["median"] == approx(
            alone["parameters"]["b"]["median"], abs=1e-3
        )


class Arrived(Exception):
    pass


@pytest.mark.parametrize(
    "name", ["clasp", "clasp-nle", "clasp-psf", "real-slit", DATA / "format-1" / "flow.safetensors"]
)
def test_tensors_follow_the_device(name, monkeypatch):
    """The meta device holds no values. As on a GPU, mixing it with the CPU is an error."""
    estimator, to_cpu = ctr_sbi.load(name, device="meta"), torch.Tensor.cpu

    def cpu(tensor):
        if isinstance(tensor, torch.nn.Parameter):
            return torch.zeros(tensor.shape)
        if tensor.is_meta:
            raise Arrived
        return to_cpu(tensor)

    monkeypatch.setattr(torch.Tensor, "cpu", cpu)
    monkeypatch.setattr(torch, "autocast", lambda *_, **__: contextlib.nullcontext())
    slits = unequal_slits(2, (40, 50), psf_fwhm=2)
    for infer in (lambda: estimator.infer(slits[0]), lambda: next(estimator.infer_many(slits))):
        with pytest.raises(Arrived):
            infer().summary()


def test_a_device_that_cannot_be_used_is_refused(cli):
    file = SLITS / "paper_n10.csv"
    assert cli("infer", file, "--device", "cpu").status == 0
    assert "'cuda:99' cannot be used" in cli("infer", file, "--device", "cuda:99").err
    assert "runs on the CPU" in cli("infer", file, "--device", "cuda", "--method", "exact").err
