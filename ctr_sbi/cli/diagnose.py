"""ctr-sbi diagnose."""

from pathlib import Path
from typing import Any

import click

import ctr_sbi
from ctr_sbi.cli.common import SEED, choose_estimator, estimator_options


@click.command()
@estimator_options
@click.option("--quick", is_flag=True, help="Fewer slits: finds large faults within a minute.")
@click.option("--seed", type=SEED, default=0, show_default=True)
@click.option("--out", type=Path, required=True, metavar="DIR", help="For report.html and .json.")
def diagnose(quick: bool, seed: int, out: Path, **options: Any) -> None:
    """Test an estimator on fresh simulations. The status is 1 if it fails."""
    from ctr_sbi.analysis.request import line_of

    named = any(options[name] for name in ("line", "atmosphere", "curve"))
    estimator = choose_estimator(options, line_of(options) if named else None)
    if (width := options["psf_fwhm"]) is not None and not options["model_grid"]:
        estimator.domain = estimator.domain.with_psf(width)
    report = ctr_sbi.diagnose(estimator, out, quick=quick, seed=seed)
    click.echo(f"{report.verdict}\nReport: {out / 'report.html'}")
    if not report.passed:
        raise SystemExit(1)
