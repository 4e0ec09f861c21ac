"""python -m benchmarks TABLE..."""

import tempfile
from pathlib import Path

import click
import torch

from benchmarks import manual, results
from benchmarks.catalogue import TABLES
from benchmarks.tables import SHIPPED, Run


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(TABLES)))
@click.option("--short", is_flag=True, help="Only see that it runs.")
@click.option("--checkpoint", default=SHIPPED, help="Judge this one in place of real-slit.")
@click.option("--folder", type=Path, help="Keep large inputs and trainings here, and reuse them.")
def main(names: tuple[str, ...], short: bool, checkpoint: str, folder: Path | None) -> None:
    """Measure these tables, store them, and write every stored table into the manual.

    A short run, or one of another checkpoint, is only printed.
    """
    torch.set_num_threads(1)
    for name in names:
        with tempfile.TemporaryDirectory() as temporary:
            run = Run((folder or Path(temporary)).resolve(), short, checkpoint)
            run.folder.mkdir(parents=True, exist_ok=True)
            measured = results.measure(TABLES[name], run)
        if not short and checkpoint == SHIPPED:
            results.store(name, measured)
    manual.rewrite()


if __name__ == "__main__":
    main()
