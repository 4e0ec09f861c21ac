"""The fields of the parts of one observation, and whether they clearly differ."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctr_sbi.estimators.neural.networks.region_head import CLEAR_RATIO
from ctr_sbi.observing.slit import Slit
from ctr_sbi.posterior.densities.density import Density
from ctr_sbi.support.findings import INFO, Finding

# Above this probability a difference is said to be there.
CERTAIN = 0.9
_QUARTERS = ("first", "second", "third", "last")
_FEWEST_PIXELS = 16


class RegionFields(NamedTuple):
    """P sets of slits with M masks each, as P M regions. Each set's first is its whole.

    Attributes:
        densities: Of each region's b.
        compare: From pairs of regions (2, K) to the logits of `RegionHead.compare`.
    """

    densities: Sequence[Density]
    compare: Callable[[Tensor], Tensor]

    def chances(self, pairs: Sequence[Sequence[int]]) -> np.ndarray:
        """(3, K): that the first is the stronger, that it is clearly so, and that the second is."""
        return self.compare(torch.tensor(pairs).T).cpu().double().sigmoid().numpy()

    def clearest(self, regions: Sequence[Sequence[int]]) -> tuple[int, int] | None:
        """The stronger and the weaker of the pair that differs most surely, if that is certain."""
        pairs = [pair for some in regions for pair in itertools.combinations(some, 2)]
        if not pairs or (clear := self.chances(pairs)[1:]).max() < CERTAIN:
            return None
        side, number = np.unravel_index(clear.argmax(), clear.shape)
        return pairs[number][side], pairs[number][1 - side]


def differences(
    region_fields: Callable[..., RegionFields], slits: Sequence[Slit], numbers: Sequence[int]
) -> list[str]:
    """Whether quarters of a slit, its bright and dark pixels, or whole slits clearly differ.

    `numbers` are those of the given slits that these come from.
    """
    masks = [_usual_masks(slit) for slit in slits]
    found, size = region_fields(slits, masks, np.eye(len(slits))), 1 + len(masks[0])
    rivals: list[Sequence[int]] = [range(0, size * len(slits), size)]
    for start, own in zip(rivals[0], masks, strict=True):
        rivals += [[start + 1 + n for n in some if own[n].any()] for some in (range(4), (4, 5))]
    if (pair := found.clearest(rivals)) is None:
        return []

    def named(region: int) -> str:
        slit, mask = divmod(region, size)
        whole = f"slit {numbers[slit] + 1}" if len(set(numbers)) > 1 else "the slit"
        if len(numbers) > len(set(numbers)):
            whole = f"the part of {whole} from row {slits[slit].rows.min()}"
        parts = [f"the {x} quarter of " for x in _QUARTERS] + [
            "the bright pixels of ",
            "the dark pixels of ",
        ]
        return whole if mask == 0 else parts[mask - 1] + whole

    return [difference(*map(named, pair))]


def difference(stronger: str, weaker: str) -> Finding:
    text = (
        f"The field is not the same everywhere: in {stronger} it is more than {CLEAR_RATIO:g} "
        f"times that in {weaker}. One mean hides this, so quote regions (--region) or the map "
        "beside it."
    )
    return Finding("field-varies", INFO, text)


def _usual_masks(slit: Slit) -> np.ndarray:
    masks = np.zeros((6, len(slit)), bool)
    if len(slit) >= _FEWEST_PIXELS and slit.position is not None:
        masks[:4] = (
            slit.position.numpy().argsort().argsort() * 4 // len(slit) == np.arange(4)[:, None]
        )
        if slit.intensity is not None:
            masks[4] = slit.intensity.numpy() > np.quantile(slit.intensity.numpy(), 0.7)
            masks[5] = ~masks[4]
    return masks
