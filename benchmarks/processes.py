"""The time and the memory of a whole command."""

import os
import subprocess
import sys
from pathlib import Path

COMMAND = str(Path(sys.executable).with_name("ctr-sbi"))
_MEASURE = (
    "import resource, subprocess, sys, time; t = time.perf_counter();"
    "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
    "print(time.perf_counter() - t, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e3)"
)


def process(*command: object, **environment: str) -> tuple[float, float]:
    """Seconds and peak MB, through a small parent so that this process's memory is not counted."""
    arguments = [sys.executable, "-S", "-c", _MEASURE, *map(str, command)]
    output = subprocess.check_output(arguments, env=os.environ | environment).split()
    return float(output[0]), float(output[1])


def time_and_memory(cost: tuple[float, float]) -> str:
    return f"{cost[0]:.1f} s, {cost[1]:.0f} MB"
