"""Model atmospheres in the format of the MULTI code."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import PchipInterpolator

from ctr_sbi.support.encodings import decode
from ctr_sbi.support.errors import InputError

# Grams of gas for each hydrogen nucleus, at solar abundances.
MASS_PER_HYDROGEN = 1.4271 * 1.6735e-24
_COMMENT = re.compile(r"[*!#;].*")


@dataclass(frozen=True)
class Atmosphere:
    """A static atmosphere from the top down, in cgs units."""

    name: str
    height: np.ndarray
    temperature: np.ndarray
    microturbulence: np.ndarray
    ground_population: np.ndarray
    excited_population: np.ndarray
    electron_density: np.ndarray
    hydrogen_density: np.ndarray

    def refined(self, factor: int) -> "Atmosphere":
        """Each layer split in `factor`, along monotone cubics in the logs of T and populations."""
        layers = len(self.height) - 1
        height = np.interp(np.arange(layers * factor + 1) / factor, range(layers + 1), self.height)

        def smooth(values: np.ndarray) -> np.ndarray:
            return PchipInterpolator(-self.height, values)(-height)

        return Atmosphere(
            self.name,
            height,
            np.exp(smooth(np.log(self.temperature))),
            smooth(self.microturbulence),
            np.exp(smooth(np.log(self.ground_population))),
            np.exp(smooth(np.log(self.excited_population))),
            smooth(self.electron_density),
            smooth(self.hydrogen_density),
        )


def read_atmosphere(path: Path) -> Atmosphere:
    """Read a MULTI file on a height or column-mass scale, with its hydrogen populations."""
    try:
        text = decode(path.expanduser().read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    lines = [line for raw in text.splitlines() if (line := _COMMENT.sub("", raw).strip())]
    try:
        name, scale, (depths,) = lines[0], lines[1].upper(), map(int, _numbers(lines[3]))
        # A line of words is the heading of a table.
        rows = [
            _numbers(line)
            for line in lines[4:]
            if not re.match("[A-Za-z]{2}", line) or "nan" in line.lower()
        ]
    except (IndexError, ValueError):
        raise InputError(
            f"{path} is not a MULTI atmosphere. Expected a name, a scale, log g, the number of "
            "depths, and then two tables of numbers."
        ) from None
    numbers, levels = np.array([number for row in rows for number in row]), _levels(rows, depths)
    if depths < 3 or levels < 3:
        raise InputError(
            f"{path} holds {len(numbers)} numbers for {depths} depths. Each depth needs 5 for the "
            "atmosphere, and then its hydrogen populations: at least n = 1, n = 2 and the protons."
        )
    depth, temperature, electrons, velocity, microturbulence = (
        numbers[: 5 * depths].reshape(-1, 5).T
    )
    populations = numbers[5 * depths : (5 + levels) * depths].reshape(-1, levels)
    if not np.isfinite(numbers).all() or min(temperature.min(), populations[:, :2].min()) <= 0:
        raise InputError(f"{path}: temperatures and the n = 1 and 2 populations must be positive.")
    if velocity.any():
        raise InputError(f"{path} has vertical velocities. The solver is static: set them to 0.")
    hydrogen = populations.sum(1)
    height = _height(path, scale, depth, hydrogen)
    order = slice(None, None, 1 if height[0] > height[-1] else -1)
    if (np.diff(height[order]) >= 0).any():
        raise InputError(f"{path}: the depth scale must run one way, with no value repeated.")
    columns = (height, temperature, 1e5 * microturbulence, *populations.T[:2], electrons, hydrogen)
    return Atmosphere(name, *(column[order] for column in columns))


def _numbers(line: str) -> list[float]:
    return [float(word) for word in line.upper().replace("D", "E").replace(",", " ").split()]


def _levels(rows: list[list[float]], depths: int) -> int:
    """The number of hydrogen levels, or 0. A depth's may fill several lines; helium may follow."""
    ends = np.cumsum([len(row) for row in rows]).tolist()
    if 5 * depths not in ends:
        return 0
    counts = [len(row) for row in rows[ends.index(5 * depths) + 1 :]]
    for lines in range(1, len(counts) // max(depths, 1) + 1):
        if counts[: lines * depths] == counts[:lines] * depths:
            levels, rest = sum(counts[:lines]), counts[lines * depths :]
            # More lines of the same length could be further levels as well as helium.
            if (
                levels >= 3
                and (not rest or len(rest) % depths == 0)
                and (rest[:lines] != counts[:lines] or _drops(rows, len(rows) - len(rest)))
            ):
                return levels
    return 0


def _drops(rows: list[list[float]], first: int) -> bool:
    """Whether a new table starts at this row: its values jump back to those of the other end."""
    before, at, after = (sum(rows[first + step]) for step in (-1, 0, 1))
    return not 0.01 < at / max(before, 1e-300) < 100 and 0.01 < at / max(after, 1e-300) < 100


def _height(path: Path, scale: str, depth: np.ndarray, hydrogen: np.ndarray) -> np.ndarray:
    if scale.startswith("H"):
        return 1e5 * depth
    if scale.startswith("M"):
        # dz = -m / rho dln m, and m / rho varies slowly even where m spans decades.
        scale_height = 10**depth / (MASS_PER_HYDROGEN * hydrogen)
        return -cumulative_trapezoid(scale_height, depth * np.log(10), initial=0)
    raise InputError(
        f"{path} is on the scale {scale!r}. Convert it to a HEIGHT or MASS scale: optical depth "
        "needs continuum opacities, which this code does not compute."
    )
