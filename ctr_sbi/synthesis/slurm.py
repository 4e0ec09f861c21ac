"""A Slurm job for each snapshot, by submitit and with the settings of training's launcher."""

import inspect
import math
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

import submitit
import yaml

from ctr_sbi.support.errors import InputError
from ctr_sbi.support.progress import announce
from ctr_sbi.synthesis.job import Job
from ctr_sbi.synthesis.resources import gigabytes_by_header

# The header tells only the least that a box needs.
_SPARE_MEMORY = 2


class _Requeued(submitit.helpers.Checkpointable):
    """A job that is pre-empted or runs out of time is queued again, and finds what it has done."""

    def __call__(self, job: Job) -> str | None:
        try:
            job()
        except InputError as error:
            return str(error)
        return None


def run_on_slurm(jobs: Sequence[Job], options: Mapping[str, Any]) -> None:
    text = (resources.files("ctr_sbi.conf") / "launcher" / "slurm.yaml").read_text("utf-8")
    usual, first = yaml.safe_load(text)["hydra"]["launcher"], jobs[0]
    needed = max(gigabytes_by_header(x.stored, x.settings.subdivide, x.threads) for x in jobs)
    chosen = {name: usual[name] for name in ("timeout_min", "signal_delay_s", "max_num_timeout")}
    chosen |= {"name": "ctr-sbi-synthesize", "cpus_per_task": first.threads}
    chosen |= {"mem_gb": math.ceil(_SPARE_MEMORY * needed), **options}
    folder = first.settings.out / "slurm"
    try:
        executor = submitit.AutoExecutor(
            folder, "slurm", slurm_max_num_timeout=chosen.pop("max_num_timeout")
        )
    except RuntimeError:
        raise InputError("Slurm was not found here. Leave out --launcher.") from None
    common = inspect.get_annotations(submitit.core.core.EquivalenceDict)
    try:
        executor.update_parameters(
            **{(x if x in common else f"slurm_{x}"): chosen[x] for x in chosen}
        )
        submitted = executor.map_array(_Requeued(), jobs)
    except (AssertionError, NameError, ValueError, submitit.core.utils.FailedJobError) as error:
        raise InputError(f"Slurm did not take the jobs; check --launcher-option. {error}") from None
    announce(f"Slurm has the jobs, and their logs are in {folder}. Waiting for them.")
    faults = []
    for job, each in zip(jobs, submitted, strict=True):
        try:
            faults.append(each.result())
        except submitit.core.utils.UncompletedJobError:
            faults.append(f"{job.stored.name}: the job failed; see {each.paths.stderr}.")
    if any(faults):
        raise InputError(f"{' '.join(filter(None, faults))} Repeat the command to go on.")
