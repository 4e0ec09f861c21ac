"""The settings of a reduction, as sentences for a paper."""

from collections.abc import Iterator

from ctr_sbi.observing.slit import Slit
from ctr_sbi.support.errors import counted

_NOISE = {
    "given": "The noise of Q/I and U/I was given, and not estimated from these data.",
    "errors": "The noise comes from the errors in the data files.",
    "scatter": "The noise was estimated from the scatter of the spectra.",
}
_FRAMES = {"limb": "parallel to the limb", "parallel": "parallel to the limb", "radial": "radial"}


def reduction_in_words(slit: Slit) -> Iterator[str]:
    reduced = slit.reduction
    if (reduced.exposures or 1) > 1:
        yield f"We summed {reduced.exposures} exposures of each place."
    if reduced.samples:
        window = (
            f" within {reduced.half_width:g} Å of the line's centre" if reduced.half_width else ""
        )
        yield f"We averaged {counted(reduced.samples, 'spectral sample')}{window}."
    if reduced.followed:
        yield "That window follows the line from place to place."
    if (reduced.bin or 1) > 1:
        yield f"The detector's pixels were joined in bins of {reduced.bin}."
    if reduced.v_samples and slit.b_los is not None:
        yield (
            f"B_LOS is the weak-field fit to {reduced.v_samples} samples of V within "
            f"{reduced.v_half_width:.2g} Å of the centre, with an effective Landé factor of "
            f"{reduced.lande:.3g} and crosstalk from I."
        )
    if reduced.noise in _NOISE:
        yield _NOISE[reduced.noise]
    if not slit.q_stated:
        yield "Positive Q was assumed to be parallel to the limb."
    elif reduced.q_reference in _FRAMES:
        yield f"In the data positive Q is {_FRAMES[reduced.q_reference]}."
    elif reduced.q_reference:
        yield "Q and U were rotated so that positive Q is parallel to the nearest limb."
