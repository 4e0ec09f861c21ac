"""ctr-sbi analyse."""

import json
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

import ctr_sbi
from ctr_sbi.cli.common import line_options, popped_line, spectra_options, use_one_thread


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@line_options
@click.option(
    "--psf-fwhm", type=float, metavar="ARCSEC", help="The blur, unless the files state it."
)
@spectra_options
@click.option("--columns", metavar="ROLE=NAME,...", help="For slit files, as for infer.")
@click.option("--out", type=Path, required=True, metavar="DIR", help="Nothing in it is replaced.")
@click.option("--json", "as_json", is_flag=True, help="Print the record of infer.")
@click.pass_context
def analyse(
    context: click.Context, files: tuple[str, ...], out: Path, as_json: bool, **options: Any
) -> None:
    """From spectra, a raster or slit files to a result, a page, figures and a methods paragraph.

    All files are one observation. The estimator is chosen for you, and the first line of the
    output says whether to trust the result.
    """
    from ctr_sbi.cli.display import format_result

    use_one_thread()
    line = popped_line(options)
    given = {
        key: x
        for key, x in options.items()
        if context.get_parameter_source(key) != ParameterSource.DEFAULT
    }
    analysis = ctr_sbi.analyse(files, out=out, line=line, **given)
    record = analysis.record
    click.echo(json.dumps(record, allow_nan=False) if as_json else format_result(record))
    if analysis.truth:
        click.echo(analysis.truth, err=as_json)
    click.echo(f"Page: {click.format_filename(analysis.page)}", err=as_json)
