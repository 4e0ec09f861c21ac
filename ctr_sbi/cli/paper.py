"""ctr-sbi paper."""

from pathlib import Path

import click

from ctr_sbi.cli.common import overwrite_option
from ctr_sbi.support.errors import InputError


@click.command()
@click.option("--out", type=Path, required=True, metavar="DIR")
@overwrite_option
def paper(out: Path, overwrite: bool) -> None:
    """Remake the four computed figures of Stepan et al. (2018, ApJ 865, 48)."""
    from ctr_sbi.results.plots.paper_figures import FIGURES
    from ctr_sbi.results.plots.style import plot_style, save

    if not overwrite and (taken := [name for name in FIGURES if (out / name).exists()]):
        raise InputError(f"{out / taken[0]} exists. Choose another folder, or add --overwrite.")
    with plot_style():
        for name, draw in FIGURES.items():
            save(draw(), out / name)
            click.echo(f"Wrote {out / name}")
