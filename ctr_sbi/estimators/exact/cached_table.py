"""The likelihood table, built and cached only at the nodes of mu that slits need."""

import functools
import itertools

import torch
from torch import Tensor

from ctr_sbi.estimators.exact.histogram_table import build_table
from ctr_sbi.estimators.exact.nodes import TableResolution
from ctr_sbi.simulators import Curve
from ctr_sbi.support.cache import Arrays, cached, is_cached

# Raise this when the table's content changes for the same nodes and curve.
_REVISION = 1
# In numbers. A smaller table takes seconds, and is built whole.
_LARGE = 10_000_000


class CachedTable:
    def __init__(self, nodes: TableResolution, curve: Curve) -> None:
        self._nodes, self._curve = nodes, curve
        self._parts: dict[int, Tensor] = {}
        self._builds = 0

    def at(self, angles: range) -> dict[int, Tensor]:
        """(a and strength, bin) at each of these nodes of mu, and perhaps at others."""
        if self._is_small:
            return dict(enumerate(self.whole))
        built: dict[int, Tensor] = {}

        def build(angle: int) -> Arrays:
            if angle not in built:
                # Each build costs seconds however small, so a job that needs two gets all at once.
                wanted = range(self._nodes.angles) if self._builds else angles
                missing = [n for n in wanted if n == angle or not self._has(n)]
                built.update(
                    zip(missing, build_table(self._nodes, self._curve, missing), strict=True)
                )
                self._builds += 1
            return {"table": built[angle].numpy()}

        for angle in itertools.chain(angles, built):
            if angle not in self._parts:
                arrays = cached("table", self._key(angle), functools.partial(build, angle))
                self._parts[angle] = torch.from_numpy(arrays["table"])
        return self._parts

    @functools.cached_property
    def whole(self) -> Tensor:
        """(mu, a and strength, bin)."""
        every = range(self._nodes.angles)
        if not self._is_small:
            return torch.stack([self.at(every)[angle] for angle in every])
        key = (_REVISION, self._nodes, self._curve.fingerprint)
        arrays = cached(
            "table", key, lambda: {"table": build_table(self._nodes, self._curve, every).numpy()}
        )
        return torch.from_numpy(arrays["table"])

    @property
    def _is_small(self) -> bool:
        nodes = self._nodes
        return nodes.angles * len(nodes.a) * len(nodes.strengths) * len(nodes.bins) < _LARGE

    def _has(self, angle: int) -> bool:
        return angle in self._parts or is_cached("table", self._key(angle))

    def _key(self, angle: int) -> object:
        return _REVISION, self._nodes, self._curve.fingerprint, angle


table_for = functools.lru_cache(maxsize=3)(CachedTable)
