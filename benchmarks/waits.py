"""What a user waits for, each beside the least that it could take. Run it on an idle machine."""

import statistics
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from astropy.io import fits

from benchmarks.processes import COMMAND, process, time_and_memory
from benchmarks.tables import Run, Table

_PIXELS, _SAMPLES = 1000, 500
_SUM = (
    "import sys, torch; from astropy.io import fits;"
    "fits.getdata(sys.argv[1], memmap=True).sum(0, dtype='f8')"
)
_SUN = ("--line", "mg-ii-k", "--field", 50, "--pixels", 335, "--overwrite")


def write_series(path: Path, exposures: int) -> Path:
    """Mg II k in exposures of 8 MB, whose noise repeats after ten."""
    header = fits.PrimaryHDU(np.zeros((1, 1, 1, 1), "f4")).header
    header.update(NAXIS1=_SAMPLES, NAXIS2=_PIXELS, NAXIS3=4, NAXIS4=exposures)
    header.update(CTYPE1="AWAV", CUNIT1="Angstrom", CRVAL1=2795.528, CRPIX1=250, CDELT1=0.01)
    header.update(CTYPE3="STOKES", CTYPE4="TIME", CUNIT4="s", CDELT4=10)
    intensity = 1e4 * (0.05 + np.exp(-(((np.arange(_SAMPLES) - 249) / 16) ** 2)))
    signal = np.array([1, 0.003, 0, 0])[:, None, None] * intensity
    noise = np.random.default_rng(0).normal(size=(min(exposures, 10), 4, _PIXELS, _SAMPLES))
    frames = (signal + noise * np.sqrt(intensity)).astype(">f4")
    path.unlink(missing_ok=True)
    with fits.StreamingHDU(path, header) as stream:
        for number in range(exposures):
            stream.write(frames[number % len(frames)])
    return path


def _beside(run: Run, job: Sequence[object], least: Sequence[object]) -> list[str]:
    """Medians. The two take turns, after one run of each that fills the caches."""
    costs = [[process(*x) for x in (job, least)] for _ in range(run.count(6, 1))][-5:]
    own, other = (statistics.median_low(each) for each in zip(*costs, strict=True))
    return [time_and_memory(own), f"{other[0]:.1f} s", f"{own[0] / other[0]:.2f}"]


def rows(run: Run) -> Iterator[list]:
    slit, cube, out = (run.folder / name for name in ("real.csv", "cube.fits", "result"))
    series = write_series(run.folder / "series.fits", run.count(250))
    options = ("--line", "mg-ii-k", "--mu", 0.3, "--out", slit, "--overwrite")
    cost = _beside(
        run, (COMMAND, "extract", series, *options), (sys.executable, "-c", _SUM, series)
    )
    yield ["`extract`, a series of 2 GB", "importing torch, and its sum by astropy", *cost]
    if run.short:
        return
    process(COMMAND, "simulate", "--realistic", *_SUN, "--out", slit)
    infer = (COMMAND, "infer", slit)
    cost = _beside(run, (COMMAND, "analyse", slit, "--out", out), infer)
    yield ["`analyse`, a slit file with V", "`infer`", *cost]
    process(COMMAND, "simulate", "--spectra", *_SUN, "--out", cube)
    facts = ("--line", "mg-ii-k", "--psf-fwhm", 3)
    process(COMMAND, "extract", cube, *facts, "--out", slit, "--overwrite")
    cost = _beside(run, (COMMAND, "analyse", cube, *facts, "--out", out), infer)
    yield ["`analyse`, its spectra", "`infer` on their slit file", *cost]
    yield [
        "`infer`",
        "importing torch",
        *_beside(run, infer, (sys.executable, "-c", "import torch")),
    ]


TABLES = {"waits": Table(["Job", "Beside", "The job", "The other", "Ratio"], rows)}
