"""A computed curve as a CSV table, headed by a record of how it was made."""

import hashlib
from pathlib import Path

import numpy as np

from ctr_sbi.support.version import __version__
from ctr_sbi.transfer import solver
from ctr_sbi.transfer.atmosphere import read_atmosphere


def curve_table(path: Path) -> str:
    atmosphere = read_atmosphere(path)
    # Dense at the limb, where the curve is steep; mu = 1 says nothing of the anisotropy.
    mu = np.round(0.999 * np.linspace(0, 1, 201) ** 2, 6)
    q = solver.line_centre_polarization(atmosphere, mu)
    header = [
        "# Lyman-alpha line-centre Q/I without a field; positive Q is parallel to the limb.",
        f"# Made by ctr-sbi {__version__}: ctr-sbi curve {path.name}",
        f"# Atmosphere {atmosphere.name}, SHA-256 {hashlib.sha256(path.read_bytes()).hexdigest()}",
        "# Two-level atom, complete redistribution, W2 = 1/3, the file's own hydrogen populations.",
        f"# {solver.REFINEMENT} steps a layer, {solver.ANGLES} angles, "
        f"{solver.FREQUENCIES} frequencies.",
        "mu,Q/I [%]",
    ]
    return "\n".join([*header, *(f"{m:.6f},{v:.7f}" for m, v in zip(mu, q, strict=True)), ""])
