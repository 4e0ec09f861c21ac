"""What each failed check of the fit means, and what to do about it."""

from ctr_sbi.observing.slit import LOBES
from ctr_sbi.posterior.prediction import Prediction
from ctr_sbi.preprocess.binning import suits_shipped_network
from ctr_sbi.simulators import Traits
from ctr_sbi.support import advice
from ctr_sbi.support.errors import name_rows


def advice_for(
    name: str, score: float, outliers: list[int], prediction: Prediction, traits: Traits
) -> str:
    if name == "outliers":
        return f"outliers in {name_rows(outliers)}. Check them, and drop them if they are faults."
    if name == "amplitude":
        return (
            f"the amplitude is {'larger' if score > 0 else 'smaller'} than the model allows. "
            "Check the unit, the calibration and sigma; do not quote the field."
        )
    if name == "b_los":
        size = "stronger" if score > 0 else "weaker"
        if prediction.slit.v_alone:
            return f"B_LOS is {size} than the model allows. Check V's unit."
        return (
            f"the Zeeman and the Hanle signals ask for different fields: B_LOS is {size} than they "
            "allow together. Check V's unit."
        )
    if name == "b_los_outer":
        return (
            f"B_LOS of the outer lobes is {'stronger' if score > 0 else 'weaker'} than the model "
            "allows beside that of the inner ones. Check its unit, or compare without it: remove "
            "its columns, or for spectra give --lobes INNER 0."
        )
    if (lobe := name.removesuffix("_noise")) in LOBES:
        return (
            f"{LOBES[lobe]} scatters {'more' if score > 0 else 'less'} than {lobe}_sigma and the "
            "PSF allow. Check that both are in gauss."
        )
    if name.endswith(("_level", "_scatter")):
        channel, _, what = name.rpartition("_")
        return f"the {what} of {channel} is unlike the model's. Check its unit."
    if name == "noise":
        return (
            f"the pixels scatter {'more' if score > 0 else 'less'} than sigma and the PSF allow. "
            "Check both, and the unit."
        )
    if name == "centre_to_limb":
        return "Q/I changes with mu unlike the model. Check mu and the direction of positive Q."
    if name == "correlation":
        if not traits.independent_pixels:
            return "neighbours are not correlated as modelled. Check --psf-fwhm and the positions."
        remedy = (
            advice.USE_REAL_SLIT_WITH_PSF
            if traits.exact_likelihood and suits_shipped_network(prediction.slit)
            else "Keep one pixel for each correlation length."
        )
        return (
            f"neighbouring pixels are {'' if score > 0 else 'anti'}correlated, so these intervals "
            f"cannot be trusted. {remedy}"
        )
    stokes = "qu".index(name[0])
    offset = float((prediction.values[stokes, 0] - prediction.mean[stokes]).mean())
    return (
        f"{name[0].upper()}/I has an offset of about {offset:+.2f} %. Check the zero level, "
        "and the direction of positive Q (--q-reference)."
    )
