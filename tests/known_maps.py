"""Maps with a known field, made in a moment and by no transfer."""

import itertools

import numpy as np
from scipy.ndimage import gaussian_filter

from ctr_sbi.simulators import Line
from ctr_sbi.stokes_maps.stokes_map import StokesMap, write_map

LINE, GAUSS, SIZE = Line.named("mg-ii-k"), 20.0, 48


def known_map(number, mu, scale, truth=1.0, lacking=()):
    """An isotropic field with a mean of `scale` times GAUSS. The truth may be misstated."""
    noise = np.random.default_rng([number, round(100 * mu)]).normal(size=(6, SIZE, SIZE))
    smooth = gaussian_filter(noise, (0, 1.5, 1.5), mode="wrap")
    smooth /= smooth.std((1, 2), keepdims=True)
    field = scale * GAUSS * smooth[:3] / np.linalg.norm(smooth[:3], axis=0).mean()
    light, left = np.exp(0.2 * smooth[3]), 1 - 0.7 * LINE.b(scale * GAUSS)
    stokes = light * np.stack([np.ones_like(light), *(0.004 * left * smooth[4:])])
    strength = truth * np.linalg.norm(field, axis=0)
    planes = {"b_los": field[0], "b_los_outer": field[0], "field": strength}
    planes = {name: x for name, x in planes.items() if name not in lacking}
    return StokesMap(stokes, 0.8 * np.eye(2), True, planes)


def write_known(folder, snapshots=1, mu=(0.3, 0.5), scales=(0, 1, 4), **changes):
    folder.mkdir(exist_ok=True)
    rows = ["file,mu,azimuth,snapshot,field_scale"]
    for number, each, scale in itertools.product(range(snapshots), mu, scales):
        name = f"{number}_{each}_{scale}.fits"
        write_map(folder / name, known_map(number, each, scale, **changes), {"LINE": LINE.name})
        rows.append(f"{name},{each},0,sun-{number},{scale}")
    (folder / "maps.csv").write_text("\n".join(rows) + "\n")
    return folder / "maps.csv"
