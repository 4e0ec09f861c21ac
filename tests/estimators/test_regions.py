"""The field of regions, short slits and averages."""

import math

import numpy as np
import pytest
import torch

import ctr_sbi
from benchmarks import regions as judged
from ctr_sbi import InputError
from ctr_sbi.observing.slit import columns_of, like
from helpers import DATA, approx, observed, share_tolerance

LEFT = np.arange(200) < 100
HALVES = {"left": LEFT, "right": ~LEFT}


def stepped(seed=0, ratio=12.0, **options):
    return observed(0.3, seed, profile=torch.tensor(np.where(LEFT, ratio, 1.0)), **options)


def test_regions_hold_the_judges_field_and_tell_a_strong_network():
    bench, count = judged.Parts(ctr_sbi.load("real-slit"), 1, 0), 24
    bench.lit_or_not = bench.sun
    scores, chances, _ = zip(
        *(bench.scored(*bench.with_network(8)) for _ in range(count)), strict=True
    )
    assert np.mean(scores, 0)[:2].min() > 0.9 - share_tolerance(0.9, 2 * count)
    assert np.mean(np.array(chances) > 0.95) > 0.85 - share_tolerance(0.85, count)


def test_a_comparison_is_symmetric_and_the_whole_says_that_its_parts_differ():
    found = ctr_sbi.infer_regions(stepped(), HALVES)
    rows, chance = found.summary(), found.probability_stronger("left", "right")
    assert chance > 0.95 and found.probability_stronger("right", "left") == approx(
        1 - chance, abs=1e-6
    )
    assert rows["left"]["median"] > 3 * rows["right"]["median"]
    assert float(found.sample("left", 20_000).median()) == approx(rows["left"]["median"], rel=0.03)
    assert any(x.code == "field-varies" for x in found.findings) and found.verdict == "usable"
    assert not any(x.code == "field-varies" for x in ctr_sbi.infer(stepped(ratio=1.0)).findings)


def test_masks_follow_their_pixels_through_reversal_binning_and_cutting():
    slit = stepped()
    expected = ctr_sbi.infer_regions(slit, HALVES).summary()["left"]["median"]
    backwards = ctr_sbi.infer_regions(slit[::-1], {name: x[::-1] for name, x in HALVES.items()})
    assert backwards.summary()["left"]["median"] == approx(expected, rel=1e-3)
    left = np.arange(1500) < 600
    long = observed(
        0.3, 0, pixels=1500, scale=0.2, psf=0.6, profile=torch.tensor(np.where(left, 12.0, 1))
    )
    found = ctr_sbi.infer_regions(long, {"left": left, "right": ~left})
    assert (
        found.pixels == approx({"left": 600, "right": 900}, abs=6)
        and len(found.posterior.analysed) == 2
    )
    assert found.probability_stronger("left", "right") > 0.95


@pytest.mark.slow
def test_a_region_on_one_of_many_slits_is_not_lost_to_the_selection():
    # A weak field, since the mean B_LOS of separate Suns would jump as a raster's does not.
    slits = [observed(0.1, seed, pixels=40) for seed in range(20)]
    for number in (3, 4, 5):
        mask = np.zeros((20, 40), bool)
        mask[number] = True
        assert ctr_sbi.infer_regions(slits, {"one": mask, "rest": ~mask}).pixels["one"] == 40


@pytest.mark.parametrize(
    ("masks", "phrase"),
    [
        ({"a": LEFT, "b": np.arange(200) < 103}, "overlap in 100 pixels"),
        ({"a": LEFT & False}, "is empty"),
        ({"a": LEFT[1:]}, "one value for each pixel"),
        ({"a": np.arange(200)}, "not indices"),
        ({}, "by name"),
    ],
)
def test_bad_masks_are_refused(masks, phrase):
    with pytest.raises(InputError, match=phrase):
        ctr_sbi.infer_regions(stepped(), masks)


def test_a_network_without_regions_says_so():
    with pytest.raises(InputError, match="one field for all pixels"):
        ctr_sbi.infer_regions(
            stepped(), HALVES, checkpoint=DATA / "format-1" / "real-slit-with-v.safetensors"
        )


def test_a_few_averages_without_positions_use_their_v():
    def averages(b_los):
        q, u = [0.3, 0.5, 0.1, -0.2], [0.2, -0.1, -0.3, 0.2]
        return ctr_sbi.infer(
            ctr_sbi.Slit([0.4] * 4, q, u, 0.02, line="ca-i-4227", b_los=b_los, b_los_sigma=2)
        )

    strong, none = averages([40, -25, 60, 10]), averages([1, -2, 0, 2])
    assert "averages over regions" in strong.choice and len(strong.analysed) == 4
    assert strong.field_evidence > math.log(20) > none.field_evidence and strong.verdict == "usable"


@pytest.mark.parametrize(
    "setting",
    [
        {"pixels": 1},
        {"pixels": 3},
        {"pixels": 20, "psf": 4.4},
        {"pixels": 40, "scale": 10, "psf": 12},
    ],
)
def test_short_slits_and_coarse_instruments_lie_within_the_range(setting):
    posterior = ctr_sbi.infer(observed(0.6, 0, **setting))
    assert posterior.checkpoint["name"] == "real-slit" and "b_los" in posterior.channels
    assert posterior.verdict == "usable" and posterior.analysed[0].psf_fwhm == setting.get(
        "psf", 1.5
    )


def test_a_very_noisy_pixel_counts_for_nothing_even_in_a_bin():
    slit = observed(0.0, 0, pixels=400, scale=0.15, psf=0.6)
    noise = torch.where(torch.arange(400) % 2 == 0, 15.0, 1e5).double()
    uneven = like(slit, columns_of(slit) | {"b_los": slit.b_los * noise / 15, "b_los_sigma": noise})
    (binned,) = ctr_sbi.infer(uneven).analysed
    assert (
        binned.b_los.tolist() == approx(slit.b_los[::2], abs=0.2)
        and binned.b_los_sigma.max() < 15.1
    )
