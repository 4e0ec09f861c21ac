"""ctr-sbi plan."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click

import ctr_sbi
from ctr_sbi.cli.common import (
    SEED,
    basis_options,
    choose_estimator,
    device_option,
    overwrite_option,
    several,
)
from ctr_sbi.support import advice
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.numbers import number

_METHOD_OPTIONS = ("checkpoint", "method", "trust_simulator", "device", "geometry", "signals")
_UNUSED = (
    "a_range",
    "b_range",
    "field_range",
    "model_grid",
    "uncorrected",
    "curve",
    "critical_field",
)


@click.command()
@click.option(
    "--checkpoint", metavar="NAME|PATH", help=f"{advice.FOR_INDEPENDENT_PIXELS} by default."
)
@click.option("--method", type=click.Choice(["neural", "exact", "factorized"]))
@click.option(
    "--trust-simulator", is_flag=True, help="Run the user code that the checkpoint names."
)
@device_option
@several("--pixels", int, "Of each slit; 200 by default.")
@several("--sigma", float, "The noise in percent; 0.05 by default.")
@click.option("--mu-range", type=(float, float), multiple=True, metavar="LOW HIGH", help="0.1 0.9.")
@several("--slits", int, "How many are inferred jointly.")
@several("--line", str, "ly-alpha, mg-ii-k or ca-i-4227.")
@several("--psf-fwhm", float, "In arcsec, for correlated slits; 3 by default.")
@several("--pixel-scale", float, "In arcsec, for correlated slits; 1.11 by default.")
@several("--b-los-sigma", float, "The noise of B_LOS in gauss; 0 or none for no I and V.")
@several("--b-los-outer-sigma", float, "That of V's outer lobes; 0 or none for without.")
@basis_options
@several("--raster-step", float, "Arcsec between the slits; 0 for repeats, far apart by default.")
@click.option("--a", type=float, help="With --field, the truth; by default it is from the prior.")
@click.option("--field", type=float, metavar="GAUSS")
@click.option("--observations", type=int, help="Simulated for each design; 250 by default.")
@click.option("--seed", type=SEED, default=0, show_default=True)
@click.option("--json", "as_json", is_flag=True, help="One object a line, in the order given.")
@click.option("--out", type=Path, metavar="DIR", help="Write plan.json and plan.png.")
@overwrite_option
def plan(as_json: bool, out: Path | None, overwrite: bool, **options: Any) -> None:
    """The expected information, intervals and detections for every combination of the values."""
    files = [] if out is None else [out / "plan.json", out / "plan.png"]
    if not overwrite and (taken := [path for path in files if path.exists()]):
        raise InputError(f"{taken[0]} exists. Choose another folder, or add --overwrite.")
    method = {name: options.pop(name) for name in _METHOD_OPTIONS} | dict.fromkeys(_UNUSED)
    given = {name: value for name, value in options.items() if value not in (None, ())}
    outcomes = ctr_sbi.plan(choose_estimator(method, None), **given)
    click.echo("\n".join(map(json.dumps, outcomes)) if as_json else _ranked(outcomes))
    for note in outcomes[0]["notes"]:
        click.echo(f"Note: {note}", err=as_json)
    if files:
        from ctr_sbi.results.plots.plans import plan_figure
        from ctr_sbi.results.plots.style import plot_style, save
        from ctr_sbi.support.atomic import write_text

        record = {"format_version": 1, "options": given | method, "designs": outcomes}
        write_text(files[0], json.dumps(record, indent=1) + "\n")
        with plot_style():
            save(plan_figure(outcomes), files[1])
        click.echo(f"Picture: {click.format_filename(files[1])}", err=as_json)


def _of_field(outcome: Mapping[str, Any]) -> dict[str, str]:
    ends, chance, cells = outcome["interval_90_gauss"], outcome["detection_chance"], {}
    if ends:
        cells["90 % interval (G)"] = " to ".join(number(x, 2) for x in ends)
    return cells if chance is None else cells | {"detected": f"{100 * chance:.0f} %"}


def _ranked(outcomes: Sequence[Mapping[str, Any]]) -> str:
    names = list(outcomes[0]["width_90"])
    rows = [
        [*outcomes[0]["design"], "mu reached", "bits", *(f"90 % width of {name}" for name in names)]
    ]
    rows[0] += _of_field(outcomes[0])
    for each in sorted(outcomes, key=lambda each: -each["information_bits"]):
        bits = f"{each['information_bits']:.2f} +- {each['information_bits_error']:.2f}"
        widths = (f"{each['width_90'][n]:.3g} +- {each['width_90_error'][n]:.1g}" for n in names)
        rows.append(
            [
                *map(str, each["design"].values()),
                "{:.2f} to {:.2f}".format(*each["mu_reached"]),
                bits,
                *widths,
                *_of_field(each).values(),
            ]
        )
    sizes = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, sizes)) for row in rows)
