"""Correlated slits of any lengths and instruments as one batch of tensors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ctr_sbi.observing.lattice import on_lattice
from ctr_sbi.observing.slit import Slit, channels_of, from_columns
from ctr_sbi.simulators import Line


@dataclass(frozen=True)
class SlitBatch:
    """S slits on their lattices.

    Attributes:
        values: mu, q, u, sigma and the channels, each (S, N).
        has: For each channel (S,), whether a slit has it.
        present: (S, N), false in gaps and beyond the end of a slit.
        psf_fwhm: (S,) in arcsec.
        pixel_scale: (S,) in arcsec.
        line: (S,), the number of each slit's line.
        zeeman_alone: (S,), true for a slit whose q and u are not to be read.
    """

    values: dict[str, Tensor]
    has: dict[str, Tensor]
    present: Tensor
    psf_fwhm: Tensor
    pixel_scale: Tensor
    line: Tensor
    zeeman_alone: Tensor | None = None

    def slit(self, number: int, lines: Sequence[Line]) -> Slit:
        kept = self.present[number]
        columns = {
            name: values[number, kept]
            for name, values in self.values.items()
            if name not in self.has or self.has[name][number]
        }
        columns["position"] = self.pixel_scale[number].double() * kept.nonzero()[:, 0]
        line = lines[int(self.line[number])] if lines else None
        return from_columns(columns, psf_fwhm=self.psf_fwhm[number], line=line)


def as_batch(slits: Sequence[Slit], lines: Sequence[int], device: torch.device) -> SlitBatch:
    """Padded to the longest. `lines` numbers the line of each."""
    lattices, channels = [on_lattice(slit) for slit in slits], [channels_of(x) for x in slits]
    further = list(dict.fromkeys(name for each in channels for name in each))
    names = ["mu", "q", "u", "sigma", *further]
    rows = np.zeros((len(names), len(slits), max(len(each.mu) for each in lattices)), np.float32)
    for number, (slit, lattice, own) in enumerate(zip(slits, lattices, channels, strict=True)):
        rows[0, number, : len(lattice.mu)] = lattice.mu.numpy()
        if "intensity" in own:
            # Its unit is free, and may lie beyond the range of single precision.
            own["intensity"] = own["intensity"] / own["intensity"].max()
        for name, column in ({"q": slit.q, "u": slit.u, "sigma": slit.sigma} | own).items():
            rows[names.index(name), number, lattice.index.numpy()] = column.numpy()
    values = dict(zip(names, torch.from_numpy(rows).to(device), strict=True))
    has = {name: torch.tensor([name in own for own in channels], device=device) for name in further}
    instruments = [[each.psf_fwhm, each.pixel_scale] for each in lattices]
    psf_fwhm, pixel_scale = values["mu"].new_tensor(instruments).T
    line = torch.tensor(lines, device=device)
    alone = [slit.v_alone for slit in slits]
    zeeman_alone = torch.tensor(alone, device=device) if any(alone) else None
    return SlitBatch(values, has, values["sigma"] > 0, psf_fwhm, pixel_scale, line, zeeman_alone)


def concatenated(batches: Sequence[SlitBatch]) -> SlitBatch:
    """One batch of several that have the same channels."""
    longest = max(batch.present.shape[1] for batch in batches)

    def stacked(tables: list[Tensor]) -> Tensor:
        return torch.cat([pad(table, (0, longest - table.shape[1])) for table in tables])

    return SlitBatch(
        {name: stacked([batch.values[name] for batch in batches]) for name in batches[0].values},
        {name: torch.cat([batch.has[name] for batch in batches]) for name in batches[0].has},
        stacked([batch.present for batch in batches]),
        torch.cat([batch.psf_fwhm for batch in batches]),
        torch.cat([batch.pixel_scale for batch in batches]),
        torch.cat([batch.line for batch in batches]),
    )
