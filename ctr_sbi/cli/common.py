"""What several commands share."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ctr_sbi.atomic import write_text
from ctr_sbi.errors import InputError

if TYPE_CHECKING:
    from ctr_sbi.inference.estimator import Estimator

SEED = click.IntRange(0, 2**32 - 1)
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace existing output files.")
curve_option = click.option(
    "--curve", metavar="FILE", help="A table of mu and Q/I in place of FAL-C."
)


def estimator_options(command: Any) -> Any:
    options = [
        click.option(
            "--checkpoint",
            metavar="NAME|PATH",
            help="clasp (default), clasp-nle, clasp-psf or a file.",
        ),
        click.option(
            "--method",
            type=click.Choice(["neural", "exact", "factorized"]),
            help="The network (default), the joint likelihood, or the paper's p(q) p(u).",
        ),
        click.option("--model-grid", metavar="MANIFEST", help="Use a grid of synthetic maps."),
        click.option("--psf-fwhm", type=float, metavar="ARCSEC", help="The blur; 3 for clasp-psf."),
        click.option("--a-range", type=(float, float), metavar="LOW HIGH", help="Flat prior of a."),
        click.option("--b-range", type=(float, float), metavar="LOW HIGH", help="Flat prior of b."),
        curve_option,
        click.option(
            "--trust-simulator", is_flag=True, help="Run the user code that the checkpoint names."
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def choose_estimator(options: dict[str, Any]) -> "Estimator":
    import torch

    import ctr_sbi

    if "OMP_NUM_THREADS" not in os.environ:
        # The tensors are small: more threads gain little, and stall badly on a busy machine.
        torch.set_num_threads(1)
    prior = {name: ends for name in "ab" if (ends := options[f"{name}_range"])} or None
    method, checkpoint = options["method"], options["checkpoint"]
    if options["model_grid"]:
        if method or checkpoint or options["curve"]:
            raise InputError(
                "--model-grid is a method of its own: drop --method, --checkpoint and --curve."
            )
        if options["psf_fwhm"] is None:
            raise InputError("--model-grid needs --psf-fwhm ARCSEC; give 0 for no blur.")
        return ctr_sbi.ModelGrid(options["model_grid"], psf_fwhm=options["psf_fwhm"], prior=prior)
    if options["curve"] and (checkpoint or method in (None, "neural")):
        raise InputError(
            "A checkpoint has its curve built in. Use --curve with --method exact, or train "
            "with curve=FILE."
        )
    if method in (None, "neural"):
        return ctr_sbi.load(
            checkpoint or "clasp", prior=prior, trust_simulator=options["trust_simulator"]
        )
    curve = ctr_sbi.read_curve(options["curve"]) if options["curve"] else None
    if checkpoint:
        trained = ctr_sbi.load(checkpoint)
        if type(trained.simulator) is not ctr_sbi.simulators.CTR:
            raise InputError(f"The model of {checkpoint} has no exact likelihood. Drop --method.")
        curve, prior = trained.simulator.curve, {**trained.metadata["prior"], **(prior or {})}
    return ctr_sbi.ExactLikelihood(method == "factorized", prior=prior, curve=curve)


def write_new(path: Path, text: str, *, overwrite: bool) -> None:
    """Write to a file, or for "-" to standard output."""
    if str(path) == "-":
        click.echo(text, nl=False)
        return
    if (
        path.exists()
        and not overwrite
        and not (path.is_file() and path.read_bytes() == text.encode())
    ):
        raise InputError(f"{path} exists. Choose another name, or add --overwrite.")
    write_text(path, text)
    click.echo(f"Wrote {path}")
