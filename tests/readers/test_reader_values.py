"""Ordinary tables, curves and atmospheres whose values could be misread."""

import io
import tempfile

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table

from ctr_sbi import InputError, read_curve, read_slit
from ctr_sbi.simulators import Curve
from ctr_sbi.transfer.atmosphere import read_atmosphere
from helpers import DATA

COLUMNS = {
    "mu": [0.2, 0.5, 0.7],
    "q": [-0.3, -0.1, 0.05],
    "u": [0.1, -0.2, 0.0],
    "sigma": [0.05] * 3,
}
MU, Q = Curve.falc().mu[::10], Curve.falc().q[::10]


def slit_table(**changes):
    return Table(COLUMNS | changes, units=dict.fromkeys(("q", "u", "sigma"), "%"))


def test_idl_names_have_no_case():
    path = DATA / "ratios_beside_intensity.sav"
    assert float(read_slit(path, sigma=0.05, unit="percent").q.std()) == pytest.approx(
        0.1445, abs=1e-3
    )
    with pytest.raises(InputError, match="--unit stokes"):
        read_slit(path, sigma=0.05)
    assert "divided" in read_slit(path, sigma=0.05, unit="stokes").warnings[0]


def test_a_null_in_a_fits_text_table_is_missing():
    assert read_slit(DATA / "ascii_null.fits").dropped == {"a missing value": 1}


@pytest.mark.parametrize("name", ["slit.fits", "slit.ecsv"])
def test_a_mask_in_its_own_column(tmp_path, name):
    table = slit_table(q=MaskedColumn(COLUMNS["q"], mask=[True, False, False]))
    table.write(tmp_path / name, serialize_method="data_mask")
    assert read_slit(tmp_path / name).q.tolist() == [-0.1, 0.05]


def test_masks_of_whole_rows_and_flags(tmp_path):
    slit_table(mask=[False, True, False]).write(tmp_path / "slit.csv")
    assert read_slit(tmp_path / "slit.csv").q.tolist() == [-0.3, 0.05]
    assert "'flag' was not used" in read_slit(slit_table(flag=[0, 4, 0])).warnings[0]
    with pytest.raises(InputError, match="good majority"):
        read_slit(slit_table(mask=[1, 0, 1]))


@pytest.mark.parametrize(
    "kind", ["ipac", "rdb", "mrt", "fixed_width", "commented_header", "votable"]
)
def test_the_formats_that_astropy_writes(tmp_path, kind):
    table = slit_table(
        q=MaskedColumn(COLUMNS["q"], mask=[kind != "commented_header", False, False])
    )
    table.write(tmp_path / "slit", format=kind if kind == "votable" else f"ascii.{kind}")
    slit = read_slit(tmp_path / "slit")
    assert slit.q.tolist() == pytest.approx(COLUMNS["q"][kind != "commented_header" :])


def test_open_files_and_hdus():
    hdu = fits.table_to_hdu(slit_table())
    with tempfile.NamedTemporaryFile() as file:
        hdu.writeto(file.name, overwrite=True)
        with fits.open(file.name) as units, open(file.name, "rb") as again:  # noqa: PTH123
            for source in (hdu, units, units[1], tempfile._TemporaryFileWrapper(again, "", False)):
                assert read_slit(source).q.tolist() == COLUMNS["q"]
    with pytest.raises(InputError, match="--extension"):
        read_slit(slit_table(), extension=1)


@pytest.mark.parametrize("level", [1, 3e4, 1e-8])
def test_a_curve_of_stokes_values_is_divided(level):
    i = level * (0.55 + 0.45 * MU)
    assert read_curve({"mu": MU, "I": i, "Q": i * Q / 100}).q == pytest.approx(Q)
    assert read_curve({"mu": MU, "I": i, "Q/I": Q}).q == pytest.approx(Q)


def test_a_weak_curve_is_not_read_a_hundred_times_too_strong():
    with pytest.raises(InputError, match="name its unit"):
        read_curve({"mu": MU, "q": 0.06 * Q})
    rows = "\n".join(f"{mu},{0.06 * q}" for mu, q in zip(MU, Q, strict=True))
    assert read_curve(io.StringIO(f"# Q/I in percent\nmu,q\n{rows}")).q == pytest.approx(0.06 * Q)
    with pytest.raises(InputError, match="fill values"):
        read_curve({"mu": MU, "q [%]": np.where(MU > 0.9, -999, Q)})


@pytest.mark.parametrize(
    ("levels", "separator", "remark", "helium"),
    [(6, ", ", " ! cgs", 0), (4, " ", "", 0), (9, " ", " * n", 3), (6, " ", "", 6)],
)
def test_multi_files_as_they_are_written(tmp_path, levels, separator, remark, helium):
    ground = np.geomspace(1e5, 1e15, 12)
    rows = [[2000 - 100 * n, 8000, 1e10, 0, 2] for n in range(12)]
    for density in ground:
        populations = [density, 1e-7 * density, *[1.0] * (levels - 2)]
        rows += [populations[:6], populations[6:]]
    lines = [
        separator.join(f"{x:.6E}".replace("E", "D") for x in row) + remark for row in rows if row
    ]
    lines += ["HELIUM POPULATIONS", *(f"{0.1 * x:g} " * helium for x in ground)] * bool(helium)
    (tmp_path / "a").write_text(
        "\n".join(["! a toy", "toy", "Height scale", "4.44", "12 ! depths", *lines])
    )
    atmosphere = read_atmosphere(tmp_path / "a")
    assert atmosphere.ground_population == pytest.approx(ground, rel=1e-6)
    assert atmosphere.excited_population == pytest.approx(1e-7 * ground, rel=1e-6)
