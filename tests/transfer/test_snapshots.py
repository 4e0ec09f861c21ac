"""Snapshots from files and arrays, random Suns, and what is said of an unfit box."""

from dataclasses import replace

import numpy as np
import pytest
from astropy import units

from ctr_sbi import InputError, Snapshot
from ctr_sbi.transfer import box_checks, random_sun
from ctr_sbi.transfer.box import box_of, trimmed
from ctr_sbi.transfer.layouts.opening import open_snapshots
from ctr_sbi.transfer.populations import populations_of
from ctr_sbi.transfer.snapshot import arrays_of, layers_of, subdivided
from helpers import approx
from snapshots import (
    ATOM,
    LINE,
    box,
    flat_sun,
    small_sun,
    with_arrays,
    write_bifrost,
    write_porta,
    write_rh,
)

SUN = small_sun(4, 8)


def read(path, line=LINE):
    (stored,) = open_snapshots(path)
    found = stored.read(line)
    assert stored.columns == found.temperature.shape[1:]
    return found


def assert_same(found, names=None):
    assert found.height == approx(SUN.height) and found.spacing == approx(SUN.spacing)
    for name in names or arrays_of(SUN):
        np.testing.assert_allclose(getattr(found, name), getattr(SUN, name), 2e-5, 1e-5)


@pytest.mark.parametrize("y_descends", [False, True])
def test_an_atmosphere_of_rh_reads_back(tmp_path, y_descends):
    assert_same(read(write_rh(tmp_path / "a.hdf5", SUN, y_descends=y_descends)))


def test_rhs_own_units_times_levels_and_heights_by_column(tmp_path):
    in_gauss = {f"B_{x}": lambda values, _: (1e4 * values, "G") for x in "xyz"}
    assert_same(read(write_rh(tmp_path / "a.nc", SUN, **in_gauss)))
    several = open_snapshots(write_rh(tmp_path / "b.hdf5", SUN, times=2))
    assert [x.name for x in several] == ["b-0", "b-1"]
    lyman = several[1].read("ly-alpha")
    assert lyman.upper_population / lyman.lower_population == approx(0.75e-7 / 0.7, rel=1e-5)
    lift = 1e3 * np.array([20, -20] * 4)[:, None, None] + np.zeros((8, 4, 1))
    by_column = {"z": lambda z, _: (z[:, None, None] + lift, "m")}
    raised = read(write_rh(tmp_path / "c.hdf5", SUN, **by_column))
    expected = np.interp(SUN.height - 20, SUN.height, np.log(SUN.hydrogen_density[:, 1, 0]))
    assert np.log(raised.hydrogen_density[:, 1, 0]) == approx(expected, rel=1e-5)


def test_bifrosts_files_read_back_from_any_of_them(tmp_path):
    files = write_bifrost(tmp_path, SUN)
    assert_same(read(files[0]))
    assert read(files[-1]).name == "BIFROST_run_385"
    for name, cause in (("by", "lacks by"), ("lgr", "BIFROST_run_lgr_385.fits is missing")):
        (tmp_path / f"BIFROST_run_{name}_385.fits").unlink()
        with pytest.raises(InputError, match=cause):
            read(files[-1])


def test_a_model_of_porta_reads_back_with_its_atom(tmp_path):
    found = read(write_porta(tmp_path / "a.pmd", SUN))
    assert_same(found, ("temperature", "velocity", "field"))
    atom = list(vars(found.atom).values())
    assert atom == approx([4227.9, 24.79, 40.078, 2.18e8, 3, 1, 1], rel=2e-4)
    assert found.lower_population == approx(0.9e-8 * SUN.hydrogen_density, rel=1e-5)
    of_a_node = (
        found.destruction,
        found.damping,
        found.depolarization,
        found.continuum_temperature,
    )
    assert [x[5, 1, 2] for x in of_a_node] == approx([1e-3, 2e-3, 0.1, 5000], rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"temperature": lambda *_: None}, "no array temperature"),
        ({"B_y": lambda *_: None}, "lacks B_y"),
        ({"x": lambda *_: None}, "no x and y"),
        ({"x": lambda x, unit: (x**2, unit)}, "not evenly spaced"),
        ({"z": lambda z, _: (z / 1e3, None)}, "height is 3.* km, which cannot be right"),
        ({"temperature": lambda x, unit: (np.log10(x), unit)}, "cannot be right"),
        ({"B_x": lambda x, unit: (1e4 * x, unit)}, "field reaches"),
        ({"velocity_z": lambda x, _: (x, "K")}, "has the unit 'K'"),
        ({"electron_density": lambda x, unit: (x * np.nan, unit)}, "missing or infinite"),
        ({"electron_density": lambda x, unit: (x[..., 1:], unit)}, "does not fit"),
    ],
)
def test_a_faulty_file_is_refused_with_the_cause(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        read(write_rh(tmp_path / "a.hdf5", SUN, **changes))


def test_a_file_that_is_cut_short_missing_or_foreign_is_refused(tmp_path):
    for path, cause in (
        (write_porta(tmp_path / "a.pmd", SUN), "ends before its last node"),
        (write_rh(tmp_path / "a.hdf5", SUN), "cannot be read"),
    ):
        path.write_bytes(path.read_bytes()[:-999])
        with pytest.raises(InputError, match=f"{path.name}: .*{cause}"):
            open_snapshots(path)
    (tmp_path / "a.txt").write_text("height,temperature")
    for name, cause in (("a.txt", "known layout"), ("none", "No such file")):
        with pytest.raises(InputError, match=cause):
            open_snapshots(tmp_path / name)


def test_arrays_take_quantities_and_either_order_of_height():
    arrays = {name: x[..., ::-1, :, :] for name, x in arrays_of(SUN).items()}
    arrays["field"] = 1e-4 * arrays["field"] * units.T
    assert_same(Snapshot(SUN.height[::-1] / 1e3 * units.Mm, [0.6, 1.2] * units.Mm, **arrays))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"temperature": SUN.temperature.T}, "must be .z, y, x."),
        ({"field": np.moveaxis(SUN.field, 0, -1)}, "must have the shape"),
        ({"microturbulence": np.ones(8)}, "must have the shape"),
        ({"hydrogen_density": 1e6 * SUN.hydrogen_density}, "Check its unit"),
        ({"velocity": 1e3 * SUN.velocity}, "Check its unit"),
        ({"field": SUN.field * units.K}, "array in G"),
        ({"temperature": np.ma.masked_greater(SUN.temperature, 2e4)}, "missing"),
        ({"height": np.roll(SUN.height, 1)}, "one way"),
        ({"electron_density": None}, "needs the electron_density"),
        ({"lower_population": SUN.hydrogen_density}, "either upper_population or destruction"),
        ({"lower_population": 1, "upper_population": 5}, "inverted"),
        ({"lower_population": 1e-5, "destruction": 0.1}, "transparent"),
    ],
)
def test_faulty_arrays_are_refused_with_the_cause(changes, cause):
    with pytest.raises(InputError, match=cause):
        trimmed(replace(SUN, **changes), LINE, ATOM)


def test_the_recipe_for_magnesium_at_two_nodes():
    gas = {"electron_density": 1e11, "hydrogen_density": 1e15}
    temperature = np.array([5000.0] + [14500] * 4)[:, None, None]
    found = populations_of(Snapshot(range(0, 500, 100), 100, temperature, **gas), LINE, ATOM)
    assert found.lower[:2, 0, 0] == approx([4e10, 2e10], rel=1e-3)
    # 33,560 collisions a second; and 1.68e-10 ions of H⁻ for each atom.
    assert found.destruction[0, 0, 0] == approx(33_560 / 2.6e8, rel=2e-3)
    assert found.continuum_opacity[0, 0, 0] == approx(1.45e-17 * 1.684e5, rel=2e-3)


def test_subdividing_keeps_the_nodes_and_the_size_of_the_box():
    finer = subdivided(SUN, 2)
    assert finer.temperature.shape == (83, 8, 16) and finer.spacing == (300, 600)
    assert_same(
        with_arrays(finer, lambda x: x[..., ::2, ::2, ::2], height=SUN.height, spacing=(600, 1200))
    )
    last, first = SUN.temperature[:, :, -1], SUN.temperature[:, :, 0]
    at_the_seam = finer.temperature[::2, ::2, -1]
    assert ((at_the_seam - last) * (at_the_seam - first) <= 1e-3).all()


def test_trimming_leaves_out_the_corona_and_the_opaque_layers():
    sun = flat_sun()
    hot = np.where(sun.height[:, None, None] > 3000, 1e6, sun.temperature)
    opaque = 1e-5 * (sun.height[:, None, None] < 600)
    kept = trimmed(replace(sun, temperature=hot, continuum_opacity=opaque), LINE, ATOM)
    assert kept.height[0] == 560 and 2900 < kept.height[-1] < 3100


def codes(sun, line=LINE):
    found = (*box_checks.snapshot_findings(sun), *box_checks.box_findings(box(sun), line))
    return {x.code for x in found if x.severity == "caution"}


@pytest.mark.parametrize("number", range(3))
def test_a_random_sun_is_sound_and_its_field_has_no_divergence(number):
    sun = random_sun.random_sun(7, number)
    assert not codes(sun)
    assert np.linalg.norm(
        box(sun).at_core(np.moveaxis(sun.field, 0, -1)), axis=-1
    ).mean() == approx(random_sun.MEAN_FIELD, rel=0.25)
    waves = 2j * np.pi * np.fft.fftfreq(32, random_sun.SPACING)
    x, y = np.fft.fft2(sun.field[:2])
    sideways = np.fft.ifft2(waves * x + waves[:, None] * y).real[12:-1]
    upwards = np.gradient(sun.field[2], sun.height, axis=0)[12:-1]
    assert np.abs(sideways + upwards).mean() < 0.1 * np.abs(upwards).mean()
    assert (random_sun.random_sun(7, number).field == sun.field).all()


def test_each_fault_of_a_box_gets_its_caution():
    sun = random_sun.random_sun(0, 0)
    faults = {
        "not-periodic": with_arrays(sun, lambda x: x[..., :19]),
        "mirrored": with_arrays(sun, lambda x: x[..., ::-1, :]),
        "too-coarse": with_arrays(sun, lambda x: x[..., ::3, :, :], height=sun.height[::3]),
        "not-deep-enough": layers_of(sun, slice(15, None)),
        "not-high-enough": layers_of(flat_sun(), slice(28)),
    }
    assert {name: codes(x) for name, x in faults.items()} == {name: {name} for name in faults}
    with pytest.raises(InputError, match=r"Lyman-alpha does not converge .* --subdivide 3 times"):
        codes(sun, "ly-alpha")
    assert box_checks.coarseness(box(subdivided(flat_sun(), 3))) < box_checks.COARSE_FOR_LYMAN
    with pytest.raises(InputError, match="needs the populations of n = 1 and n = 2"):
        box_of(sun, "ly-alpha", ATOM)


def test_a_small_random_sun_has_no_loops_whose_feet_no_sun_has():
    assert all(np.abs(random_sun.random_sun(0, n, columns=8).field).max() < 6e3 for n in range(20))
