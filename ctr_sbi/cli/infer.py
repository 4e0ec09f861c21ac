"""ctr-sbi infer."""

import inspect
import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import ctr_sbi
from ctr_sbi.cli.common import choose_estimator, estimator_options, overwrite_option
from ctr_sbi.cli.display import format_result
from ctr_sbi.errors import InputError

if TYPE_CHECKING:
    from ctr_sbi.inference.estimator import Estimator


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@estimator_options
@click.option("--refine", is_flag=True, help="Reweight the draws by the exact likelihood.")
@click.option("--mcmc", is_flag=True, help="Sample a likelihood with MCMC instead of a grid.")
@click.option("--sigma", type=float, help="The noise in percent; replaces a noise column.")
@click.option("--unit", type=click.Choice(["percent", "fraction"]), help="Of the file's values.")
@click.option("--columns", metavar="ROLE=NAME,...", help="For example mu=1,q=QI,u=UI,sigma=4.")
@click.option(
    "--q-reference",
    default="limb",
    metavar="limb|radial|DEGREES",
    help="The file's direction of positive Q; parallel to the limb by default.",
)
@click.option("--angle-unit", type=click.Choice(["deg", "rad"]), help="Of a heliocentric angle.")
@click.option("--solar-radius", type=float, metavar="ARCSEC", help="To turn places into mu.")
@click.option("--date", metavar="YYYY-MM-DD", help="Gives the solar radius.")
@click.option("--pixel-scale", type=float, metavar="ARCSEC", help="For a file without positions.")
@click.option("--extension", metavar="NAME|NUMBER", help="The FITS table to read.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line.")
@click.option("--out", type=Path, metavar="DIR", help="Write summaries, draws, pictures, a table.")
@click.option("--no-pictures", is_flag=True, help="Leave the pictures out, which is much faster.")
@overwrite_option
def infer(files: tuple[str, ...], as_json: bool, out: Path | None, **options: Any) -> None:
    """The posterior of each slit, with a check of the fit. FILE - is standard input."""
    from ctr_sbi.files.results import ResultFolder, result_record

    estimator = choose_estimator(options)
    folder = None
    if out is not None:
        inputs = [*files, *filter(None, (options["curve"], options["model_grid"]))]
        provenance = _provenance(estimator, options)
        folder = ResultFolder(out, inputs, provenance, overwrite=options["overwrite"])
    failures = 0
    for file in files:
        try:
            posterior = _posterior(file, estimator, options)
        except InputError as error:
            failures += 1
            click.echo(f"Error: {error}", err=True)
            if folder:
                folder.add_failure(file, str(error))
            continue
        record = result_record(file, posterior)
        click.echo(json.dumps(record, allow_nan=False) if as_json else format_result(record))
        if folder:
            picture = folder.add(record, posterior)
            if not options["no_pictures"]:
                from ctr_sbi.plots.result import save_picture

                save_picture(posterior, Path(file).name, picture)
                click.echo(f"Picture: {click.format_filename(picture)}", err=as_json)
    if folder and failures < len(files):
        folder.write_table()
        click.echo(f"Table of results: {folder.table}", err=as_json)
    if failures:
        raise SystemExit(2)


def _posterior(
    file: str, estimator: "Estimator", options: Mapping[str, Any]
) -> "ctr_sbi.Posterior":
    # Each keyword of read_slit is the flag of the same name.
    reading = inspect.getfullargspec(ctr_sbi.read_slit).kwonlyargs
    slit = ctr_sbi.read_slit(file, **{name: options[name] for name in reading})
    try:
        posterior = estimator.infer(slit, mcmc=options["mcmc"])
        return ctr_sbi.refine(posterior) if options["refine"] else posterior
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _provenance(estimator: "Estimator", options: Mapping[str, Any]) -> dict[str, Any]:
    metadata = getattr(estimator, "metadata", {})
    return {
        "version": ctr_sbi.__version__,
        "checkpoint": metadata.get("name"),
        "checkpoint_sha256": metadata.get("weights_sha256"),
        "options": {k: v for k, v in options.items() if v is not None and v is not False},
    }
