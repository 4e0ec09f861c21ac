"""What several commands share."""

import functools
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ctr_sbi.support import advice
from ctr_sbi.support.atomic import identity, write_text
from ctr_sbi.support.defaults import ASSUMED_LIMB
from ctr_sbi.support.errors import InputError

if TYPE_CHECKING:
    from ctr_sbi.estimators.interface import Estimator
    from ctr_sbi.simulators import Line

_UNITS = ("percent", "fraction", "stokes")
SEED = click.IntRange(0, 2**32 - 1)
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace existing output files.")


def with_options(*options: Any) -> Any:
    """Several click options as one decorator."""
    return lambda command: functools.reduce(lambda done, add: add(done), options[::-1], command)


def several(flag: str, kind: Callable[[str], Any], meaning: str) -> Any:
    """An option that takes a list with commas."""

    def split(context: click.Context, option: click.Parameter, text: str | None) -> list | None:
        try:
            return None if text is None else [kind(word.strip()) for word in text.split(",")]
        except ValueError:
            raise click.BadParameter(f"{text!r} is not a list of values with commas.") from None

    return click.option(flag, metavar="X,...", callback=split, help=meaning)


def _unless_left_out(context: click.Context, option: click.Parameter, value: str) -> str:
    left_out = context.get_parameter_source("q_reference") == click.core.ParameterSource.DEFAULT
    return ASSUMED_LIMB if left_out else value


line_options = with_options(
    click.option("--line", metavar="NAME", help="ly-alpha (default), mg-ii-k or ca-i-4227."),
    click.option("--atmosphere", metavar="NAME", help="FAL-A, FAL-C (default), F, P or X."),
    click.option("--curve", metavar="FILE", help="A table of mu and Q/I in place of that."),
    click.option(
        "--critical-field", type=float, metavar="GAUSS", help="With --curve, a line of your own."
    ),
)
geometry_options = with_options(
    click.option(
        "--q-reference",
        default="limb",
        callback=_unless_left_out,
        metavar="limb|radial|north|west|slit|DEGREES",
        help="The file's direction of positive Q; by default the header's, or else limb.",
    ),
    click.option("--solar-radius", type=float, metavar="ARCSEC", help="To turn places into mu."),
    click.option("--date", metavar="YYYY-MM-DD", help="Gives the solar radius."),
    click.option(
        "--pixel-scale", type=float, metavar="ARCSEC", help="For a file without positions."
    ),
)

unit_option = click.option("--unit", type=click.Choice(_UNITS), help="Of the file's Q and U.")
spectra_options = with_options(
    click.option("--mu", type=float, help="For spectra that do not say where the slit is."),
    unit_option,
    click.option("--v-unit", type=click.Choice(_UNITS), help="Of V; that of Q and U by default."),
    click.option("--lande", type=float, help="The effective Lande factor of a line of your own."),
    click.option(
        "--lobes",
        type=(float, float),
        metavar="INNER OUTER",
        help="Half-widths of V's two windows in Å; 0 for no outer. Found from I by default.",
    ),
    click.option("--centre", type=float, metavar="ANGSTROM", help="Searched for by default."),
    click.option("--half-width", type=float, metavar="ANGSTROM", help="The line's own by default."),
    click.option(
        "--samples",
        type=(int, int),
        metavar="FIRST LAST",
        help="The window, for a file without wavelengths. From 0, both included.",
    ),
    click.option("--bin", type=int, default=1, metavar="N", help="Join this many pixels."),
    click.option("--sigma", type=float, help="The noise in percent, in place of the file's own."),
    click.option("--axes", metavar="NAME,...", help="For example stokes,slit,wavelength."),
    click.option(
        "--select",
        multiple=True,
        metavar="AXIS=INDEX|FIRST:LAST",
        help="Part of the data, as time=2:5, step=0 or slit=0:160. From 0, both included.",
    ),
    geometry_options,
)


def popped_line(options: dict[str, Any]) -> "Line | None":
    """Takes the line's options out. None if the user gave none of them."""
    from ctr_sbi.analysis.request import OF_LINE, line_of

    named = {name: options.pop(name) for name in OF_LINE}
    return line_of(named) if any(value is not None for value in named.values()) else None


basis_options = with_options(
    click.option(
        "--geometry",
        type=click.Choice(["any", "patchy", "ordered", "tangled"]),
        help="Of the field, if you know it. By default each counts by its probability.",
    ),
    click.option(
        "--signals",
        type=click.Choice(["both", "zeeman", "hanle"]),
        help="V alone (zeeman), Q and U alone (hanle), or both, which is the default.",
    ),
)
device_option = click.option(
    "--device", metavar="NAME", help="Where a network runs, such as cuda; cpu by default."
)
sampler_options = with_options(
    click.option("--refine", is_flag=True, help="Reweight the draws by the exact likelihood."),
    click.option("--mcmc", is_flag=True, help="Sample a likelihood with MCMC instead of a grid."),
)
table_options = with_options(
    click.option("--columns", metavar="ROLE=NAME,...", help="For example mu=1,q=QI,u=UI,sigma=4."),
    click.option(
        "--angle-unit", type=click.Choice(["deg", "rad"]), help="Of a heliocentric angle."
    ),
    click.option("--extension", metavar="NAME|NUMBER", help="The FITS table to read."),
)
estimator_options = with_options(
    click.option(
        "--checkpoint",
        metavar="NAME|PATH",
        help=f"{advice.SHIPPED} or a file.",
    ),
    click.option(
        "--method",
        type=click.Choice(["neural", "exact", "factorized"]),
        help="The network (default), the joint likelihood, or the paper's p(q) p(u).",
    ),
    click.option("--model-grid", metavar="MANIFEST", help="Use a grid of synthetic maps."),
    click.option("--uncorrected", is_flag=True, help="With it, count every pixel as independent."),
    click.option("--psf-fwhm", type=float, metavar="ARCSEC", help="The telescope's blur."),
    click.option("--a-range", type=(float, float), metavar="LOW HIGH", help="Flat prior of a."),
    click.option("--b-range", type=(float, float), metavar="LOW HIGH", help="Flat prior of b."),
    click.option(
        "--field-range",
        type=(float, float),
        metavar="LOW HIGH",
        help="Flat prior of the field in gauss.",
    ),
    basis_options,
    line_options,
    device_option,
    click.option(
        "--trust-simulator", is_flag=True, help="Run the user code that the checkpoint names."
    ),
)


def choose_estimator(options: Mapping[str, Any], line: "Line | None") -> "Estimator":
    """The estimator that the options name, or else the usual one for this line."""
    from ctr_sbi.analysis.request import Request

    use_one_thread()
    return Request.of(options).estimator(line)


def use_one_thread() -> None:
    """The tensors are small: more threads gain little, and stall badly on a busy machine."""
    import torch

    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(1)


def protect_inputs(path: Path, *inputs: str | Path | None) -> None:
    if path.exists() and identity(path) in map(identity, filter(None, inputs)):
        raise InputError(f"{path} is an input, and is never replaced. Choose another --out.")


def write_new(path: Path, text: str, *, overwrite: bool) -> None:
    """Write to a file, or for "-" to standard output."""
    if str(path) == "-":
        click.echo(text, nl=False)
        return
    unchanged = path.is_file() and path.read_bytes() == text.encode()
    if path.exists() and not (overwrite or unchanged):
        raise InputError(f"{path} exists. Choose another name, or add --overwrite.")
    write_text(path, text)
    click.echo(f"Wrote {path}")
