"""The data and the settings of their reduction, as sentences for a paper."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ctr_sbi.observing.slit import Slit
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.preprocess.binning import NOT_SELECTED, are_regions
from ctr_sbi.results.references import WEAK_FIELD
from ctr_sbi.support.errors import counted, listed, name_pixels
from ctr_sbi.support.numbers import number
from ctr_sbi.support.times import as_datetime

_LINES = {"ly-alpha": "H I Lyman-alpha", "mg-ii-k": "Mg II k", "ca-i-4227": "Ca I 4227 Å"}
_NOISE = {
    "given": "The noise of Q/I and U/I was given, and not estimated from these data.",
    "errors": "The noise comes from the errors in the data files.",
    "scatter": "The noise was estimated from the scatter of the spectra.",
}
_DISCARDED = {
    "failing the check of their slit": "in slits that failed their check",
    "lying beyond the model": "whose signal lay far beyond the model",
    "lying off the limb": "that lay off the limb",
    "no intensity": "without intensity",
    "not filling a bin": "that did not fill a bin",
}
# In English, whatever the user's locale.
_MONTHS = (
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
)
_FRAMES = {"limb": "parallel to the limb", "parallel": "parallel to the limb", "radial": "radial"}


def data_in_words(posterior: Posterior, record: Mapping[str, Any]) -> Iterator[str]:
    slits, whole = posterior.slits, posterior.slit
    yield (
        "We analysed the line-centre polarization of "
        f"{_LINES.get(whole.line.name, whole.line.name)} on {instruments_in_words(slits)}."
    )
    yield _pointing(slits, record["place"])
    with_v = [
        x.b_los_sigma.numpy()
        for x in slits
        if x.b_los_sigma is not None and "b_los" in posterior.channels
    ]
    of_v = f", and that of B_LOS {number(np.median(np.concatenate(with_v)), 2)} G" if with_v else ""
    if "q" in posterior.channels:
        yield f"The noise of Q/I and U/I is typically {whole.sigma.median():.2g} % a pixel{of_v}."
    yield from dict.fromkeys(text for slit in slits for text in _reduction(slit, bool(with_v)))
    if (fitted := posterior.making.fitted) and fitted.bins:
        yield (
            "For the estimator, neighbouring pixels were binned by "
            f"{listed([*map(str, sorted(fitted.bins))])}."
        )
    if fitted and len(fitted.every) > len(fitted.slits):
        yield (
            f"The mean field rests on {len(fitted.slits)} of the {len(fitted.every)} slits or "
            "parts of slits, chosen evenly in μ."
        )
    if any(each["code"] == "noise-added" for each in record["findings"]):
        yield "We added noise to bring the data into the range on which the estimator was trained."
    lost = {why: count for why, count in record["dropped_reasons"].items() if why != NOT_SELECTED}
    if lost:
        reasons = [f"{count} {_DISCARDED.get(x, f'because of {x}')}" for x, count in lost.items()]
        yield f"Of the {sum(map(pixels_read, slits))} pixels, we discarded {listed(reasons)}."


def _pointing(slits: Sequence[Slit], place: Mapping[str, Any]) -> str:
    times, when, where = sorted(as_datetime(x.time) for x in slits if x.time), "", ""
    if times:
        first, last = (f"{x.year} {_MONTHS[x.month - 1]} {x.day}" for x in (times[0], times[-1]))
        start, end = f"{times[0]:%H:%M}", f"{times[-1]:%H:%M}"
        hours = f"at {start}" if start == end else f"from {start} to {end}"
        when = f" on {first} {hours} UT" if first == last else f" between {first} and {last}"
    if place["solar_x"] is not None:
        x, y = (round(place[name]) for name in ("solar_x", "solar_y"))
        where = f" around the helioprojective position x = {x} arcsec, y = {y} arcsec,"
    return f"The data were taken{when}{where} at μ {_span(place['mu_low'], place['mu_high'])}."


def pixels_read(slit: Slit) -> int:
    return len(slit) * (slit.reduction.bin or 1) + sum(slit.dropped.values())


def instruments_in_words(slits: Sequence[Slit]) -> str:
    """Each size of pixel with its PSF, and how many slits have it."""
    counts, pixels = Counter[str](), Counter[str]()
    for slit in slits:
        instrument = _instrument(slit)
        counts[instrument] += 1
        pixels[instrument] += pixels_read(slit)
    return listed(
        [
            f"{counted(pixels[x], 'region')} of unknown size"
            if x == "regions"
            else f"a slit of {name_pixels(pixels[x])}{x}"
            if count == 1
            else f"{count} slits with a total of {name_pixels(pixels[x])}{x}"
            for x, count in counts.items()
        ]
    )


def _instrument(slit: Slit) -> str:
    if are_regions(slit) and (slit.psf_fwhm is not None or slit.b_los is not None):
        return "regions"
    text = ""
    if slit.position is not None and len(slit) > 1:
        step = np.median(np.diff(np.sort(slit.position.numpy()))) / (slit.reduction.bin or 1)
        text = f" of {step:.3g} arcsec"
    blur = (
        f" behind a point-spread function of {slit.psf_fwhm:g} arcsec (FWHM)"
        if slit.psf_fwhm
        else ""
    )
    return text + (" without further blur" if slit.psf_fwhm == 0 else blur)


def _span(low: float, high: float) -> str:
    return f"= {low:.2f}" if f"{low:.2f}" == f"{high:.2f}" else f"from {low:.2f} to {high:.2f}"


def _reduction(slit: Slit, with_v: bool) -> Iterator[str]:
    reduced = slit.reduction
    if (reduced.exposures or 1) > 1:
        yield f"We summed {reduced.exposures} exposures of each place."
    if reduced.samples:
        window = (
            f" within {reduced.half_width:g} Å of the line's centre" if reduced.half_width else ""
        )
        yield f"We averaged {counted(reduced.samples, 'spectral sample')}{window}."
    if reduced.followed:
        yield "That window followed the line from place to place."
    if (reduced.bin or 1) > 1:
        yield f"The detector's pixels were joined in bins of {reduced.bin}."
    if reduced.v_samples and with_v:
        yield (
            f"We obtained the longitudinal field B_LOS from a weak-field fit{WEAK_FIELD} to "
            f"{reduced.v_samples} samples of V within {reduced.v_half_width:.2g} Å of the centre, "
            f"with an effective Landé factor of {reduced.lande:.3g}, and allowed for crosstalk "
            "from I."
        )
        if reduced.v_peaks:
            yield "That width is typical: in each pixel the inner lobes end at its own k2 peaks."
        if reduced.v_outer_half_width:
            reach = reduced.v_outer_half_width
            yield f"The outer lobes, from there to {reach:.2g} Å, were fitted separately."
    if reduced.noise in _NOISE:
        yield _NOISE[reduced.noise]
    if slit.v_alone:
        return
    if not slit.q_stated:
        yield "Positive Q was assumed to be parallel to the limb."
    elif reduced.q_reference in _FRAMES:
        yield f"In the data positive Q is {_FRAMES[reduced.q_reference]}."
    elif reduced.q_reference:
        yield "Q and U were rotated so that positive Q is parallel to the nearest limb."
