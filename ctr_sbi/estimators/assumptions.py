"""What an estimator had to assume of a slit, or had to ignore."""

from collections.abc import Iterable, Iterator, Sequence

from ctr_sbi.observing.slit import NOISES, Slit
from ctr_sbi.preprocess.binning import is_uneven
from ctr_sbi.simulators import Traits
from ctr_sbi.simulators.physics.line import (
    ANY_ATMOSPHERE,
    DEFAULT_ATMOSPHERE,
    is_shipped_transition,
)
from ctr_sbi.simulators.physics.optics import DEFAULT_PSF_FWHM
from ctr_sbi.support import advice
from ctr_sbi.support.findings import CAUTION, GRAVE, INFO, NOTE, Finding


def assumptions(name: str, traits: Traits, slit: Slit, *, needs_psf: bool) -> Iterator[Finding]:
    stated = slit.psf_fwhm or (slit.psf_fwhm == 0 and slit.position is not None)
    if stated and traits.exact_likelihood:
        yield _ignored_blur(name, slit)
    if slit.psf_fwhm is None and needs_psf:
        text = (
            f"No PSF width was given, so {DEFAULT_PSF_FWHM:g} arcsec was assumed. The field "
            "depends on it: give yours with --psf-fwhm (psf_fwhm=)."
        )
        yield Finding("psf-assumed", CAUTION, text)
    own = traits.line_like(slit.line)
    named = slit.line.atmosphere not in (ANY_ATMOSPHERE, DEFAULT_ATMOSPHERE)
    if own and own.atmosphere == ANY_ATMOSPHERE and named and own.curve != slit.line.curve:
        text = f"{name} averages over {own.atmosphere}, and does not use {slit.line}."
        yield Finding("atmosphere-unused", INFO, text)


def channel_notes(
    name: str, used: Sequence[str], held: Iterable[str], *, listing: bool
) -> Iterator[Finding]:
    if listing:
        yield Finding("channels", NOTE, f"The channels used are {', '.join(used)}.")
    if unused := [each for each in held if each not in (*used, *NOISES)]:
        yield Finding(
            "channel-unused", NOTE, f"{name} does not use the slit's {' or '.join(unused)}."
        )


def _ignored_blur(name: str, slit: Slit) -> Finding:
    text = (
        f"{name} ignores the PSF width, structure below the pixel and the uncertain atmosphere. "
        "Blur and such structure mimic a stronger field."
    )
    if is_uneven(slit):
        return Finding("blur-ignored", CAUTION, text)
    if not is_shipped_transition(slit.line):
        remedy = advice.train_for(slit.line.name, slit.line.critical_field, correlated=True)
    else:
        remedy = advice.USE_REAL_SLIT_WITH_PSF if slit.position is None else advice.USE_REAL_SLIT
    return Finding("blur-ignored", GRAVE, f"{text} {remedy}")
