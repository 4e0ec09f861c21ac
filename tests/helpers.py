import math
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from ctr_sbi import Slit
from ctr_sbi.simulators import CTR, RealisticCTR, field_to_b

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
SLITS = DATA / "slits"
INF = math.inf
B_50 = float(field_to_b(torch.tensor(50.0)))


def approx(expected, **tolerance):
    """pytest.approx, which by itself cannot take a tensor as the expected value."""
    tolerance = {key: float(value) for key, value in tolerance.items()}
    return pytest.approx(expected.tolist() if torch.is_tensor(expected) else expected, **tolerance)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def simulate(theta=(5, B_50), pixels=200, sigma=0.05, seed=0, mu=(0.1, 0.9), simulator=None):
    mu = torch.linspace(*mu, pixels)
    theta = torch.tensor([theta], dtype=torch.float32)
    q, u = (simulator or CTR()).simulate(theta, mu, sigma, seeded(seed))
    return Slit(mu, q[0], u[0], sigma, line=getattr(simulator, "line", None))


def changed(slit, **columns):
    return Slit(
        **{name: getattr(slit, name) for name in ("mu", "q", "u", "sigma", "line")} | columns
    )


def width(row):
    """Half of the 68 % interval of a summary's row."""
    return (row["interval_68"][1] - row["interval_68"][0]) / 2


def share_tolerance(share, count):
    """Four standard errors of a binomial share."""
    return 4 * math.sqrt(share * (1 - share) / count)


def run_python(*arguments, cwd):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=600)


def observed(
    b,
    seed,
    *,
    pixels=200,
    scale=0.55,
    psf=1.5,
    sigma=0.1,
    v_noise=15.0,
    line="mg-ii-k",
    log_length=0.7,
    profile=None,
    geometry=None,
):
    """A radial slit through a Sun of RealisticCTR, with I and B_LOS.

    With a `geometry` it may have low loops, and has outer lobes. Without, V sees a patchy core.
    """
    position = scale * torch.arange(pixels).double()
    mu = (1 - ((949 - position) / 960) ** 2).sqrt()
    options = {"psf_fwhm": psf, "line": line, "b_los_sigma": v_noise}
    theta = torch.tensor([[5, b, log_length, 1]])
    options |= {"b_los_outer_sigma": v_noise} if geometry else {}
    sun = {"pixel_scale": scale, "field_profile": profile, "geometry": geometry or "any"}
    found = RealisticCTR(geometries=bool(geometry)).simulate(
        theta, mu, sigma, seeded(seed), **sun, **options
    )
    columns = {name: values[0] for name, values in found.items()}
    return Slit(mu, sigma=sigma, position=position, q_stated=True, **columns, **options)
