"""Which slits, and which of their pixels, an estimator can take."""

from collections.abc import Iterable, Sequence
from typing import NoReturn

import numpy as np

from ctr_sbi.injection.campaigns import OPTIONAL_CHANNELS
from ctr_sbi.observing.slit import Slit, signal_of
from ctr_sbi.simulators import Line, Traits
from ctr_sbi.simulators.physics.line import (
    ANY_ATMOSPHERE,
    DEFAULT_ATMOSPHERE,
    is_shipped_transition,
)
from ctr_sbi.support import advice
from ctr_sbi.support.errors import InputError, name_rows
from ctr_sbi.support.findings import INFO, Finding

# Noise alone carries a pixel this many sigma beyond the model less than once in 10^7.
_IMPOSSIBLE = 6.0


def combinable(given: Slit | Iterable[Slit]) -> list[Slit]:
    slits = [given] if isinstance(given, Slit) else list(given)
    if odd := [slit for slit in slits if not isinstance(slit, Slit)]:
        raise InputError(f"Expected a Slit, not {type(odd[0]).__name__}; see read_slit().")
    if len(slits) == 1:
        return slits
    if len({slit.line for slit in slits}) != 1:
        raise InputError("Joint inference needs one or more slits, of one line and atmosphere.")
    if len({hash(signal_of(x).tobytes() + x.u.numpy().tobytes()) for x in slits}) < len(slits):
        raise InputError("One slit is given twice, which would count its data twice.")
    return slits


def check_channels(name: str, channels: Sequence[str], slits: Sequence[Slit]) -> None:
    for channel in channels:
        if channel not in OPTIONAL_CHANNELS and any(channel not in x.channels for x in slits):
            raise InputError(
                f"{name} needs the channel {channel}, which the slit lacks. Add a column "
                f"channel_{channel} to its file, or give Slit(channels={{{channel!r}: ...}})."
            )


def check_v_alone(name: str, slits: Sequence[Slit], *, possible: bool) -> None:
    if (alone := sum(slit.v_alone for slit in slits)) and not possible:
        raise InputError(f"{name} needs Q and U, which a slit lacks. {advice.USE_GEOMETRIES}")
    if 0 < alone < len(slits):
        raise InputError(
            f"Of {len(slits)} slits, {alone} lack Q and U. Infer them apart, or take V alone from "
            "all with --signals zeeman."
        )


def models_line(traits: Traits, line: Line) -> bool:
    if (own := traits.line_like(line)) is None:
        return not traits.lines
    # FAL-C is what a slit has when nobody chose, so it asks for no particular curve.
    free = line.atmosphere == DEFAULT_ATMOSPHERE or own.atmosphere == ANY_ATMOSPHERE
    return free or own.curve == line.curve


def refuse_line(name: str, line: Line, own: Sequence[object], *, correlated: bool) -> NoReturn:
    critical_field = None if is_shipped_transition(line) else line.critical_field
    text = (
        f"{name} is for {' or '.join(map(str, own))}, and this slit is of {line}. Check "
        "--line and --atmosphere. Use --method exact (ExactLikelihood) in place of the "
        "checkpoint: it takes any line, as independent pixels."
    )
    if critical_field is not None or line.atmosphere == DEFAULT_ATMOSPHERE:
        text += " " + advice.train_for(line.name, critical_field, correlated=correlated)
    raise InputError(text)


def within_model(slit: Slit, largest: float | None) -> tuple[Slit, list[str]]:
    """Without the pixels that no parameters can explain: one would decide the whole result."""
    if largest is None:
        return slit, []
    impossible = (
        np.hypot(slit.q.numpy(), slit.u.numpy()) > largest + _IMPOSSIBLE * slit.sigma.numpy()
    )
    if not (count := np.count_nonzero(impossible)):
        return slit, []
    if count == len(slit) or count > max(len(slit) / 2, 2):
        raise InputError(
            f"{count} of {len(slit)} pixels are polarized far beyond the model's largest "
            f"signal, {largest:.2f} %. Check the unit (--unit) and that this is line centre."
        )
    text = (
        f"Outliers in {name_rows(slit.rows[impossible].tolist())} lie far beyond the model's "
        f"largest signal ({largest:.2f} %) and were left out of the posterior. Check them for "
        "cosmic rays or bad pixels."
    )
    return slit[~impossible], [Finding("beyond-the-model", INFO, text)]
