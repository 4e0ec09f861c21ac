import os
from pathlib import Path

import numpy as np
import pytest

import ctr_sbi
from ctr_sbi import InputError
from ctr_sbi.simulators import CTR, Curve
from ctr_sbi.transfer import solver
from ctr_sbi.transfer.atmosphere import read_atmosphere
from ctr_sbi.transfer.solver import line_centre_polarization
from helpers import B_50, DATA, simulate, width

MU = np.array([0.1, 0.4, 0.8])
# The atmosphere is not ours to distribute.
FALC = os.environ.get("CTR_SBI_FALC")


def write_atmosphere(path, scale="HEIGHT", slope=0.0, velocity=0.0, populations=True):
    """An isothermal, exponential atmosphere with a source function 1 + slope * tau."""
    height = np.linspace(2500, 0, 51)
    ground = 1e4 * np.exp((2500 - height) / 100)
    tau = 5.9e-14 * ground * 1e7
    column_mass = np.log10(1.4271 * 1.6735e-24 * ground * 1e7)
    depth = column_mass if scale == "MASS" else height
    rows = [f"{x:.8f} 10000 1e10 {velocity} 0" for x in depth]
    excited = 1e-10 * ground * (1 + slope * np.minimum(tau, 1e3))
    rows += [f"{a:.8e} {b:.8e} 0 0 0 0" for a, b in zip(ground, excited, strict=True)] * populations
    path.write_text("\n".join(["* a comment", "toy", f"{scale} SCALE", "4.44", "51", *rows]))
    return path


def test_the_shipped_curve_matches_the_reference():
    mu, q = np.loadtxt(DATA / "falc_curve_reference.csv", delimiter=",", skiprows=3).T
    curve = Curve.falc()
    assert np.abs(np.interp(mu, curve.mu, curve.q) - q)[mu >= 0.05].max() < 0.01


def test_limb_darkening_polarizes_along_the_limb_and_a_flat_source_across_it(tmp_path):
    def curve(slope):
        return line_centre_polarization(
            read_atmosphere(write_atmosphere(tmp_path / "a", slope=slope)), MU
        )

    assert (curve(3.0) > 0).all() and (curve(0.0) < 0).all()


@pytest.mark.skipif(not FALC, reason="set CTR_SBI_FALC to HanleRT-TIC's FALC93_70.atmos")
def test_the_solver_matches_hanlert_and_the_shipped_curve_in_fal_c(monkeypatch):
    mu, q = np.loadtxt(DATA / "ly-alpha-fixed-populations.csv", delimiter=",", skiprows=3).T
    atmosphere, shipped = read_atmosphere(Path(FALC)), Curve.falc()
    assert line_centre_polarization(atmosphere, shipped.mu) == pytest.approx(shipped.q, abs=1e-6)
    # With HanleRT's own 8 angles a hemisphere.
    monkeypatch.setattr(solver, "ANGLES", 8)
    found = line_centre_polarization(atmosphere, mu, ratio_closure=False)
    assert np.abs(found - q).max() < 0.0015


def test_a_milne_atmosphere_has_chandrasekhars_limb_polarization():
    """A line that scatters at one frequency with W2 = 1 is Rayleigh scattering: 11.7 %."""
    depth = np.concatenate([[0], np.geomspace(1e-5, 30, 400)])
    # Hopf's function, which is that of scalar transfer: it costs some hundredths of a percent.
    source = depth + 0.7104 - 0.1331 * np.exp(-3.4488 * depth)
    thickness, weight = np.diff(depth)[:, None], np.ones((len(depth), 1))
    mu = np.array([1e-9, 0.1, 0.5])
    rayleigh = solver.emergent_polarization(source, thickness, weight, mu, polarizability=1)
    assert rayleigh == pytest.approx([11.713, 7.448, 2.252], abs=0.06)


@pytest.mark.parametrize(
    ("ratio_closure", "expected"),
    [(True, [3.0465, 1.8728, 0.6025]), (False, [4.3143, 2.5928, 0.8041])],
)
def test_a_toy_atmosphere_keeps_the_values_of_the_solver_that_matched_hanlert(
    tmp_path, ratio_closure, expected
):
    atmosphere = read_atmosphere(write_atmosphere(tmp_path / "a", slope=1.0))
    found = line_centre_polarization(atmosphere, MU, ratio_closure=ratio_closure)
    assert found == pytest.approx(expected, abs=2e-4)


def test_mass_and_height_scales_agree(tmp_path):
    height, mass = (
        line_centre_polarization(read_atmosphere(write_atmosphere(tmp_path / s, s, 1.0)), MU)
        for s in ("HEIGHT", "MASS")
    )
    assert mass == pytest.approx(height, rel=1e-4)


def test_the_command_writes_a_curve_that_reads_back(cli, tmp_path):
    atmosphere = write_atmosphere(tmp_path / "toy.atmos", slope=1.0)
    assert cli("curve", atmosphere, "--out", "curve.csv").status == 0
    curve = ctr_sbi.read_curve(tmp_path / "curve.csv")
    direct = line_centre_polarization(read_atmosphere(atmosphere), MU)
    assert np.interp(MU, curve.mu, curve.q) == pytest.approx(direct, rel=1e-3)
    assert "SHA-256" in (tmp_path / "curve.csv").read_text()
    assert cli("curve", atmosphere, "--out", atmosphere, "--overwrite").status == 2


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"populations": False}, "populations"),
        ({"velocity": 2}, "static"),
        ({"scale": "TAU"}, "scale"),
    ],
)
def test_unusable_atmospheres_are_refused(tmp_path, fault, message):
    with pytest.raises(InputError, match=message):
        read_atmosphere(write_atmosphere(tmp_path / "a", **fault))


@pytest.mark.usefixtures("rough_tables")
def test_a_curve_of_ones_own_changes_the_simulator_and_the_likelihood(exact):
    falc = Curve.falc()
    curve = ctr_sbi.read_curve({"mu": falc.mu, "Q/I": 0.7 * falc.q / 100})
    slit = simulate(pixels=1000, simulator=CTR(curve=curve))
    right = ctr_sbi.ExactLikelihood(curve=curve).infer(slit).summary()["b"]
    wrong = exact.infer(slit.with_line("ly-alpha")).summary()["b"]
    assert abs(right["median"] - B_50) < 4 * width(right) < wrong["median"] - B_50


@pytest.mark.parametrize("mu", [np.linspace(0.4, 0.9, 6), np.linspace(0, 2, 6), np.zeros(6)])
def test_a_curve_must_span_the_disk(mu):
    with pytest.raises(InputError, match="mu"):
        ctr_sbi.read_curve({"mu": mu, "q": np.full(6, -0.3)})
