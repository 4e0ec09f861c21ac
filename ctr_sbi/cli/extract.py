"""ctr-sbi extract."""

from pathlib import Path
from typing import Any

import click

import ctr_sbi
from ctr_sbi.cli.common import (
    chosen_line,
    geometry_options,
    line_options,
    overwrite_option,
    protect_inputs,
    write_new,
)
from ctr_sbi.errors import InputError, name_pixels

_LINE_OPTIONS = ("line", "atmosphere", "curve", "critical_field")


@click.command()
@click.argument("file")
@line_options
@click.option("--mu", type=float, help="For a file that does not say where the slit is.")
@click.option("--unit", type=click.Choice(["percent", "fraction", "stokes"]), help="Of Q and U.")
@click.option("--centre", type=float, metavar="ANGSTROM", help="Searched for by default.")
@click.option("--half-width", type=float, metavar="ANGSTROM", help="The line's own by default.")
@click.option(
    "--samples",
    type=(int, int),
    metavar="FIRST LAST",
    help="The window, for a file without wavelengths. From 0, both included.",
)
@click.option("--bin", type=int, default=1, metavar="N", help="Join this many pixels.")
@click.option("--sigma", type=float, help="The noise in percent, in place of the spectra's own.")
@click.option("--axes", metavar="NAME,...", help="For example stokes,slit,wavelength.")
@click.option(
    "--select", multiple=True, metavar="AXIS=INDEX", help="One slit of a raster or series."
)
@geometry_options
@click.option("--psf-fwhm", type=float, metavar="ARCSEC", help="The blur, to state in the file.")
@click.option("--out", type=Path, required=True, metavar="FILE", help="The picture goes beside it.")
@overwrite_option
def extract(file: str, out: Path, overwrite: bool, **options: Any) -> None:
    """Reduce Stokes spectra to a slit file of line-centre values, and draw both."""
    from ctr_sbi.output.slit_table import slit_csv
    from ctr_sbi.plots.spectra import extraction_figure
    from ctr_sbi.plots.style import plot_style, save

    if str(out) == "-" or out.is_dir() or out.suffix.lower() == ".png":
        raise InputError("--out must name a file such as slit.csv; its picture goes beside it.")
    picture = out.with_suffix(".png")
    for path in (out, picture):
        protect_inputs(path, file, options["curve"])
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists. Choose another name, or add --overwrite.")
    named = {name: options.pop(name) for name in _LINE_OPTIONS}
    line = chosen_line(named) if any(value is not None for value in named.values()) else None
    spectra = ctr_sbi.read_spectra(file, axes=options.pop("axes"), select=options.pop("select"))
    try:
        extraction = spectra.extract(line, **options)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    slit = extraction.slit
    click.echo(
        f"{file}: {name_pixels(len(slit))} of {slit.line}, sigma {slit.sigma.median():.2g} %"
    )
    for label, remarks in (("Note", slit.notes), ("Warning", slit.warnings)):
        for text in remarks:
            click.echo(f"  {label}: {text}")
    with plot_style():
        save(extraction_figure(extraction, Path(file).name), picture)
    write_new(out, slit_csv(slit), overwrite=overwrite)
    click.echo(f"Picture: {click.format_filename(picture)}")
