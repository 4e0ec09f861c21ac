"""ctr-sbi infer."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import ctr_sbi
from ctr_sbi.cli.common import (
    estimator_options,
    geometry_options,
    overwrite_option,
    sampler_options,
    table_options,
    unit_option,
    use_one_thread,
)
from ctr_sbi.support.errors import InputError

if TYPE_CHECKING:
    from ctr_sbi.results.folder import ResultFolder


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@estimator_options
@click.option("--joint", is_flag=True, help="One posterior for all files, which share a and b.")
@sampler_options
@click.option("--sigma", type=float, help="The noise in percent; replaces a noise column.")
@unit_option
@table_options
@geometry_options
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line.")
@click.option("--out", type=Path, metavar="DIR", help="Write summaries, draws, pictures, a table.")
@click.option("--no-pictures", is_flag=True, help="Leave the pictures out, which is much faster.")
@overwrite_option
def infer(files: tuple[str, ...], as_json: bool, out: Path | None, **options: Any) -> None:
    """The posterior of each slit, with a check of the fit. FILE - is standard input.

    Without --checkpoint or --method the estimator is chosen for each slit, and the output says
    why. --atmosphere all gives the exact likelihood's result under each of the five.
    """
    from ctr_sbi.analysis.each_file import FileInference
    from ctr_sbi.results.folder import JOINER, ResultFolder

    use_one_thread()
    job, folder, failures = FileInference(options), None, 0
    if out is not None:
        inputs = [*files, *(options[name] for name in ("curve", "model_grid", "checkpoint"))]
        given = {k: v for k, v in options.items() if v is not None and v is not False}
        folder = ResultFolder(out, inputs, given, overwrite=options["overwrite"])
    groups = [files] if options["joint"] else [(file,) for file in files]
    try:
        for group, results in zip(groups, job.outcomes(groups), strict=True):
            file = JOINER.join(group)
            if isinstance(results, InputError):
                failures += 1
                click.echo(f"Error: {results}", err=True)
                if folder:
                    folder.add_failure(file, str(results))
            else:
                _show(group, results, folder, as_json=as_json, pictures=not options["no_pictures"])
    finally:
        # Also after Ctrl-C, so that the table holds every result that was written.
        if folder and folder.has_results:
            click.echo(f"Table of results: {folder.write_table()}", err=as_json)
    if failures:
        raise SystemExit(2)


def _show(
    files: Sequence[str],
    results: list["ctr_sbi.Posterior"],
    folder: "ResultFolder | None",
    as_json: bool,
    pictures: bool,
) -> None:
    from ctr_sbi.cli.display import format_atmospheres, format_result
    from ctr_sbi.results.folder import JOINER
    from ctr_sbi.results.record import result_record

    file = JOINER.join(files)
    records = [result_record(file, posterior) for posterior in results]
    several = len(results) > 1
    for record, posterior in zip(records, results, strict=True):
        click.echo(json.dumps(record, allow_nan=False) if as_json else format_result(record))
        if folder:
            picture = folder.add(
                record, posterior, f"_{record['atmosphere']}" if several else "", files=files
            )
            if pictures:
                from ctr_sbi.results.plots.inference import save_picture

                save_picture(posterior, Path(file).name, picture)
                click.echo(f"Picture: {click.format_filename(picture)}", err=as_json)
    if several and not as_json:
        click.echo(format_atmospheres(records))
    overview = folder.picture_for(file, "_atmospheres") if several and folder else None
    if overview and pictures:
        from ctr_sbi.results.plots.comparison import comparison_figure
        from ctr_sbi.results.plots.style import plot_style, save
        from ctr_sbi.results.view import view_of

        posteriors = {
            r["atmosphere"]: view_of(each) for r, each in zip(records, results, strict=True)
        }
        with plot_style():
            save(comparison_figure(posteriors, f"{Path(file).name}: five atmospheres"), overview)
        click.echo(f"Picture: {click.format_filename(overview)}", err=as_json)
