"""ctr-sbi curve."""

from pathlib import Path

import click

from ctr_sbi.cli.common import overwrite_option, protect_inputs, write_new


@click.command()
@click.argument("atmosphere", type=Path)
@click.option("--out", type=Path, default="-", metavar="FILE", help="Standard output by default.")
@overwrite_option
def curve(atmosphere: Path, out: Path, overwrite: bool) -> None:
    """Compute the centre-to-limb curve of a MULTI atmosphere with hydrogen populations."""
    from ctr_sbi.transfer.curve_table import curve_table

    protect_inputs(out, atmosphere)
    write_new(out, curve_table(atmosphere), overwrite=overwrite)
