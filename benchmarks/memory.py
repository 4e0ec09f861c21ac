"""Time and peak memory on large inputs, which it writes first (7 GB)."""

import io
import itertools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from astropy.io import fits

from benchmarks.processes import COMMAND, process, time_and_memory
from benchmarks.tables import Run, Table

_SAMPLES = 4000


def write_cube(path: Path, pixels: int) -> Path:
    """One slit of Mg II k, in blocks that repeat."""
    header = fits.PrimaryHDU(np.zeros((1, 1, 1), "f4")).header
    header.update(NAXIS1=_SAMPLES, NAXIS2=pixels, NAXIS3=4, CTYPE3="STOKES")
    header.update(CTYPE1="AWAV", CUNIT1="Angstrom", CRVAL1=2795.528, CRPIX1=2000, CDELT1=0.002)
    intensity = 1e6 * (0.05 + np.exp(-(((np.arange(_SAMPLES) - 1999) / 80) ** 2)))
    noise = np.random.default_rng(0).normal(size=(4, 500, _SAMPLES)) * np.sqrt(intensity)
    path.unlink(missing_ok=True)
    with fits.StreamingHDU(path, header) as stream:
        for share, scatter in zip((1, 0.003, 0, 0), noise, strict=True):
            block = (share * intensity + scatter).astype(">f4")
            for _ in range(pixels // len(block)):
                stream.write(block)
    return path


def write_visp(folder: Path) -> list[Path]:
    """1,000 files of ViSP's size: 250 steps of Ca I, whose data repeat under their own headers."""
    folder.mkdir(exist_ok=True)
    offsets = 0.008 * (np.arange(980) - 490)[:, None]
    intensity = (1 - 0.9 * np.exp(-((offsets / 0.3) ** 2))) * np.ones(2555)
    cards = {"INSTRUME": "VISP", "DTYPE3": "SPATIAL", "DTYPE4": "STOKES", "DATE-BEG": "2023-05-01"}
    axes = [
        ("HPLT-TAN", "arcsec", 0, 0.03, 1),
        ("AWAV", "nm", 422.6728, 0.0008, 491),
        ("HPLN-TAN", "arcsec", 850, 0.2, 1),
    ]
    for number, values in enumerate(axes, 1):
        keys = (f"{key}{number}" for key in ("CTYPE", "CUNIT", "CRVAL", "CDELT", "CRPIX"))
        cards |= dict(zip(keys, values, strict=True))  # type: ignore[arg-type]
    cards |= {f"FILLER{n}"[-8:]: "as in a real header" for n in range(270)}
    random, paths = np.random.default_rng(0), []
    for stokes, share in enumerate((1, 0.01, 0, 0), 1):
        plane = share * intensity + 1e-3 * np.sqrt(intensity) * random.normal(size=intensity.shape)
        header = fits.Header({**cards, "BUNIT": "ct", "DINDEX3": 1000, "DINDEX4": stokes})
        fits.CompImageHDU(plane[None], header).writeto(buffer := io.BytesIO())
        for step in range(1, 251):
            old, new = (f"DINDEX3 = {n:20d}".encode() for n in (1000, step))
            paths.append(folder / f"{stokes}-{step}.fits")
            paths[-1].write_bytes(buffer.getvalue().replace(old, new, 1))
    return paths


def write_grid(folder: Path, size: int) -> Path:
    """200 maps of noise."""
    header, random = (
        fits.Header({"CDELT1": 0.3, "CDELT2": 0.3, "CUNIT": "arcsec"}),
        np.random.default_rng(0),
    )
    rows, noise = ["file,mu,a,b"], random.normal(size=(3, size, size)).astype("f4")
    for n, node in enumerate(itertools.product(np.linspace(0.1, 0.9, 5), range(8), range(5))):
        stokes = noise * np.float32(0.01 + 1e-4 * n)
        stokes[0] += 1
        fits.writeto(folder / f"{n}.fits", stokes, header, overwrite=True)
        rows.append(f"{n}.fits,{','.join(map(str, node))}")
    (folder / "grid.csv").write_text("\n".join(rows))
    return folder / "grid.csv"


def _costs(run: Run) -> Iterator[tuple[str, tuple[float, float]]]:
    folder = run.folder
    cube = write_cube(folder / "cube.fits", run.count(32_000, 500))
    options = ("--line", "mg-ii-k", "--mu", 0.3, "--out", folder / "slit.csv", "--overwrite")
    yield "`extract`, one slit of 2 GB", process(COMMAND, "extract", cube, *options)
    if run.short:
        return
    files, calcium = write_visp(folder / "visp"), ("--line", "ca-i-4227", "--psf-fwhm", 1)
    out = ("--out", folder / "raster" / "step.csv", "--overwrite")
    cost = process(COMMAND, "extract", *files, *calcium, *out)
    yield "`extract`, 1,000 ViSP files of 2,555 × 980 values", cost
    one = ("analyse", *files[::250], *calcium, "--out", folder / "analysis")
    yield "`analyse`, one such slit", process(COMMAND, *one)
    process(COMMAND, "simulate", "--preset", "clasp", "--out", folder / "slit.csv", "--overwrite")
    for size in (500, 1000):
        grid = ("--model-grid", write_grid(folder, size), "--psf-fwhm", 1)
        cache = tempfile.mkdtemp(dir=folder)
        cost = process(COMMAND, "infer", folder / "slit.csv", *grid, CTR_SBI_CACHE=cache)
        yield f"`infer --model-grid`, 200 maps of {size} × {size}, not cached", cost


def rows(run: Run) -> Iterator[list]:
    return ([job, time_and_memory(cost)] for job, cost in _costs(run))


TABLES = {"memory": Table(["Job", "Cost"], rows)}
