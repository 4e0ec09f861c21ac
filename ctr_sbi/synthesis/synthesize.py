"""`synthesize`: from snapshots to maps, their manifest and a picture."""

import csv
import functools
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ctr_sbi.simulators import Line
from ctr_sbi.support.atomic import write_text
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.findings import Finding, gravest_first, reworded, verdict_of
from ctr_sbi.support.second_core import usable_cores
from ctr_sbi.synthesis.headers import findings_in, header_of
from ctr_sbi.synthesis.resources import check_memory, gigabytes_by_header
from ctr_sbi.synthesis.settings import MapRow, Settings, line_and_atom, whole_number
from ctr_sbi.transfer import random_sun
from ctr_sbi.transfer.layouts.opening import naming, open_snapshots
from ctr_sbi.transfer.layouts.stored import Stored
from ctr_sbi.transfer.snapshot import Snapshot

Source = str | Path | Snapshot
MANIFEST, PICTURE = "maps.csv", "maps.png"
_THREADS_ON_SLURM = 8


@dataclass(frozen=True)
class Synthesis:
    """What `synthesize` returns.

    Attributes:
        manifest: `maps.csv`, which `ModelGrid` takes.
        maps: The FITS file of each of its rows.
        picture: Of the first maps.
        findings: Those in the maps' headers, the gravest first.
        change: The largest relative change of any source function in its last sweep.
    """

    manifest: Path
    maps: list[Path]
    picture: Path
    findings: list[Finding]
    change: float

    @property
    def verdict(self) -> str:
        """That of the worst map."""
        return verdict_of(self.findings)


def synthesize(
    snapshots: Source | Iterable[Source] = (),
    *,
    out: str | Path,
    line: Line | str | None = None,
    random: int = 0,
    seed: int = 0,
    mu: Any = (0.3, 0.7),
    azimuth: Any = 0,
    field_scale: Any = 1,
    add_field: Any = (0, 0, 0),
    compress: Any = 1,
    subdivide: int = 1,
    spectra: bool = False,
    sigma: float = 0.05,
    rays: Sequence[int] = (4, 8),
    tolerance: float = 1e-3,
    most_sweeps: int = 200,
    threads: int | None = None,
    slurm: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Synthesis:
    """Stokes maps of 3D model atmospheres, by polarized transfer with the Hanle effect.

    There is a map for each snapshot and each combination of `mu`, `azimuth`, `field_scale` and
    `compress`, which are each a number or several. An interrupted call continues when repeated.

    Args:
        snapshots: Files of RH 1.5D, Bifrost or PORTA; or each a `Snapshot`.
        out: The folder for the maps, `maps.csv` and `maps.png`.
        line: A name or a `Line`. A PORTA file knows its own.
        random: So many random Suns, which need no file.
        seed: Of those Suns.
        mu: The cosine of the heliocentric angle.
        azimuth: Of the direction to the observer, in degrees from +x towards +y.
        field_scale: A factor on the field.
        add_field: A uniform field along x, y and z in gauss, added before that factor.
        compress: Horizontal distances are divided by it, which steepens the corrugation.
        subdivide: Each cell is split in so many along each axis.
        spectra: Also write I, Q, U and V as cubes that `analyse` reads.
        sigma: The photon noise of Q/I in those cubes, in percent. The maps have none.
        rays: The numbers of inclinations in a hemisphere, and of azimuths.
        tolerance: The transfer has converged once a sweep changes the source function by less.
        most_sweeps: It gives up after so many, and the maps say so.
        threads: All cores by default.
        slurm: Submit a job for each snapshot, with these settings, as in {"partition": "cpu"}.
        overwrite: Replace files that other snapshots or settings made.

    Returns:
        An object with the `manifest`, the `maps`, the `picture`, the `findings` and a `verdict`.

    Raises:
        InputError: For a snapshot that lacks what the line needs, or does not fit in memory.

    >>> import numpy as np
    >>> height = np.arange(0, 2400, 60.0)
    >>> density = np.exp(-height / 100)[:, None, None]
    >>> gas = {"electron_density": 1e11, "hydrogen_density": 1e17 * density}
    >>> slab = Snapshot(height, 1e4, 6000 + 0 * density, **gas)
    >>> synthesize(slab, line="mg-ii-k", mu=0.3, out="slab").verdict
    'usable'
    """
    # Only this job needs numba, which is slow to import.
    from ctr_sbi.synthesis.job import Job

    settings = Settings.checked(
        out,
        mu=mu,
        azimuth=azimuth,
        field_scale=field_scale,
        add_field=add_field,
        compress=compress,
        subdivide=subdivide,
        spectra=bool(spectra),
        sigma=sigma,
        rays=rays,
        tolerance=tolerance,
        most_sweeps=most_sweeps,
        overwrite=overwrite,
    )
    usual = usable_cores() if slurm is None else slurm.get("cpus_per_task", _THREADS_ON_SLURM)
    threads, jobs = whole_number("threads", usual if threads is None else threads, 1), []
    for stored in _opened(
        snapshots, whole_number("random", random, 0), whole_number("seed", seed, 0)
    ):
        with naming(stored.name):
            jobs.append(Job(stored, *line_and_atom(line, stored.atom), settings, threads))
            if slurm is None:
                check_memory(gigabytes_by_header(stored, settings.subdivide, threads))
    if len({job.line for job in jobs}) > 1:
        raise InputError("The snapshots are for different lines. Give each line its own --out.")
    rows = [row for job in jobs for row in job.rows]
    manifest = _manifest(rows, settings)
    settings.out.mkdir(parents=True, exist_ok=True)
    if slurm is None:
        for job in jobs:
            job()
    else:
        from ctr_sbi.synthesis.slurm import run_on_slurm

        run_on_slurm(jobs, slurm)
    folder = Path(out).expanduser()
    write_text(folder / MANIFEST, manifest)
    _draw(rows, folder, jobs[0].line)
    findings, change = _said_by_the_maps(rows, folder)
    maps = [folder / row.file for row in rows]
    return Synthesis(folder / MANIFEST, maps, folder / PICTURE, findings, change)


def _given(snapshot: Snapshot, line: str) -> Snapshot:
    return snapshot


def _random(seed: int, number: int, line: str) -> Snapshot:
    return random_sun.random_sun(seed, number)


def _opened(snapshots: Source | Iterable[Source], random: int, seed: int) -> list[Stored]:
    found: dict[object, Stored] = {}
    for each in [snapshots] if isinstance(snapshots, Source) else snapshots:
        if isinstance(each, Snapshot):
            read = functools.partial(_given, each)
            found[each] = Stored(
                each.name, each.height, each.temperature.shape[1:], read, each.atom
            )
        elif isinstance(each, str | Path):
            # Bifrost's files of several variables are one snapshot.
            found |= {repr(x.read): x for x in open_snapshots(Path(each).expanduser())}
        else:
            raise InputError(f"A snapshot is a file or a Snapshot, not a {type(each).__name__}.")
    for number in range(random):
        name, read = random_sun.random_name(seed, number), functools.partial(_random, seed, number)
        found[name] = Stored(name, random_sun.HEIGHT, (random_sun.COLUMNS,) * 2, read)
    if not found:
        raise InputError("Name a snapshot, or ask for --random COUNT.")
    # The names go into those of files, on any system.
    named = [x._replace(name=re.sub(r"[^\w.+-]", "_", x.name)) for x in found.values()]
    names = [x.name.lower() for x in named]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"Two snapshots are called {twice}. Rename one.")
    return named


def _manifest(rows: Sequence[MapRow], settings: Settings) -> str:
    """An earlier one is replaced only if the new one holds all of its rows."""
    table = io.StringIO()
    cells = ([x if isinstance(x, str) else f"{x:.10g}" for x in row] for row in rows)
    csv.writer(table, lineterminator="\n").writerows([MapRow._fields, *cells])
    path, picture = settings.out / MANIFEST, settings.out / PICTURE
    before = set(path.read_text("utf-8", "replace").splitlines()) if path.exists() else set()
    lost = before - set(table.getvalue().splitlines()) or (picture.exists() and not before)
    if lost and not settings.overwrite:
        raise InputError(
            f"{path if before else picture} exists, for other maps. Choose another --out, or add "
            "--overwrite."
        )
    return table.getvalue()


def _draw(rows: Sequence[MapRow], folder: Path, line: str) -> None:
    from ctr_sbi.results.plots.stokes_maps import MOST_MAPS, maps_figure
    from ctr_sbi.results.plots.style import plot_style, save
    from ctr_sbi.stokes_maps.cubes import read_map

    # The scales of the field first, then the views, and then the other Suns.
    def order(row: MapRow) -> tuple:
        last_first = ("snapshot", "compress", "azimuth", "mu")
        return tuple(getattr(row, x) != getattr(rows[0], x) for x in last_first)

    shown = {
        f"{x.snapshot}, compressed {x.compress:g}, field × {x.field_scale:g}, μ = {x.mu:g}, "
        f"azimuth {x.azimuth:g}°": read_map(folder / x.file)
        for x in sorted(rows, key=order)[:MOST_MAPS]
    }
    with plot_style():
        save(maps_figure(shown, line), folder / PICTURE)


def _said_by_the_maps(rows: Sequence[MapRow], folder: Path) -> tuple[list[Finding], float]:
    """A finding names its snapshot, unless all have it."""
    about: dict[Finding, dict[str, None]] = {}
    change = 0.0
    for row in rows:
        header = header_of(folder / row.file)
        change = max(change, header["CHANGE"])
        for finding in findings_in(header):
            about.setdefault(finding, {})[row.snapshot] = None
    every = len({row.snapshot for row in rows})
    named = (
        x if len(names) == every else reworded(x, f"{', '.join(names)}: {x}")
        for x, names in about.items()
    )
    return gravest_first(x for x in named if isinstance(x, Finding)), change
