"""Whether a box is fit for transfer in three dimensions."""

from collections.abc import Iterator

import numpy as np

from ctr_sbi.support.errors import InputError
from ctr_sbi.support.findings import CAUTION, INFO, NOTE, Finding
from ctr_sbi.transfer.box import CONTINUUM, MICROTURBULENCE, Box
from ctr_sbi.transfer.snapshot import Snapshot

# The step from the last column to the first, over that between other neighbours.
_SEAM = 1.8
# Of the cell at tau = 1: its optical thickness, and ln of the change of opacity to its neighbours.
COARSE, COARSE_FOR_LYMAN = 1.5, 0.3
# The optical depth to the bottom, times ε in the line; and that of the highest layer.
_THERMALIZED, _OPAQUE_TOP = 10, 0.3
# Reversing one component of a right field raises its divergence by this factor or more.
_MIRRORED = 1.5
# Of S⁰₀ from given populations, against the mean intensity.
_INCONSISTENT = 2


def snapshot_findings(snapshot: Snapshot) -> Iterator[Finding]:
    logs = np.log(snapshot.temperature)
    for axis, name in ((2, "x"), (1, "y")):
        steps = np.square(np.roll(logs, -1, axis) - logs).mean((0, 3 - axis))
        if len(steps) > 3 and steps[-1] > _SEAM**2 * steps[:-1].mean():
            yield Finding(
                "not-periodic",
                CAUTION,
                f"The box is not periodic in {name}, but light that leaves one side enters the "
                "other. Within about 1 Mm of those sides the maps are wrong. Use the whole box.",
            )
    if snapshot.field is None:
        yield Finding("no-field", INFO, "The snapshot has no field. --add-field gives it one.")
    elif odd := _reversed_component(snapshot):
        yield Finding(
            "mirrored",
            CAUTION,
            f"The field would have less divergence with B_{odd} reversed. Check that {odd} and "
            "the vectors' components run the same way.",
        )
    if snapshot.velocity is None or not snapshot.velocity[:2].any():
        kind = "horizontal " * (snapshot.velocity is not None and bool(snapshot.velocity.any()))
        yield Finding("no-velocity", NOTE, f"The snapshot has no {kind}velocities.")
    if snapshot.microturbulence is None:
        text = f"A microturbulence of {MICROTURBULENCE:g} km/s was assumed."
        yield Finding("microturbulence", NOTE, text)


def _reversed_component(snapshot: Snapshot) -> str | None:
    if min(snapshot.temperature.shape) < 3:
        return None
    places = (*snapshot.spacing, snapshot.height)
    x, y, z = (np.gradient(snapshot.field[n], places[n], axis=2 - n) for n in range(3))
    own, *others = (np.abs(each).mean() for each in (x + y + z, y + z - x, x + z - y, x + y - z))
    return "xyz"[np.argmin(others)] if own > _MIRRORED * min(others) else None


def coarseness(box: Box) -> float:
    """The larger of the two measures of COARSE, in the median column."""
    opacity = box.centre_opacity
    depth, logs = box.depth_of(opacity), np.log(opacity)
    sideways = [box.at_core(np.abs(np.roll(logs, 1, axis) - logs)) for axis in (1, 2)]
    downwards = box.at_core(depth) - box.at_core(depth, above=1)
    return float(max(np.median(downwards), np.median(np.maximum(*sideways))))


def box_findings(box: Box, line: str) -> Iterator[Finding]:
    cell = coarseness(box)
    if line == "ly-alpha" and cell > COARSE_FOR_LYMAN:
        raise InputError(
            f"Lyman-alpha does not converge on this grid: at tau = 1 a cell is {cell:.2g} optical "
            f"depths or e-folds wide, and may be {COARSE_FOR_LYMAN:g}. Only a model that resolves "
            f"its transition region will do; this one needs {_finer(cell / COARSE_FOR_LYMAN)}."
        )
    if cell > COARSE:
        yield Finding(
            "too-coarse",
            CAUTION,
            f"The grid is coarse for this line: at tau = 1 a cell is {cell:.2g} optical depths or "
            "e-folds wide, and Q/I and U/I may be off by a fifth or more. Compare them with those "
            f"of {_finer(cell / COARSE)}.",
        )
    opacity = box.centre_opacity
    absorbing = (1e-3 if box.destruction is None else box.destruction) * opacity
    if np.median(box.depth_of(absorbing + box.medium[..., CONTINUUM])[0]) < _THERMALIZED:
        yield Finding(
            "not-deep-enough",
            CAUTION,
            "The box is not deep enough: the light at its bottom is taken as thermal, and is not. "
            "Give it further layers below.",
        )
    if np.quantile(box.depth_of(opacity)[-2], 0.9) > _OPAQUE_TOP:
        yield Finding(
            "not-high-enough",
            CAUTION,
            "The box is not high enough: the core forms in its top layer. Give it further layers "
            "above.",
        )


def _finer(factor: float) -> str:
    return f"a --subdivide {int(np.ceil(factor))} times as large"


def population_findings(box: Box, radiation: np.ndarray) -> Iterator[Finding]:
    """A resonance line scatters, so its source function is close to the mean intensity. Deep
    down any source function would be: only the layers above the core can tell."""
    depth = box.depth_of(box.centre_opacity)
    if box.destruction is not None or not (thin := (depth > 0.01) & (depth < 0.3)).any():
        return
    ratio = 1 + float(np.median((radiation[..., 0] / box.thermal)[thin]))
    if not 1 / _INCONSISTENT < ratio < _INCONSISTENT:
        yield Finding(
            "populations-inconsistent",
            CAUTION,
            f"Above the core the mean intensity is {ratio:.2g} times the source function of the "
            "given populations, so they solve no transfer. Take them from a non-LTE code.",
        )
