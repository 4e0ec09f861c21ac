"""Does the field agree with the measured B_LOS, and would a small fault in V undo it?"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ctr_sbi.observing.slit import LOBES, Slit, columns_of, like
from ctr_sbi.posterior.basis import BOTH, ZEEMAN
from ctr_sbi.posterior.crosstalk import (
    copies_intensity,
    is_crosstalk,
    is_level,
    is_one_vector,
    outer_lobes_show_a_field,
)
from ctr_sbi.posterior.densities.by_geometry import may_be_ordered
from ctr_sbi.posterior.rests_on import FEW_GAUSS, level_and_pattern, lobe
from ctr_sbi.posterior.summary import field_evidence, is_detected
from ctr_sbi.support.errors import InputError, name_rows
from ctr_sbi.support.findings import CAUTION, GRAVE, INFO, Finding

if TYPE_CHECKING:
    from ctr_sbi.posterior.posterior import Posterior, Reruns

# In standard deviations of the noise; and the longest run of pixels that is still one feature.
_SIGNIFICANT, _ONE_FEATURE = 4.5, 4
# Low loops and errors of calibration make B_LOS at most so many times the core's mean field.
_MOST_EXCESS = 2.0


def zeeman_findings(posterior: "Posterior", again: "Reruns") -> Iterator[Finding]:
    yield from _contradictions(posterior, again.parts)
    if not is_detected(posterior.field_evidence):
        return
    if (leaks := _has_crosstalk(posterior)) and outer_lobes_show_a_field(posterior.analysed):
        text = (
            "B_LOS follows Q/I or U/I closely. The outer lobes show a field of their own, so the "
            "Hanle effect may be the cause, but so may crosstalk: check V's calibration."
        )
        yield Finding("crosstalk", CAUTION, text)
    elif leaks and may_be_ordered(posterior.density) and is_one_vector(again.parts):
        text = (
            "B_LOS follows Q/I or U/I closely. All three change smoothly along the slit, so an "
            "ordered field may be the cause, but so may crosstalk: check V's calibration."
        )
        yield Finding("crosstalk", CAUTION, text)
    elif leaks:
        text = (
            "B_LOS is a copy of Q/I or U/I, plus noise. That is crosstalk and no field: correct V "
            "for it, or leave V out with --signals hanle."
        )
        yield Finding("crosstalk", GRAVE, text)
    else:
        yield from _zero_level(posterior, again)
        yield from _one_feature(posterior, again)


def _contradictions(posterior: "Posterior", parts: Sequence[Slit]) -> Iterator[Finding]:
    """No mean strength lies below the mean of its longitudinal part."""
    if (field := posterior.summary().get("field_gauss")) is None:
        return
    values, noise = lobe(parts, "b_los")
    least, most = (np.abs(values) - 2 * noise - FEW_GAUSS).clip(0).mean(), field["interval_95"][1]
    no_field = field.get("limit") in ("upper", "unconstrained") and least > FEW_GAUSS
    if least > most or no_field:
        said = "does not exclude a Sun without a field" if no_field else f"is below {most:,.0f} G"
        text = (
            f"The measured |B_LOS| averages at least {least:,.0f} G, but the result {said}. Check "
            "V's unit and the prior. If the slit crosses a spot, cut it there and infer each piece."
        )
        yield Finding("contradicts-b-los", GRAVE if least > _MOST_EXCESS * most else CAUTION, text)


def _has_crosstalk(posterior: "Posterior") -> bool:
    """V alone is spoilt by it too, so Q and U are consulted wherever the slits have them."""
    if posterior.signals == ZEEMAN:
        with contextlib.suppress(InputError):
            posterior = posterior.with_signals(BOTH)
    return posterior.signals == BOTH and is_crosstalk(posterior.analysed, posterior.predictions)


def _still_detected(posterior: "Posterior", again: "Reruns", parts: Sequence[Slit]) -> bool:
    evidence = field_evidence(again.density_of(parts), posterior.prior, posterior.traits)
    return bool(is_detected(evidence))


def _zero_level(posterior: "Posterior", again: "Reruns") -> Iterator[Finding]:
    mean, pattern = level_and_pattern(again.parts)
    level = is_level(again.parts)
    if level and (not may_be_ordered(posterior.density) or copies_intensity(again.parts)):
        text = (
            "B_LOS is the same in every pixel, or follows the intensity, so the detection rests "
            "on its zero level. An unresolved field of one polarity looks so, but so does "
            "crosstalk: check V's zero level."
        )
        yield Finding("zero-level", CAUTION, text)
    elif abs(mean) > pattern:
        offset = math.copysign(min(abs(mean), FEW_GAUSS), mean)
        if not _still_detected(posterior, again, [_shifted(x, offset) for x in again.parts]):
            text = (
                f"The detection rests on a mean B_LOS of {mean:.1f} G, and an offset of "
                f"{offset:.1f} G would undo it. Check V's zero level."
            )
            yield Finding("zero-level", CAUTION, text)
        elif level:
            text = (
                f"B_LOS is {mean:.0f} G along the whole slit. That was read as an ordered field; "
                "an error of that size in V's zero level would look the same."
            )
            yield Finding("even-b-los", INFO, text)


def _shifted(slit: Slit, offset: float) -> Slit:
    columns = columns_of(slit)
    return like(slit, columns | {x: columns[x] - offset for x in LOBES if x in columns})


def _one_feature(posterior: "Posterior", again: "Reruns") -> Iterator[Finding]:
    """A few bad pixels in a row look like one flux tube."""
    with_v = [x for x in again.parts if x.b_los is not None]
    strong = [np.abs(np.divide(*lobe([x], "b_los"))) > _SIGNIFICANT for x in with_v]
    if sum(map(np.any, strong)) != 1:
        return
    slit, pixels = next(pair for pair in zip(with_v, strong, strict=True) if pair[1].any())
    order = (slit.mu if slit.position is None else slit.position).numpy().argsort().argsort()
    if np.ptp(order[pixels]) >= _ONE_FEATURE or len(slit) < 4 * _ONE_FEATURE:
        return
    rest = slit[(order < order[pixels].min()) | (order > order[pixels].max())]
    if _still_detected(posterior, again, [rest if x is slit else x for x in again.parts]):
        return
    values, noise = lobe([rest], "b_los")
    # A marginal detection depends on its strongest pixels too, but then the others show a field.
    if np.var(values / noise) < 1.15 + 2 * math.sqrt(2 / len(rest)):
        text = (
            f"The detection rests on B_LOS in {name_rows(slit.rows[pixels].tolist())} alone. Look "
            "at V there, and remove those rows if they are bad pixels."
        )
        yield Finding("one-feature", CAUTION, text)
