"""ctr-sbi analyse."""

import json
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

import ctr_sbi
from ctr_sbi.cli.common import (
    estimator_options,
    sampler_options,
    spectra_options,
    table_options,
    use_one_thread,
)


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option("--out", type=Path, metavar="DIR", help="For the results. Nothing in it is replaced.")
@click.option(
    "--region",
    multiple=True,
    metavar="NAME=WHERE",
    help="LOW:HIGH in arcsec along the slit, I>1.2 (times the median), I>80%, mu<0.3, rest, or a "
    "file.",
)
@click.option(
    "--cell-width", type=float, metavar="ARCSEC", help="An eighth of the slit by default."
)
@estimator_options
@sampler_options
@spectra_options
@table_options
@click.option("--verbose", is_flag=True, help="Print every parameter and every note.")
@click.option("--json", "as_json", is_flag=True, help="Print the record of infer.")
@click.pass_context
def analyse(
    context: click.Context,
    files: tuple[str, ...],
    out: Path | None,
    verbose: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """From spectra, a raster or slit files to a result, a map, a page and a methods paragraph.

    All files are one observation. The estimator is chosen for you unless you name one, and the
    first line of the output says whether to trust the result. Given the JSON file of a result, it
    makes that result again; if its inputs have moved, name them or their folder after it.
    """
    from ctr_sbi.cli.display import format_analysis

    use_one_thread()
    given = {
        key: x
        for key, x in options.items()
        if context.get_parameter_source(key) != ParameterSource.DEFAULT
    }
    analysis = ctr_sbi.analyse(files, out=out, **given)
    record = analysis.record
    click.echo(json.dumps(record, allow_nan=False) if as_json else format_analysis(record, verbose))
    if analysis.truth:
        click.echo(analysis.truth, err=as_json)
    click.echo(f"Page: {click.format_filename(analysis.page)}", err=as_json)
