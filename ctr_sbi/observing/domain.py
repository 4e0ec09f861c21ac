"""The slits that an estimator is trained and validated on."""

from dataclasses import dataclass, replace

from ctr_sbi.observing.lattice import on_lattice
from ctr_sbi.observing.slit import Slit
from ctr_sbi.support.errors import InputError

MOST_MISSING = 0.3
# The noise of B_LOS in the outer lobes of V over that in the inner ones.
OUTER_NOISE = (0.4, 5.0)
_LEAST = {"pixels": 1, "sigma": 1e-4, "pixel_scale": 1e-3, "b_los_sigma": 1e-3, "b_los_spread": 1}
Range = tuple[float, float]


@dataclass(frozen=True)
class Domain:
    """Ranges of pixel count, sigma and mu; for correlated slits also of the instrument and V.

    `b_los_sigma` is that of the quietest pixels of a slit. Others may have `b_los_spread` times it.
    """

    pixels: Range
    sigma: Range
    mu: Range
    psf_fwhm: Range | None = None
    pixel_scale: Range | None = None
    psf_pixels: Range | None = None
    b_los_sigma: Range | None = None
    b_los_spread: Range | None = None

    def __post_init__(self) -> None:
        for name, ends in vars(self).items():
            least, most = _LEAST.get(name, 0), 1 if name == "mu" else 1e6
            if ends is None and name not in ("pixels", "sigma", "mu"):
                continue
            if not (
                isinstance(ends, list | tuple)
                and len(ends) == 2
                and all(isinstance(end, int | float) for end in ends)
                and least <= ends[0] <= ends[1] <= most
            ):
                raise InputError(
                    f"domain.{name} must be [low,high] within {least:g} to {most:g}, not {ends}."
                )

    @property
    def correlated(self) -> bool:
        return self.psf_fwhm is not None

    def with_psf(self, width: float) -> "Domain":
        """Only the instruments with this PSF, in arcsec."""
        if not (self.psf_fwhm and self.pixel_scale):
            raise InputError(
                "This estimator takes independent pixels, so --psf-fwhm has no effect."
            )
        if not self.psf_fwhm[0] <= width <= self.psf_fwhm[1]:
            raise InputError("--psf-fwhm must lie within {:g} to {:g} here.".format(*self.psf_fwhm))
        finest = max(self.pixel_scale[0], width / self.psf_pixels[1] if self.psf_pixels else 0)
        return replace(self, psf_fwhm=(width, width), pixel_scale=(finest, self.pixel_scale[1]))

    def excesses(self, slit: Slit) -> list[str]:
        """What about this slit lies outside, a phrase for each."""
        sigma, mu = slit.sigma.numpy(), slit.mu.numpy()
        found: list[tuple[str, float, float, Range, str]] = [
            ("the pixel count", len(slit), len(slit), self.pixels, ""),
            *([] if slit.v_alone else [("sigma", sigma.min(), sigma.max(), self.sigma, " %")]),
            ("mu", mu.min(), mu.max(), self.mu, ""),
        ]
        # A single pixel is a region of unknown size, so its instrument does not matter.
        if self.psf_fwhm and self.pixel_scale and len(slit) > 1:
            lattice = on_lattice(slit)
            scale = lattice.pixel_scale
            span, missing = len(lattice.mu), 100 * (1 - len(slit) / len(lattice.mu))
            found[0] = ("the pixel count, gaps included,", span, span, self.pixels, "")
            found += [
                ("the PSF width", lattice.psf_fwhm, lattice.psf_fwhm, self.psf_fwhm, " arcsec"),
                ("the pixel scale", scale, scale, self.pixel_scale, " arcsec"),
                ("the share of gaps", missing, missing, (0, 100 * MOST_MISSING), " %"),
            ]
            if self.psf_pixels:
                blur = lattice.psf_fwhm / scale
                found.append(("the PSF width", blur, blur, self.psf_pixels, " pixels"))
        phrases = []
        for what, least, most, (low, high), unit in found:
            too_low = least < low * (1 - 1e-5)
            if too_low or most > high * (1 + 1e-5):
                value = least if too_low else most
                phrases.append(f"{what} reaches {value:g}{unit}, outside {low:g} to {high:g}{unit}")
        return phrases
