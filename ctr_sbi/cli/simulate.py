"""ctr-sbi simulate."""

import math
from pathlib import Path
from typing import Any

import click

from ctr_sbi.cli.common import (
    SEED,
    line_options,
    overwrite_option,
    protect_inputs,
    write_new,
)
from ctr_sbi.support.errors import InputError, first_and_more

_POSITIVE = click.FloatRange(0, math.inf, min_open=True, max_open=True)
_NO_SUCH_V = (
    "Note: This Lyman-alpha slit has a B_LOS, but no instrument measures V in that line. Infer it "
    "with --signals hanle to see what a real one gives, or simulate --line mg-ii-k."
)


@click.command()
@click.option("--a", type=float, default=5.0, show_default=True, help="Corrugation; may be inf.")
@click.option(
    "--field",
    type=click.FloatRange(0),
    default=50.0,
    show_default=True,
    help="Mean field in gauss; may be inf.",
)
@click.option("--pixels", type=click.IntRange(1, 5_000_000), help="200, or 335 with the preset.")
@click.option("--mu-range", type=(float, float), metavar="LOW HIGH", help="0.1 0.9 by default.")
@click.option("--sigma", type=_POSITIVE, default=0.05, show_default=True, help="Noise in percent.")
@click.option("--seed", type=SEED, default=0, show_default=True)
@line_options
@click.option(
    "--preset",
    type=click.Choice(["clasp"]),
    help="A radial slit from the limb, with 10 arcsec structure and a 3 arcsec PSF.",
)
@click.option(
    "--length", type=click.FloatRange(0, 1e4), metavar="ARCSEC", help="Correlation length."
)
@click.option("--psf-fwhm", type=click.FloatRange(0), metavar="ARCSEC", help="Blur.")
@click.option("--pixel-scale", type=_POSITIVE, metavar="ARCSEC", help="1.11 by default.")
@click.option("--amplitude", type=_POSITIVE, help="A factor on the anisotropy.")
@click.option("--offsets", type=(float, float), metavar="Q U", help="Zero levels in percent.")
@click.option("--texture", type=click.Choice(["smooth", "rough", "patches", "voronoi"]))
@click.option("--realistic", is_flag=True, help="Use RealisticCTR, which also gives I and B_LOS.")
@click.option("--b-los-sigma", type=_POSITIVE, metavar="GAUSS", help="Its noise; 10 by default.")
@click.option(
    "--b-los-outer-sigma",
    type=click.FloatRange(0, math.inf, max_open=True),
    metavar="GAUSS",
    help="That of V's outer lobes; the same by default, and 0 for none.",
)
@click.option(
    "--geometry",
    type=click.Choice(["patchy", "ordered", "tangled", "any"]),
    help="Of its field; patchy by default.",
)
@click.option(
    "--spectra", is_flag=True, help="Write such a slit's Stokes spectra as a SOLARNET cube."
)
@click.option(
    "--network",
    type=_POSITIVE,
    metavar="RATIO",
    help="Bright lanes with so many times the cells' field.",
)
@click.option("--steps", type=click.IntRange(1, 10_000), help="Of a raster.")
@click.option("--step", type=_POSITIVE, metavar="ARCSEC", help="Between them; 3 by default.")
@click.option("--exposures", type=click.IntRange(1, 10_000), help="Of a time series.")
@click.option("--cadence", type=_POSITIVE, metavar="SECONDS", help="Between them; 30 by default.")
@click.option(
    "--growth", type=_POSITIVE, metavar="RATIO", help="The last slit's field over the first's."
)
@click.option("--out", type=Path, required=True, metavar="FILE", help="- for standard output.")
@overwrite_option
def simulate(out: Path, overwrite: bool, **options: Any) -> None:
    """Write one simulated slit, in percent, or its spectra.

    Pixels are independent unless --preset or an option after it is given. --realistic and
    --spectra start from the preset. So do --network, --steps and --exposures, which also write the
    true field of each pixel to NAME_truth.txt.
    """
    from ctr_sbi.analysis.request import line_of
    from ctr_sbi.cli.simulated import write_scene, write_spectra
    from ctr_sbi.injection.mock_slits import has_scene, is_realistic, simulated_slit
    from ctr_sbi.results.slit_table import is_plain_text, slit_csv, write_slit

    protect_inputs(out, options["curve"])
    if is_realistic(options) and line_of(options).name == "ly-alpha" and not options["spectra"]:
        click.echo(_NO_SUCH_V, err=True)
    try:
        if has_scene(options):
            *paths, truth = write_scene(out, options, overwrite=overwrite)
            click.echo(
                f"Wrote {first_and_more(list(map(str, paths)))}, and the true field in {truth}"
            )
            return
        if options["spectra"]:
            write_spectra(out, options, overwrite=overwrite)
            click.echo(f"Wrote {out}")
            return
        slit = simulated_slit(options, line_of(options))
    except ValueError as error:
        raise InputError(str(error)) from None
    if not is_plain_text(out):
        click.echo(f"Wrote {write_slit(slit, out, overwrite=overwrite)}")
        return
    # Programs read the plain Lyman-alpha file as one header row and numbers, so it stays that.
    stated = ("line", "atmosphere", "critical_field", "realistic")
    bare = slit.b_los is None and not any(options[x] for x in stated)
    write_new(out, slit_csv(slit, bare=bare), overwrite=overwrite)
