"""The ctr-sbi command. Commands import torch only once they run, so --help answers at once."""

import gc
import io
import os
import sys
from collections.abc import Sequence
from typing import Any

import click

from ctr_sbi.cli import (
    analyse,
    compare,
    curve,
    diagnose,
    extract,
    infer,
    paper,
    plan,
    simulate,
    synthesize,
    train,
    validate,
)
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.version import __version__

_OBJECTS_A_COLLECTION = 30_000


class _Commands(click.Group):
    def get_command(self, context: click.Context, name: str) -> click.Command | None:
        return super().get_command(context, "analyse" if name == "analyze" else name)

    def invoke(self, context: click.Context) -> Any:
        try:
            return super().invoke(context)
        except KeyboardInterrupt:
            # click would exit with 1, which means a failed diagnosis here.
            click.echo("\nInterrupted.", err=True)
            raise SystemExit(130) from None


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="ctr-sbi")
def commands() -> None:
    """Infer the corrugation and field of the solar transition region from polarized slits.

    Exit status: 0 for success, 1 if `diagnose` or `validate` fails an estimator or `synthesize`
    does not converge, 2 for bad input, 130 after Ctrl-C. `train` exits with 0 once it has written
    a checkpoint, whatever its report says.
    """


commands.add_command(analyse.analyse)
commands.add_command(compare.compare)
commands.add_command(simulate.simulate)
commands.add_command(extract.extract)
commands.add_command(infer.infer)
commands.add_command(train.train)
commands.add_command(diagnose.diagnose)
commands.add_command(plan.plan)
commands.add_command(synthesize.synthesize)
commands.add_command(validate.validate)
commands.add_command(curve.curve)
commands.add_command(paper.paper)


def main(arguments: Sequence[str] | None = None) -> None:
    # At Python's default, a tenth of a command goes to searching torch and matplotlib for garbage.
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    # Pictures go to files. A backend inherited from a notebook may not even exist here.
    if "matplotlib" not in sys.modules:
        os.environ["MPLBACKEND"] = "agg"
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A console's code page may lack the letters of a file's name.
            stream.reconfigure(errors="backslashreplace")
    try:
        commands(arguments, prog_name="ctr-sbi")
    except InputError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2)
    except OSError as error:
        where = error.filename2 or error.filename or "the output"
        click.echo(f"Error: cannot use {where}: {error.strerror}. Check the path.", err=True)
        sys.exit(2)
