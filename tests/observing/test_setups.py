import math

import pytest

from ctr_sbi.injection.setups import draw_setups
from ctr_sbi.observing.domain import Domain
from helpers import seeded

SLITS = 20_000


def drawn_mu(within):
    return draw_setups(Domain((1, 2000), (0.02, 0.2), within), SLITS, 16, seeded()).mu


@pytest.mark.parametrize("within", [(0, 1), (0.3, 0.7), (0.5, 0.5), (1, 1)])
def test_setups_fill_the_range_of_mu_and_stay_in_it(within):
    mu = drawn_mu(within)
    assert mu.min() >= within[0] and mu.max() <= within[1]
    assert [float(mu.min()), float(mu.max())] == pytest.approx(within, abs=1e-3)


def test_whole_slits_lie_at_the_disk_centre():
    # Of the slits, 0.4 are narrow, half of those even in angle, and 0.15 / 1.3 end at the centre.
    # Their widths are log-uniform from 0.02 to 0.6 of a right angle.
    short_enough = math.log(math.acos(0.995) / (math.pi / 2) / 0.02) / math.log(0.6 / 0.02)
    least = SLITS * 0.4 * 0.5 * 0.15 / 1.3 * short_enough
    assert (drawn_mu((0, 1)).amin(1) > 0.995).sum() > least - 4 * math.sqrt(least)
