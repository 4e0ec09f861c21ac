"""Channels on a slit, in its files, and bringing a slit into a network's range."""

import numpy as np
import pytest
import torch
from astropy import units

import ctr_sbi
from ctr_sbi import InputError, Slit
from ctr_sbi.observing.domain import Domain
from ctr_sbi.observing.slit import columns_of, join, like
from ctr_sbi.preprocess.binning import into_range
from helpers import approx

DOMAIN = Domain((32, 512), (0.02, 0.2), (0, 1), (0, 8), (0.3, 2), (0, 4), (2, 100))


def full(pixels=40, scale=0.5, **more):
    q, u, field = np.random.default_rng(0).normal(0, 0.2, (3, pixels))
    columns = {"intensity": 3e9 + 1e9 * q, "b_los": 100 * field, "b_los_sigma": 9.0, "sigma": 0.1}
    facts = {"psf_fwhm": 1.0, "line": "mg-ii-k", "channels": {"x": u * 1e-12}}
    return Slit(
        np.linspace(0.3, 0.4, pixels),
        q,
        u,
        position=scale * np.arange(pixels),
        **columns | facts | more,
    )


def test_channels_survive_slicing_and_joining():
    slit = full(b_los=np.arange(40) * units.T / 1e4)
    assert slit[[3, 5]].b_los.tolist() == approx([3, 5]) and len(slit[:7].channels["x"]) == 7
    assert join([slit[:2], slit[9:]]).b_los[2] == approx(9)


@pytest.mark.parametrize(
    ("more", "phrase"),
    [
        ({"b_los_sigma": None}, "go together"),
        ({"b_los_sigma": 0}, "not positive"),
        ({"intensity": np.zeros(40)}, "not positive"),
        ({"channels": {"q": np.zeros(40)}}, "cannot be called"),
        ({"channels": {"wing": np.zeros(3)}}, "differ in length"),
    ],
)
def test_bad_channels_are_refused(more, phrase):
    with pytest.raises(InputError, match=phrase):
        full(**more)


@pytest.mark.parametrize("name", ["s.csv", "s.fits", "s.ecsv"])
def test_a_slit_file_of_any_format_holds_the_whole_slit(tmp_path, name):
    slit = full(
        notes=["0.05 Å; " * 20 + "end"],
        warnings=["it's 'odd'"],
        dropped={"a hairline": 3},
        q_stated=True,
    )
    path = ctr_sbi.write_slit(slit, tmp_path / name)
    assert path.read_bytes().startswith(
        {".csv": b"# line", ".fits": b"SIMPLE", ".ecsv": b"# %ECSV"}[path.suffix]
    )
    back = ctr_sbi.read_slit(path)
    torch.testing.assert_close(columns_of(back), columns_of(slit), rtol=1e-7, atol=0)
    for fact in ("line", "psf_fwhm", "notes", "warnings", "dropped", "q_stated"):
        assert getattr(back, fact) == getattr(slit, fact), fact
    with pytest.raises(InputError, match="exists"):
        ctr_sbi.write_slit(slit, path)


def table(**more):
    base = {
        "mu": [0.5] * 12,
        "Q/I [%]": [0.1, -0.2] * 6,
        "U/I [%]": [0.1] * 12,
        "sigma [%]": [0.05] * 12,
    }
    return ctr_sbi.read_slit(base | more)


def test_b_los_in_other_units_with_gaps_or_without_its_error():
    slit = table(**{"B_LOS [mT]": [-999, *range(11)], "err_BLOS": [1] * 12})
    assert slit.b_los.tolist() == approx(10 * np.arange(11.0)) and slit.b_los_sigma[0] == 10
    assert slit.dropped == {"a missing value": 1}
    assert "go together" in table(b_los=[1] * 12).warnings[0]
    sparse = table(b_los=[1, np.nan] * 6, b_los_sigma=[1] * 12)
    assert len(sparse) == 12 and sparse.b_los is None and "50%" in sparse.warnings[0]
    with pytest.raises(InputError, match="not a field's"):
        table(**{"b_los [km]": [1] * 12, "b_los_sigma": [1] * 12})


def test_tables_honour_quality_flags_the_stated_frame_and_their_lines_signal(tmp_path):
    assert table(DQ=[0] * 11 + [4]).dropped == {"a missing value": 1}
    rows = "".join(f"{x},800,-0.3,0.1,0.05\n" for x in (-0.01, 0.01))
    text = "# POLCCONV = (+HPLT,-HPLN,+HPRZ)\n# RSUN_OBS = 960\nx,y,q [%],u [%],sigma [%]\n"
    (tmp_path / "t.csv").write_text(text + rows)
    assert ctr_sbi.read_slit(tmp_path / "t.csv").q.tolist() == approx([0.3] * 2, abs=1e-4)
    told = ctr_sbi.read_slit(tmp_path / "t.csv", q_reference="limb")
    assert told.q[0] == -0.3 and "overrides" in told.warnings[0]
    strong = {"mu": [0.1] * 9, "q": [4.0] * 9, "u": [0.1] * 9, "sigma": [0.05] * 9}
    assert ctr_sbi.read_slit(strong, line="ca-i-4227").q[0] == 4


def test_fine_pixels_are_binned_by_their_intensity():
    bright = np.tile([3.0, 1.0], 40)
    slit = full(80, 0.15, intensity=bright, b_los=np.tile([8.0, 0], 40))
    fitted = into_range(
        [like(slit, columns_of(slit) | {"q": np.tile([1.0, 0], 40)})], DOMAIN, 16, ()
    )
    (binned,) = fitted.slits
    assert binned.q.tolist() == approx([0.75] * 40) and binned.b_los.tolist() == approx([6] * 40)
    assert binned.sigma[0] == approx(0.1 * (0.75**2 + 0.25**2) ** 0.5)
    assert (
        binned.position[:2].tolist() == approx([0.075, 0.375])
        and "binned by 2" in fitted.notes[0][0]
    )


def test_a_long_slit_is_cut_and_too_little_noise_is_made_up():
    slit = full(1200, sigma=0.012)
    fitted = into_range([slit], DOMAIN, 16, ())
    assert list(map(len, fitted.slits)) == [400] * 3 and not any(map(DOMAIN.excesses, fitted.slits))
    added = torch.cat([part.q for part in fitted.slits]) - slit.q
    assert added.std() == approx(0.016, rel=4 / 2400**0.5)
    assert into_range([full(b_los_sigma=150.0)], DOMAIN, 16, ()).slits[0].b_los is None


@pytest.mark.parametrize("heading", ["channel_wing", "CHANNEL_WING", "Channel Wing"])
def test_a_channels_heading_in_any_style_and_an_intensity_that_cannot_be_read(tmp_path, heading):
    rows = [f"mu,Q/I [%],U/I [%],sigma [%],intensity,{heading}", "0.3,0.1,0.2,0.05,bright,7"]
    (tmp_path / "s.csv").write_text("\n".join([*rows, "0.4,0.2,0.1,0.05,3,8"]))
    slit = ctr_sbi.read_slit(tmp_path / "s.csv")
    assert slit.channels["wing"].tolist() == [7, 8]
    assert slit.intensity is None and "intensity was not used" in slit.warnings[0]
