"""ctr-sbi extract."""

from pathlib import Path
from typing import Any

import click

import ctr_sbi
from ctr_sbi.cli.common import (
    line_options,
    overwrite_option,
    popped_line,
    protect_inputs,
    spectra_options,
)
from ctr_sbi.support.errors import InputError, first_and_more, name_pixels


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@line_options
@spectra_options
@click.option("--psf-fwhm", type=float, metavar="ARCSEC", help="The blur, to state in the file.")
@click.option(
    "--out", type=Path, required=True, metavar="FILE", help="A .csv, .ecsv or .fits file."
)
@overwrite_option
def extract(files: tuple[str, ...], out: Path, overwrite: bool, **options: Any) -> None:
    """Reduce the Stokes spectra of one observation to a slit file, with a picture beside it.

    Exposures of one place are summed. A raster gives a numbered file for each step, and a picture
    of the first.
    """
    from ctr_sbi.observing.slit import numbered
    from ctr_sbi.results.plots.extraction import extraction_figure
    from ctr_sbi.results.plots.style import plot_style, save
    from ctr_sbi.results.slit_table import slit_endings

    if str(out) == "-" or out.is_dir() or out.suffix.lower() == ".png":
        raise InputError("--out must name a file such as slit.csv; its picture goes beside it.")
    inputs, line = (*files, options["curve"]), popped_line(options)
    spectra = ctr_sbi.read_spectra(files, axes=options.pop("axes"), select=options.pop("select"))
    spectra = spectra.of_line(line, options["centre"])
    paths = [
        out.with_name(out.stem + end) for end in slit_endings(len(spectra.steps), "", out.suffix)
    ]
    picture = out.with_suffix(".png")
    for path in (*paths, picture):
        protect_inputs(path, *inputs)
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists. Choose another name, or add --overwrite.")
    name = first_and_more(files)
    try:
        extractions = spectra.extract_steps(line, **options)
        first = next(extractions)
        slits = [first.slit, *(each.slit for each in extractions)]
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    steps = f"{len(slits)} raster steps, the first with " if len(slits) > 1 else ""
    noise = f"sigma {first.slit.sigma.median():.2g} %"
    if first.slit.b_los_sigma is not None:
        noise += f", B_LOS to {first.slit.b_los_sigma.median():.2g} G"
    click.echo(f"{name}: {steps}{name_pixels(len(first.slit))} of {first.slit.line}, {noise}")
    for label, kind in (("Warning", "warnings"), ("Note", "notes")):
        for text in numbered([getattr(slit, kind) for slit in slits], "Step", range(len(slits))):
            click.echo(f"  {label}: {text}")
    with plot_style():
        save(extraction_figure(first, Path(name).name), picture)
    for slit, path in zip(slits, paths, strict=True):
        ctr_sbi.write_slit(slit, path, overwrite=overwrite)
    click.echo(f"Wrote {paths[0]} to {paths[-1]}" if len(paths) > 1 else f"Wrote {paths[0]}")
    click.echo(f"Picture: {click.format_filename(picture)}")
