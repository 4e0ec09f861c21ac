"""Settings of the whole process that make training on a CPU faster."""

import ctypes
import platform

import torch

# Options of glibc's mallopt.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_MEGABYTE = 1 << 20


def tune_process(threads: int) -> None:
    torch.set_num_threads(threads)
    # Subnormal gradients would slow a CPU many times over.
    torch.set_flush_denormal(True)
    if platform.libc_ver()[0] == "glibc":
        # Else each step returns its memory to the system, and the next one faults it back in.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_TRIM_THRESHOLD, 256 * _MEGABYTE)
        mallopt(_MMAP_THRESHOLD, 16 * _MEGABYTE)
