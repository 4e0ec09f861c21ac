"""ctr-sbi train."""

import click


@click.command(context_settings={"ignore_unknown_options": True}, add_help_option=False)
@click.argument("overrides", nargs=-1, type=click.UNPROCESSED)
def train(overrides: tuple[str, ...]) -> None:
    """Train an estimator, with Hydra overrides such as +experiment=clasp."""
    from ctr_sbi.training.launch import launch

    launch(overrides)
