"""Many slits at once, beside a loop, the bare network and sbi. Run it on an idle machine."""

from collections.abc import Callable, Iterable, Iterator

import torch

from benchmarks import baselines
from benchmarks.common import fresh_slits, seconds, side_by_side
from benchmarks.tables import Run, Table
from ctr_sbi import Posterior, Slit
from ctr_sbi.estimators.neural.checkpoint import find_checkpoint, read_checkpoint
from ctr_sbi.estimators.neural.networks.kinds import build_network
from ctr_sbi.posterior.parameters.box import Box

_BARE_BATCH = 32


def _summarize(posteriors: Iterable[Posterior]) -> None:
    for posterior in posteriors:
        posterior.summary()


def _bare_network(slits: list[Slit]) -> Callable[[], object]:
    """The pixels' network and the normalized posterior on the prior's grid, on ready tensors."""
    weights, metadata = read_checkpoint(find_checkpoint("clasp"))
    network: torch.nn.Module = build_network(metadata["network"], box := Box(metadata["prior"]))
    network.load_state_dict(weights)
    hidden, project, psi_on = (getattr(network, name) for name in ("hidden", "project", "psi_on"))
    pixels = torch.stack([torch.stack([s.mu, s.q, s.u, s.sigma]) for s in slits], 1).float()
    return lambda: [
        (project(hidden(*part).mean(1)) * part.shape[-1] @ psi_on(box.grid)).log_softmax(1)
        for part in pixels.split(_BARE_BATCH, 1)
    ]


def rows(run: Run) -> Iterator[list]:
    clasp, stock = run.load("clasp"), baselines.stock_npe(run)
    slits = fresh_slits(run.count(512), 200, run.generator)[1]
    inputs = torch.cat([baselines.stock_input(slit) for slit in slits[:64]])
    jobs: dict[str, Callable[[], object]] = {
        "`clasp`: a loop over `infer`, with summaries": lambda: _summarize(map(clasp.infer, slits)),
        "`clasp`: `infer_many`, with summaries": lambda: _summarize(clasp.infer_many(slits)),
        "`clasp`: the bare network in batches": _bare_network(slits),
        "`clasp`: `infer_many`, 1,000 draws": lambda: [
            posterior.sample(1000) for posterior in clasp.infer_many(slits)
        ],
        "`clasp`: `infer_many` and the fit check": lambda: [p.fit for p in clasp.infer_many(slits)],
    }
    for name, taken in zip(jobs, side_by_side(list(jobs.values()), run.count(3, 1)), strict=True):
        yield [name, f"{1e3 * taken / len(slits):.2f}"]
    peer = seconds(lambda: stock.sample_batched((1000,), inputs, show_progress_bars=False), 3)
    yield ["stock sbi NPE: `sample_batched`, 1,000 draws", f"{1e3 * peer / len(inputs):.2f}"]


TABLES = {"batches": Table(["Slits of 200 pixels", "ms a slit"], rows)}
