"""ctr-sbi simulate."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ctr_sbi.cli.common import (
    SEED,
    chosen_line,
    line_options,
    overwrite_option,
    protect_inputs,
    write_new,
)
from ctr_sbi.errors import InputError

if TYPE_CHECKING:
    from ctr_sbi.slit import Slit

_STRUCTURE = ("length", "psf_fwhm", "pixel_scale", "amplitude", "offsets", "texture")
# CLASP's slit was radial and reached 380 arcsec onto the disk.
_CLASP_PIXELS, _CLASP_START = 335, 7.0
_POSITIVE = click.FloatRange(0, math.inf, min_open=True, max_open=True)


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
@click.option("--out", type=Path, required=True, metavar="FILE", help="- for standard output.")
@overwrite_option
def simulate(out: Path, overwrite: bool, **options: Any) -> None:
    """Write one simulated slit as CSV, in percent.

    Pixels are independent unless --preset or an option after it is given.
    """
    from ctr_sbi.output.slit_table import slit_csv

    protect_inputs(out, options["curve"])
    try:
        slit = _simulated(options)
    except ValueError as error:
        raise InputError(str(error)) from None
    # Programs read the plain Lyman-alpha file as one header row and numbers, so it stays that.
    bare = not any(options[name] for name in ("line", "atmosphere", "critical_field"))
    write_new(out, slit_csv(slit, bare=bare), overwrite=overwrite)


def _simulated(options: dict[str, Any]) -> "Slit":
    import torch

    from ctr_sbi.simulators import CTR, StructuredCTR, structured
    from ctr_sbi.simulators.sun import SOLAR_RADIUS
    from ctr_sbi.slit import Slit

    def option(name: str, default: Any) -> Any:
        return default if options[name] is None else options[name]

    preset, sigma = bool(options["preset"]), options["sigma"]
    pixels = option("pixels", _CLASP_PIXELS if preset else 200)
    scale = option("pixel_scale", structured.CLASP_PIXEL_SCALE)
    position = _CLASP_START * preset + scale * torch.arange(pixels, dtype=torch.float64)
    if preset and options["mu_range"] is None:
        if position[-1] > 2 * SOLAR_RADIUS:
            raise InputError("That slit is longer than the Sun is wide. Give fewer --pixels.")
        mu = (1 - (1 - position / SOLAR_RADIUS) ** 2).sqrt()
    else:
        first, last = option("mu_range", (0.1, 0.9))
        mu = torch.linspace(first, last, pixels, dtype=torch.float64)
    line = chosen_line(options)
    generator = torch.Generator().manual_seed(options["seed"])
    theta = [options["a"], line.b(options["field"])]
    if preset or any(options[name] is not None for name in _STRUCTURE):
        length = option("length", 10.0 * preset)
        theta += [-math.inf if length == 0 else math.log10(length), option("amplitude", 1.0)]
        psf_fwhm = option("psf_fwhm", structured.CLASP_PSF_FWHM * preset)
        q, u = StructuredCTR(line=line, textures=[option("texture", "smooth")]).simulate(
            mu.new_tensor([[*theta, *option("offsets", (0, 0))]]),
            mu,
            sigma,
            generator,
            psf_fwhm=psf_fwhm,
            pixel_scale=scale,
        )
        return Slit(mu, q[0], u[0], sigma, position, psf_fwhm=psf_fwhm, line=line)
    q, u = CTR(line=line).simulate(mu.new_tensor([theta]), mu, sigma, generator)
    return Slit(mu, q[0], u[0], sigma, line=line)
