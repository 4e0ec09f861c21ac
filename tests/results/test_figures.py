"""What the figures show, read from their artists."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch

import ctr_sbi
from ctr_sbi.estimators import cell_alone
from ctr_sbi.observing.slit import without
from ctr_sbi.results.plots.contours import PlaneMap
from ctr_sbi.results.plots.plans import plan_figure
from ctr_sbi.results.result_page import _check
from ctr_sbi.results.view import mean_level, view_of
from helpers import approx, observed
from rasters import placed

pytestmark = pytest.mark.usefixtures("no_layout")


def lines_of(axis):
    return {line.get_label(): line for line in axis.lines}


def panel(figure, label):
    return next(axis for axis in figure.axes if label in lines_of(axis))


def letters(figure):
    return sorted(x.get_text() for a in figure.axes for x in a.texts if x.get_text()[:1] == "(")


@pytest.fixture(scope="module")
def raster():
    return [placed(n) for n in (2, 0, 3, 1)]


def test_a_limit_is_drawn_as_one_beside_the_prior_and_each_signal(tmp_path):
    posterior = ctr_sbi.infer(observed(0.0, 0))
    limit = posterior.summary()["field_gauss"]["interval_95"][1]
    saved = ctr_sbi.read_result(ctr_sbi.save(posterior, tmp_path, picture=False))
    for figure in map(ctr_sbi.plot, (posterior, saved)):
        axis = panel(figure, "prior")
        curves = lines_of(axis)
        assert curves["prior"].get_ydata() == approx(np.ones(100), abs=1e-3)
        for label, signals in (("V alone", "zeeman"), ("Hanle effect alone", "hanle")):
            b, density = curves[label].get_data()
            median = posterior.with_signals(signals).summary()["b"]["median"]
            assert density[b < median].sum() / 100 == approx(0.5, abs=0.03)
        assert axis.lines[-1].get_xdata()[0] == approx(limit / (limit + 22.17), abs=1e-4)
        assert any("below" in x.get_text() for x in axis.texts)
        assert letters(figure) == [f"({x})" for x in "abcdefghi"]


def test_the_prior_that_is_drawn_is_the_users():
    narrow = ctr_sbi.load("real-slit", prior={"b": (0.5, 1)}).infer(observed(0.7, 0, pixels=40))
    assert view_of(narrow).field.curves["prior"] == approx([0] * 50 + [2] * 50, abs=0.01)


def test_the_contours_have_no_step_at_the_rim_of_a():
    density = ctr_sbi.infer(observed(0.8, 1, pixels=40)).density
    along = (x.sum(1) / x.sum() for x in (density.plane()[0], PlaneMap(density).density))
    raw, drawn = (np.abs(np.diff(x[-20:], 2)).max() for x in along)
    assert drawn < raw / 4


def test_a_raster_is_an_image_in_the_order_of_its_places_and_its_check_quotes_it(raster):
    view = view_of(posterior := ctr_sbi.infer(raster))
    figure = ctr_sbi.plot(posterior)
    image = figure.axes[0].collections[0].get_array()
    rows = np.array([raster[n].q for n in (2, 0, 3, 1)])
    assert np.allclose(image, rows, atol=1e-5) or np.allclose(image, rows[::-1], atol=1e-5)
    mean, low, high = mean_level(view.slits, "q")
    assert mean == approx(rows.mean(), abs=1e-5) and low < mean < high
    row = _check("q_offset", 0.5, None, view)
    assert f"{mean:.2f} %" in row["label"] and row["outcome"] == "as the model expects"
    far = [replace(x, columns=x.columns | {"q": x.columns["q"] + 3}) for x in view.slits]
    assert "unusual" in _check("q_offset", 0.5, None, replace(view, slits=far))["outcome"]


def test_regions_without_positions_have_error_bars_and_a_model_with_a_width():
    slit = ctr_sbi.Slit([0.1, 0.1, 0.2], [1.2, 1, 0.7], [0, 0.1, 0], 0.05, line="ca-i-4227")
    axis = ctr_sbi.plot(ctr_sbi.load("real-slit").infer(slit)).axes[0]
    bars = [x for each in axis.containers if hasattr(each, "has_yerr") for x in each[2]]
    assert [np.ptp(s[:, 1]) for x in bars for s in x.get_segments()] == approx([0.1] * 3, rel=1e-3)
    assert len(axis.patches) == 6 and all(x.get_width() * x.get_height() for x in axis.patches)


def test_a_map_lies_on_the_sun_with_the_outline_of_its_region(raster):
    slits = [raster[n] for n in (1, 3, 0, 2)]
    found, south = ctr_sbi.map_field(slits, 16), np.arange(48) < 20
    found.outline(ctr_sbi.infer_regions(slits, {"south": south}))
    axis = ctr_sbi.plot(found).axes[1]
    corners = axis.collections[0].get_coordinates().reshape(-1, 2)
    assert [*corners.min(0), *corners.max(0)] == approx([-1, 749.5, 7, 797.5], abs=1e-3)
    assert axis.collections[1].get_paths()[0].vertices[:, 1] == approx(769.5, abs=1e-3)
    assert "solar x" in axis.get_xlabel()


def test_a_map_of_nothing_but_limits_says_so():
    slit = observed(0.8, 0, pixels=96)
    blind, seen = (ctr_sbi.map_field(x, 26) for x in (without(slit, "b_los"), slit))
    for found, expected in ((blind, True), (seen, False)):
        assert ("map-only-limits" in [x.code for x in found.findings]) == expected
        assert (ctr_sbi.plot(found).get_suptitle() == "Only limits") == expected


def test_a_cells_own_pixels_give_back_some_of_the_contrast(monkeypatch):
    profile = torch.tensor([0.4] * 3 + [2.8]).repeat_interleave(24)
    slits = [observed(0.8, n, pixels=96, scale=1.0, psf=2, profile=profile) for n in range(8)]

    def contrast():
        logs = np.log(ctr_sbi.map_field(slits, 24).table()["median"]).reshape(8, 4)
        return logs[:, 3].mean() - logs[:, :3].mean()

    hedged = contrast()
    monkeypatch.setattr(cell_alone, "_FEWEST_PIXELS", 99)
    assert contrast() + 0.03 < hedged < np.log(7) + 0.3


def test_a_plan_gives_gauss_and_detections_and_draws_no_v_beyond_the_noisiest():
    design = {"line": "mg-ii-k", "pixels": 200, "a": 5, "field": 150, "geometry": "patchy"}
    outcomes = ctr_sbi.plan("real-slit", b_los_sigma=[0, 5, 40], observations=8, **design)
    blind, precise, _ = outcomes
    assert blind["detection_chance"] < 0.3 and precise["detection_chance"] > 0.7
    low, high = precise["interval_90_gauss"]
    assert blind["interval_90_gauss"][0] < 30 < low < 150 < high
    axis = plan_figure(outcomes).axes[-1]
    x, y = axis.lines[0].get_data()
    assert x[-1] > 40 and y[-1] == blind["detection_chance"]
    assert re.fullmatch(r"not\smeasured", axis.get_xticklabels()[0].get_text())
