"""ctr-sbi synthesize."""

from pathlib import Path
from typing import Any

import click

import ctr_sbi
from ctr_sbi.cli.common import SEED, overwrite_option, several
from ctr_sbi.support.errors import InputError, counted
from ctr_sbi.support.findings import CAUTION, DO_NOT_QUOTE, GRAVE


@click.command()
@click.argument("snapshots", nargs=-1, type=Path, metavar="[SNAPSHOT]...")
@click.option("--out", type=Path, required=True, metavar="DIR", help="For the maps and maps.csv.")
@click.option("--line", metavar="NAME", help="mg-ii-k, or the line of the file's own populations.")
@click.option("--random", type=int, metavar="COUNT", help="Random 3D Suns, which need no file.")
@click.option("--seed", type=SEED, help="Of those; 0 by default.")
@several("--mu", float, "0.3,0.7 by default.")
@several("--azimuth", float, "Of the observer, in degrees from +x towards +y; 0 by default.")
@several("--field-scale", float, "Factors on the field; 1 by default.")
@click.option(
    "--add-field", type=float, nargs=3, metavar="BX BY BZ", help="Gauss, before the scale."
)
@several("--compress", float, "Horizontal distances are divided by these; 1 by default.")
@click.option("--subdivide", type=int, metavar="N", help="Split each cell in N along each axis.")
@click.option("--spectra", is_flag=True, help="Also write cubes of I, Q, U and V for analyse.")
@click.option("--sigma", type=float, help="The noise of those cubes in percent; 0.05 by default.")
@click.option("--rays", type=int, nargs=2, metavar="INCLINATIONS AZIMUTHS", help="4 8 by default.")
@click.option("--tolerance", type=float, help="Of the change in a sweep; 0.001 by default.")
@click.option("--most-sweeps", type=int, metavar="N", help="200 by default.")
@click.option("--threads", type=int, metavar="N", help="All cores by default.")
@click.option("--launcher", type=click.Choice(["slurm"]), help="Submit a job for each snapshot.")
@click.option("--launcher-option", multiple=True, metavar="KEY=VALUE", help="As partition=cpu.")
@overwrite_option
def synthesize(launcher: str | None, launcher_option: tuple[str, ...], **options: Any) -> None:
    """Stokes maps from 3D snapshots of RH 1.5D, Bifrost or PORTA, by polarized transfer.

    Repeat the command to continue it after an interruption. The status is 1 if the transfer did not
    converge.
    """
    from ctr_sbi.synthesis.headers import LEFT_OUT

    pairs = [text.partition("=")[::2] for text in launcher_option]
    if pairs and not (launcher and all(key and value for key, value in pairs)):
        raise InputError("--launcher-option takes KEY=VALUE, and goes with --launcher slurm.")
    slurm = {key: int(x) if x.isdecimal() else x for key, x in pairs} if launcher else None
    made = ctr_sbi.synthesize(**{k: x for k, x in options.items() if x is not None}, slurm=slurm)
    click.echo(
        f"{made.verdict.capitalize()}: {counted(len(made.maps), 'map')}. The last sweep changed "
        f"the source function by {made.change:.1g} or less."
    )
    for finding in made.findings:
        click.echo(f"{'Warning' if finding.severity in (CAUTION, GRAVE) else 'Note'}: {finding}")
    click.echo(f"Note: {LEFT_OUT}")
    for label, path in (("Manifest", made.manifest), ("Picture", made.picture)):
        click.echo(f"{label}: {click.format_filename(path)}")
    if made.verdict == DO_NOT_QUOTE:
        raise SystemExit(1)
