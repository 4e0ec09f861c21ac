"""Run every check on an estimator, reach a verdict, and write it down."""

import itertools
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ctr_sbi.diagnostics import checks, page
from ctr_sbi.diagnostics.groups import ALL, make_groups
from ctr_sbi.diagnostics.trials import Trials, run_trials
from ctr_sbi.estimators.interface import Estimator
from ctr_sbi.posterior.parameters.box import MOST_GRID_PARAMETERS
from ctr_sbi.results.record import line_record
from ctr_sbi.simulators.protocol import FromSnapshots, traits_of
from ctr_sbi.support.atomic import write_text
from ctr_sbi.support.environment import single_precision
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.notebook import Shown
from ctr_sbi.support.version import __version__

FORMAT_VERSION = 1
# (full, quick), by what one posterior costs.
_SLITS = {"cheap": (10_000, 1000), "costly": (3000, 500), "mcmc": (200, 30)}
_COMPARED = (2000, 200)


@dataclass(frozen=True)
class Report(Shown):
    """The outcome of `diagnose` or `validate`. `record` is the content of report.json."""

    passed: bool
    verdict: str
    record: dict[str, Any]

    def shown(self) -> tuple[str, list[list[str]], list[str]]:
        coverage = self.record["coverage"].items()
        rows = [[name, *(f"{share:.3f}" for share in row.values())] for name, row in coverage]
        heading = ["coverage", *(f"{level:.0%}" for level in checks.LEVELS)]
        return f"{self.record['estimator']}: {self.verdict}", [heading, *rows], []


@single_precision
def diagnose(
    estimator: Estimator, out: str | Path | None = None, *, quick: bool = False, seed: int = 0
) -> Report:
    """Test an estimator on fresh simulations.

    Args:
        estimator: From `load`, `ExactLikelihood` or `ModelGrid`.
        out: A folder for report.html and report.json. An earlier report there is renamed.
        quick: Use a tenth of the slits, with thresholds widened to match.
        seed: Of the simulations.

    Returns:
        The verdict, and every number of the report.

    Raises:
        InputError: If the estimator's simulator is a user's that was not loaded.

    >>> import ctr_sbi
    >>> diagnose(ctr_sbi.load("clasp"), quick=True).passed
    True
    """
    # sbi takes seconds to import, which plans and trainings without a report need not wait for.
    from ctr_sbi.diagnostics.classifier import local_test

    if not isinstance(estimator, Estimator):
        raise InputError(f"diagnose needs an estimator, such as load() gives, not {estimator!r}.")
    if estimator.simulator is None:
        raise InputError(
            f"Diagnosing {estimator.label} runs the simulator code that the checkpoint names. "
            "If you trust it, add --trust-simulator (trust_simulator=True)."
        )
    if out is not None:
        Path(out).mkdir(parents=True, exist_ok=True)
    on_a_grid = len(estimator.parameter_names) <= MOST_GRID_PARAMETERS
    slits = _SLITS["cheap" if estimator.cheap else "costly" if on_a_grid else "mcmc"][quick]
    trials = run_trials(estimator.for_report(), slits, _COMPARED[quick], seed)
    groups = make_groups(trials)
    other_suns = isinstance(estimator.simulator, FromSnapshots)
    results = checks.run_checks(trials, groups, other_suns)
    results += [] if other_suns else local_test(trials, groups, seed)
    passed, verdict = (
        all(result.passed for result in results),
        _verdict(results, slits, quick, _advice(estimator), checks.unconstrained(trials)),
    )
    lines = traits_of(estimator.simulator).lines
    record = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "passed": passed,
        "verdict": verdict,
        "estimator": estimator.name,
        "method": estimator.method,
        **line_record(lines[0] if len(lines) == 1 else None),
        "critical_fields": {line.name: line.critical_field for line in lines},
        "quick": quick,
        "seed": seed,
        "slits": slits,
        "domain": asdict(estimator.domain),
        "coverage": {
            name: {str(level): float(np.mean(reached <= level)) for level in checks.LEVELS}
            for name, reached in checks.credible_levels(trials).items()
        },
        "contraction": checks.mean_contractions(trials),
        "unconstrained": checks.unconstrained(trials),
        "groups": {group: _group_record(trials, mask) for group, mask in groups.items()},
        "history": getattr(estimator, "metadata", {}).get("history", []),
        "results": [asdict(result) | {"passed": result.passed} for result in results],
    }
    if out is not None:
        html = page.render(record, trials, results, checks.risk_per_test(trials, len(groups)))
        write_report(Path(out), record, html)
    return Report(passed, verdict, record)


def _group_record(trials: Trials, mask: np.ndarray) -> dict[str, Any]:
    """How often each parameter's 90 % interval holds the truth, and how wide it is."""
    held = (np.abs(2 * trials.ranks[mask] - 1) <= 0.9).mean(0)
    widths = np.ptp(np.quantile(trials.draws[mask], [0.05, 0.95], 1), 0).mean(0)
    names = trials.box.names
    return {
        "slits": int(mask.sum()),
        "coverage_90": dict(zip(names, held.tolist(), strict=True)),
        "width_90": dict(zip(names, widths.tolist(), strict=True)),
    }


def _verdict(
    results: list[checks.CheckResult],
    slits: int,
    quick: bool,
    advice: str,
    unconstrained: list[str],
) -> str:
    blind = f" Not constrained: {', '.join(unconstrained)}." if unconstrained else ""
    failures = [result for result in results if not result.passed]
    if not failures:
        caveat = " A quick run finds only large faults: run the full one before you publish."
        other_suns = any(result.check == "held" for result in results)
        found = "not overconfident" if other_suns else "calibrated"
        return (
            f"Passed. On {slits} simulated slits the posteriors were {found}"
            f"{'' if blind or other_suns else ' and informative'}, overall and in every group."
            f"{blind}{caveat * quick}"
        )
    titles = dict.fromkeys(page.SECTIONS[result.check][0] for result in failures)
    groups = list(dict.fromkeys(result.group for result in failures))
    where = "over all slits" if ALL in groups else f"for {', '.join(groups[:4])}"
    return (
        f"Failed {where}: do not trust these posteriors{'' if ALL in groups else ' there'}. "
        f"The checks that failed: {'; '.join(titles)}.{blind} {advice}"
    )


def _advice(estimator: Estimator) -> str:
    if isinstance(estimator.simulator, FromSnapshots):
        return "Train on more snapshots, or with a larger simulator.scatter."
    has_exact = traits_of(estimator.simulator).exact_likelihood
    return {
        "neural": "Train for longer or on a narrower domain"
        + (", or use --method exact" if has_exact else ""),
        "factorized": "Factorizing p(q, u) is an approximation; use --method exact",
        "exact": "One report in a hundred fails by chance; try another --seed",
        "model-grid": "Add larger maps, and more of them",
    }.get(estimator.method, "Check the method against its simulator") + "."


def write_report(folder: Path, record: dict[str, Any], html: str) -> None:
    """An earlier one is kept under a number."""
    earlier = [path for kind in ("json", "html") if (path := folder / f"report.{kind}").exists()]
    number = next(n for n in itertools.count(1) if not any(folder.glob(f"report-{n}.*")))
    for path in earlier:
        path.rename(path.with_stem(f"report-{number}"))
    write_text(folder / "report.json", json.dumps(record, indent=1, allow_nan=False) + "\n")
    write_text(folder / "report.html", html)
