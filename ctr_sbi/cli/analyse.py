"""ctr-sbi analyse."""

import contextlib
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
@click.option("--each", is_flag=True, help="Each file is an observation: one table and one page.")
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
    each: bool,
    verbose: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """From spectra, a raster or slit files to a result, a map, a page and a methods paragraph.

    All files are one observation, unless you give --each. The estimator is chosen for you unless
    you name one, and the first line of the output says whether to trust the result. Given the JSON
    file of a result, it makes that result again; if its inputs have moved, name them or their
    folder after it.
    """
    from ctr_sbi.cli.display import format_analysis

    use_one_thread()
    given = {
        key: x
        for key, x in options.items()
        if context.get_parameter_source(key) != ParameterSource.DEFAULT
    }
    if each:
        _each(files, out, given, verbose=verbose, as_json=as_json)
        return
    analysis = ctr_sbi.analyse(files, out=out, **given)
    record = analysis.record
    click.echo(json.dumps(record, allow_nan=False) if as_json else format_analysis(record, verbose))
    if analysis.truth:
        click.echo(analysis.truth, err=as_json)
    click.echo(f"Page: {click.format_filename(analysis.page)}", err=as_json)


def _each(
    files: tuple[str, ...], out: Path | None, given: dict[str, Any], verbose: bool, as_json: bool
) -> None:
    from ctr_sbi.analysis.each_observation import EachObservation
    from ctr_sbi.cli.display import format_analysis, format_in_brief

    job, failures = EachObservation(files, out, given), 0
    with contextlib.closing(job.outcomes()) as outcomes:
        for file, record in outcomes:
            if isinstance(record, Exception):
                failures += 1
                click.echo(f"Error: {file}: {str(record).removeprefix(f'{file}: ')}", err=True)
            elif as_json:
                click.echo(json.dumps(record, allow_nan=False))
            else:
                click.echo(format_analysis(record, True) if verbose else format_in_brief(record))
    click.echo(f"Table of results: {job.table}\nPage: {job.page}", err=as_json)
    if failures:
        raise SystemExit(2)
