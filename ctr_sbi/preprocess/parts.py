"""A slit as a network gets it, with the way back to the pixels that were read."""

from dataclasses import dataclass, replace

import numpy as np

from ctr_sbi.observing.slit import LOBES, NOISES, Slit, columns_of, like

# Pixels whose B_LOS is this many times noisier than the quietest of their bin count by their noise.
_FAR_NOISIER = 3.0


@dataclass(frozen=True)
class Part:
    """Some of the pixels of one given slit, perhaps binned.

    Attributes:
        slit: Those pixels.
        source: The number of the given slit.
        owner: For each pixel of that, the pixel of `slit` that holds it, or -1.
    """

    slit: Slit
    source: int
    owner: np.ndarray

    @property
    def read(self) -> int:
        """How many of the given pixels it holds."""
        return int((self.owner >= 0).sum())

    def keep(self, kept: np.ndarray) -> "Part":
        if kept.all():
            return self
        return self._with(self.slit[kept], np.where(kept, np.cumsum(kept) - 1, -1))

    def places(self, scale: float) -> np.ndarray:
        """Of each pixel, in steps of `scale` from the first."""
        assert self.slit.position is not None
        position = self.slit.position.numpy()
        return np.rint((position - position.min()) / scale).astype(int)

    def binned(self, scale: float, size: int) -> "Part":
        """Weighted by intensity. Bins that are less than half full are left out."""
        slit, number = self.slit, self.places(scale) // size
        columns = {name: values.numpy() for name, values in columns_of(slit).items()}
        counts, light = np.bincount(number), columns.get("intensity", np.ones(len(slit)))
        kept, binned = 2 * counts >= min(size, counts.max()), {}
        for name, values in columns.items():
            weight = light if name in (*NOISES, *LOBES, "q", "u") else np.ones(len(slit))
            if name.startswith("b_los") and slit.b_los_sigma is not None:
                quietest = np.full(len(counts), np.inf)
                np.minimum.at(quietest, number, noise := slit.b_los_sigma.numpy())
                weight = weight * np.minimum(_FAR_NOISIER * quietest[number] / noise, 1) ** 2
            terms = weight / np.bincount(number, weight)[number] * values
            binned[name] = (
                np.bincount(number, terms**2) ** 0.5
                if name in NOISES
                else np.bincount(number, terms)
            )
        middles = size * np.arange(len(counts)) + (size - 1) / 2
        binned["position"] = columns["position"].min() + scale * middles
        rows = np.full(len(counts), slit.rows.max())
        np.minimum.at(rows, number, slit.rows)
        coarse = like(slit, {name: x[kept] for name, x in binned.items()}, rows=rows[kept])
        return self._with(coarse, np.where(kept, np.cumsum(kept) - 1, -1)[number])

    def labelled(self, labels: np.ndarray) -> np.ndarray:
        """From a label for each given pixel, the commonest in each of its own. -1 is none."""
        held, kinds = self.owner >= 0, labels.max() + 2
        votes = np.bincount(
            self.owner[held] * kinds + labels[held] % kinds, minlength=len(self.slit) * kinds
        )
        commonest = votes.reshape(-1, kinds).argmax(1)
        return np.where(commonest == kinds - 1, -1, commonest)

    def _with(self, slit: Slit, new_place: np.ndarray) -> "Part":
        return replace(self, slit=slit, owner=np.where(self.owner >= 0, new_place[self.owner], -1))
