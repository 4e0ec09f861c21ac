"""What a field rests on: the measured B_LOS, each signal alone, and the geometry."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ctr_sbi.observing.slit import LOBES, Slit
from ctr_sbi.posterior.basis import BOTH, HANLE, ZEEMAN
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.findings import CAUTION, INFO, NOTE, Finding

if TYPE_CHECKING:
    from ctr_sbi.posterior.posterior import Posterior

# A stated geometry is doubted below this probability.
_UNLIKELY = 0.01
# In gauss: an error of V's zero level that no observer can exclude.
FEW_GAUSS = 5.0


def rests_on(posterior: "Posterior") -> dict[str, Any] | None:
    """For a record. None for an estimator that knows neither V nor geometries."""
    knows_geometries = posterior.density.geometries() is not None
    if "field_gauss" not in posterior.summary() or not (
        posterior.without_zeeman or knows_geometries
    ):
        return None
    fields = {x: field_from(posterior, x) for x in (ZEEMAN, HANLE, BOTH)}
    return {
        "geometry": posterior.making.basis.geometry,
        "signals": posterior.signals,
        "measured": {x: measured(posterior.analysed, x) for x in LOBES if x in posterior.channels},
        "field_gauss": {name: row for name, row in fields.items() if row},
        "geometries": posterior.geometries() if knows_geometries else {},
    }


def field_from(posterior: "Posterior", signals: str) -> dict[str, Any] | None:
    """None where the slits lack those signals, or the estimator cannot take them alone."""
    with contextlib.suppress(InputError):
        if (other := posterior.with_signals(signals)).signals == signals:
            return other.summary().get("field_gauss")
    return None


def lobe(slits: Sequence[Slit], name: str) -> np.ndarray:
    """(2, pixels): B_LOS and its noise, of all slits that have it."""
    held = [x for x in slits if getattr(x, name) is not None]
    return np.hstack(
        [[getattr(x, name).numpy(), getattr(x, f"{name}_sigma").numpy()] for x in held]
    )


def level_and_pattern(slits: Sequence[Slit]) -> tuple[float, float]:
    """In gauss: the mean of the inner lobes' B_LOS, and its scatter beyond the noise."""
    values, noise = lobe(slits, "b_los")
    mean = float(np.average(values, weights=noise**-2))
    variance = float(np.average((values - mean) ** 2 - noise**2, weights=noise**-2))
    return mean, max(variance, 0) ** 0.5


def measured(slits: Sequence[Slit], name: str) -> dict[str, float]:
    """In gauss: the mean, the rms beyond the noise, and the noise of a pixel."""
    values, noise = lobe(slits, name)
    typical = float(np.median(noise))
    weights = np.minimum(2 * typical / noise, 1) ** 4
    power = np.average(values**2 - noise**2, weights=weights)
    mean = float(np.average(values, weights=weights))
    return {"mean": mean, "rms": float(max(power, 0) ** 0.5), "noise": typical}


def basis_findings(posterior: "Posterior") -> Iterator[Finding]:
    basis, field = posterior.making.basis, posterior.summary().get("field_gauss", {})
    if basis.signals != BOTH:
        used = "V" if basis.signals == ZEEMAN else "Q and U"
        yield Finding("signals", NOTE, f"As asked, the field comes from {used} alone.")
    if field.get("limit") == "upper" and "b_los" in posterior.channels:
        yield _silent_v(posterior)
    if (found := posterior.density.geometries()) is None:
        return
    if found.stated is None:
        text = "No geometry of the field was stated, so each counts by its probability."
        yield Finding("geometry", NOTE, text)
        return
    yield Finding("geometry", NOTE, f"As stated, the field was taken to be {found.stated}.")
    if found.stated in found.each and found.each[found.stated].probability < _UNLIKELY:
        likeliest = max(found.each, key=lambda name: found.each[name].probability)
        text = (
            f"The data give the stated geometry, {found.stated}, a probability below "
            f"{_UNLIKELY:g}, and favour {likeliest}. Leave out --geometry, unless you know it."
        )
        yield Finding("geometry-unlikely", CAUTION, text)


def _silent_v(posterior: "Posterior") -> Finding:
    hanle = field_from(posterior, HANLE)
    if hanle is None:
        allowed = "Without Q and U nothing bounds such a field."
    elif np.isfinite(most := hanle["interval_95"][1]):
        allowed = f"The Hanle effect alone allows up to {most:,.0f} G."
    else:
        allowed = "The Hanle effect alone sets no upper limit."
    text = (
        "The upper limit rests on a silent V, which a tangled field or one along the limb also "
        f"gives. {allowed}"
    )
    return Finding("limit-rests-on-v", INFO, text)
