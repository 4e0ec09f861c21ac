"""ctr-sbi validate."""

import json
from pathlib import Path
from typing import Any

import click

import ctr_sbi
from ctr_sbi.cli.common import SEED, basis_options, use_one_thread
from ctr_sbi.support import advice


@click.command()
@click.argument("files", nargs=-1, required=True, type=Path, metavar="MANIFEST|FILE...")
@click.option("--out", type=Path, metavar="DIR", help="For report.html and report.json.")
@click.option("--line", metavar="NAME", help="That in the maps' headers by default.")
@click.option("--checkpoint", metavar="NAME|PATH", help=f"{advice.FOR_OBSERVATIONS} by default.")
@click.option("--like", type=Path, metavar="SLIT", help="Take its pixels, mu, PSF and noise.")
@click.option("--pixels", type=int, help="Of each slit; 335 by default.")
@click.option("--pixel-scale", type=float, metavar="ARCSEC", help="0.55 by default.")
@click.option("--psf-fwhm", type=float, metavar="ARCSEC", help="1.5 by default.")
@click.option("--sigma", type=float, help="The noise in percent; 0.1 by default.")
@click.option("--b-los-sigma", type=float, metavar="GAUSS", help="15 by default; 0 for no V.")
@click.option(
    "--b-los-outer-sigma", type=float, metavar="GAUSS", help="The same by default; 0 for none."
)
@basis_options
@click.option("--slits", type=int, help="How many to cut; 300 by default.")
@click.option("--seed", type=SEED, default=0, show_default=True)
@click.option(
    "--trust-simulator", is_flag=True, help="Run the user code that the checkpoint names."
)
@click.option("--json", "as_json", is_flag=True, help="Print the report's record.")
def validate(as_json: bool, **options: Any) -> None:
    """Test an estimator on Suns whose field is known. The status is 1 if it fails.

    It takes a manifest of maps with the true field, as `synthesize` writes it. It blurs them, cuts
    slits, adds noise and infers. It also takes what `simulate` writes with a truth.
    """
    from ctr_sbi.results.basis_words import SIGNALS

    use_one_thread()
    report = ctr_sbi.validate(**{name: x for name, x in options.items() if x is not None})
    lines = [report.verdict]
    for signals, row in report.record["by_signals"].items():
        figures = "holds {coverage_90:.2f}, bias {bias:+.2f}, width {width_90:.2f}".format(**row)
        lines.append(f"  {f'From {SIGNALS[signals]}:':29}{figures}")
    lines += [f"Note: {note}" for note in report.record["notes"]]
    click.echo(json.dumps(report.record, allow_nan=False) if as_json else "\n".join(lines))
    if options["out"]:
        click.echo(f"Report: {click.format_filename(options['out'] / 'report.html')}", err=as_json)
    if not report.passed:
        raise SystemExit(1)
