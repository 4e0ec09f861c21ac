"""Is a mean U/I the Hanle rotation of an ordered field, or an offset?

Each replicate draws its own direction of the field, so few of them share the mean U that one true
direction gives. Rarity among them is thus no sign of a fault. Being beyond their reach is.
"""

from ctr_sbi.posterior.densities.by_geometry import may_be_ordered
from ctr_sbi.posterior.prediction import Prediction
from ctr_sbi.posterior.rests_on import FEW_GAUSS, level_and_pattern
from ctr_sbi.support.findings import CAUTION, INFO, Finding

# So far may a mean U exceed the largest among the replicates.
_REACH = 1.5
# A mean U of so many times its scatter along the slit is worth a word.
_STANDS_OUT = 2.0


def explained_mean_u(prediction: Prediction, statistic: float, *, failed: bool) -> Finding | None:
    """What to say of a mean U that an ordered field explains. `statistic` is that of the check of
    U's offset, and `failed` its outcome."""
    if not (failed or abs(statistic) > _STANDS_OUT) or not may_be_ordered(prediction.density):
        return None
    means = (prediction.enlarged() if failed else prediction).values[1].mean(1)
    if failed and means[0].abs() > _REACH * means[1:].abs().max():
        return None
    said = f"The mean U/I of {means[0]:+.2f} % was read as the Hanle rotation by an ordered field."
    if _has_net_polarity(prediction):
        return Finding("mean-u", INFO, f"{said} The net polarity in V supports that.")
    of_v = "shows no net polarity" if "b_los" in prediction.channels else "was not used"
    doubt = f"An offset would look the same, and V {of_v}"
    return Finding("mean-u", CAUTION if failed else INFO, f"{said} {doubt}: check U's zero level.")


def _has_net_polarity(prediction: Prediction) -> bool:
    """Beyond an error of the zero level, and beyond what its patches could leave by chance."""
    if "b_los" not in prediction.channels:
        return False
    mean, pattern = level_and_pattern([prediction.slit])
    return abs(mean) > max(FEW_GAUSS, pattern / 2)
