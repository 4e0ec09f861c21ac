"""Problems of radiative transfer that others have solved, set up for the 3D solver."""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

from ctr_sbi import Atom, Snapshot
from ctr_sbi.simulators import Line
from ctr_sbi.transfer.atmosphere import read_atmosphere
from ctr_sbi.transfer.atom import atom_of
from ctr_sbi.transfer.box import Box, box_of, trimmed
from ctr_sbi.transfer.emergent import emergent
from ctr_sbi.transfer.layouts.opening import open_snapshots
from ctr_sbi.transfer.layouts.porta import porta_nodes
from ctr_sbi.transfer.radiation_tensor import Direction
from ctr_sbi.transfer.scattering import Scattering
from ctr_sbi.transfer.snapshot import subdivided

POOL = ThreadPoolExecutor(1)
# In km: so far apart that no ray leaves its column.
ALONE = 1e9
# Trujillo Bueno & Manso Sainz (1999): for each ε, the surface's ρ²₀/ρ⁰₀ and Q/I at mu = 0 in %.
ISOTHERMAL = {1e-2: (0.05666, 6.132), 1e-4: (0.08292, 9.061)}
_MOST_SWEEPS, _PORTAS_RAYS = 1000, (4, 16)


def solved(
    box: Box,
    field: np.ndarray | None = None,
    start: np.ndarray | None = None,
    rays: tuple[int, int] = (4, 8),
    tolerance: float = 1e-5,
) -> np.ndarray:
    problem = Scattering(box, rays, POOL)
    iterates = problem.iterates(problem.first_guess() if start is None else start, field)
    some = (x for x, _ in zip(iterates, range(_MOST_SWEEPS), strict=False))
    return next(x.source for x in some if x.change < tolerance)


def line_centre(
    box: Box, source: np.ndarray, mu: float, field: np.ndarray | None = None, azimuth: float = 0
) -> np.ndarray:
    """(2, y, x): Q/I and U/I in percent."""
    field = np.zeros((*box.shape, 3), "f4") if field is None else field
    i, q, u, _ = emergent(box, source, field, Direction(mu, azimuth), np.zeros(1), POOL).stokes
    return 100 * np.stack([q, u])[..., 0] / i[..., 0]


def uniform_field(box: Box, gauss: float, inclination: float, azimuth: float) -> np.ndarray:
    """The angles are in degrees."""
    along = Direction(math.cos(math.radians(inclination)), math.radians(azimuth)).frame[2]
    return np.broadcast_to(gauss * along.astype("f4"), (*box.shape, 3))


def isothermal(destruction: float) -> Box:
    """J = 0 to 1 with a Gaussian profile, from an optical depth of 1e-4 to 20 / ε."""
    atom, scale_height = Atom(5000, 10, 40, 1e8, 3, 1), 100
    height = scale_height * np.arange(0, math.log(2e5 / destruction), 0.12)
    column = np.exp((height[-1] - height) / scale_height)[:, None, None]
    gas: dict = {"microturbulence": 0, "damping": 0, "destruction": destruction}
    unit = Snapshot(height, ALONE, 6000 + 0 * column, lower_population=column, **gas)
    at_top = box_of(unit, "own", atom).centre_opacity[-1].item() * scale_height
    return box_of(replace(unit, lower_population=1e-4 / at_top * column), "own", atom)


def surface_of_isothermal(destruction: float) -> tuple[float, float]:
    box = isothermal(destruction)
    mean, alignment = solved(box, rays=(12, 4))[-1, 0, 0, :2].tolist()
    return alignment / mean, 300 * alignment / (math.sqrt(8) * mean - alignment)


def fal_c(path: Path, line: str, refinement: int) -> Box:
    """From a MULTI file. Lyman-alpha keeps its populations, and Mg II k comes from the recipe."""
    gas, atom = read_atmosphere(path), atom_of(Line.named(line))
    columns = {"microturbulence": gas.microturbulence / 1e5}
    if line == "ly-alpha":
        columns |= {"lower_population": gas.ground_population}
        columns |= {"upper_population": gas.excited_population}
    else:
        columns |= {x: getattr(gas, x) for x in ("electron_density", "hydrogen_density")}
    cubes = {name: values[:, None, None] for name, values in columns.items()}
    snapshot = Snapshot(gas.height / 1e5, ALONE, gas.temperature[:, None, None], **cubes)
    return box_of(subdivided(trimmed(snapshot, line, atom), refinement), line, atom)


def against_hanlert(box: Box, rows: np.ndarray) -> Iterator[np.ndarray]:
    """For rows of gauss, inclination, azimuth and mu: Q/I without the field, and Q/I and U/I."""
    free = solved(box, rays=(8, 8))
    sources = {}
    for *vector, mu in rows.tolist():
        field = uniform_field(box, *vector)
        if (key := tuple(vector)) not in sources:
            sources[key] = solved(box, field, free, rays=(8, 8))
        yield np.r_[
            line_centre(box, free, mu)[0, 0], line_centre(box, sources[key], mu, field).flat
        ]


def against_porta(path: Path) -> tuple[float, float, float, float]:
    """For tau from 0.3 to 3: the rms of ρ²_Q/ρ⁰₀ in %; its error after one sweep from PORTA's
    solution and when converged from scratch; and S⁰₀ over PORTA's."""
    (stored,) = open_snapshots(path)
    assert stored.atom is not None
    box, nodes = box_of(stored.read("own"), "own", stored.atom), porta_nodes(path)
    # For J = 0 to 1: ρ⁰₀ of both levels, and ρ²₀, ρ²₁ and ρ²₂, which are conjugates of J²_Q.
    signs = math.sqrt(2) * np.array([math.sqrt(0.5), -1, 1, 1, -1])
    ratios = nodes[..., [23, 25, 26, 27, 28]] * signs / nodes[..., 11:12]
    mean = nodes[..., 11:12] / (math.sqrt(3) * nodes[..., 9:10])
    theirs = (mean * np.concatenate([np.ones_like(mean), ratios], -1)).astype("f4")
    problem, depth = Scattering(box, _PORTAS_RAYS, POOL), box.depth_of(box.centre_opacity)
    once, own = (
        next(problem.iterates(theirs)).source,
        solved(box, rays=_PORTAS_RAYS, tolerance=1e-4),
    )
    near = (depth > 0.3) & (depth < 3)

    def size(values: np.ndarray) -> float:
        return 100 * math.sqrt(np.square(values[near] / np.abs(signs)).mean())

    errors = (size(x[..., 1:] / x[..., :1] - ratios) for x in (once, own))
    return size(ratios), next(errors), next(errors), float(np.median((own / theirs)[near, 0]))
