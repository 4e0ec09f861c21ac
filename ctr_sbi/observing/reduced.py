"""How a slit was made from its spectra."""

import contextlib
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple


class InFile(NamedTuple):
    """Where a slit's rows lie in the file that it was read from, whatever was left out.

    The file has so many `pixels` along the slit, and so many `steps`. The slit's first row begins
    at the pixel `first`, and each row joins `size` of the `selected` ones.
    """

    pixels: int
    first: int = 0
    size: int = 1
    step: int = 0
    steps: int = 0
    selected: int = 0


@dataclass(frozen=True)
class Reduced:
    """The settings of a reduction. What is not known, or was not done, is None.

    Attributes:
        samples: How many were averaged; within `half_width` of `centre`, both in Å.
        followed: By how many samples the window moves along the slit.
        exposures: How many were summed.
        bin: How many neighbouring pixels were joined.
        noise: Where sigma comes from: given, errors or scatter.
        v_samples: How many of V were fitted; within `v_half_width` Å, with the factor `lande`.
        v_outer_half_width: How far the outer lobes reach, which begin at `v_half_width`.
        v_peaks: 1 if the two meet at each pixel's k2 peaks; the figures of V are then medians.
        q_reference: The input's direction of positive Q, as --q-reference takes it.
        solar_radius: In arcsec, where mu came from a place on the disk.
        distance: Of the observer from the Sun, in m; at a Stonyhurst `longitude` and `latitude`.
        carrington_longitude: Of the observer, where the header states that.
        in_file: For masks of the file's own pixels. It is not stored.
    """

    samples: int | None = None
    half_width: float | None = None
    centre: float | None = None
    followed: int | None = None
    exposures: int | None = None
    bin: int | None = None
    noise: str | None = None
    v_samples: int | None = None
    v_half_width: float | None = None
    lande: float | None = None
    q_reference: str | None = None
    solar_radius: float | None = None
    distance: float | None = None
    longitude: float | None = None
    latitude: float | None = None
    v_outer_half_width: float | None = None
    v_peaks: int | None = None
    carrington_longitude: float | None = None
    in_file: InFile | None = field(default=None, compare=False)

    def known(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if value is not None and name != "in_file"
        }

    def as_text(self) -> str:
        """Without commas or quotes, so that it survives a spreadsheet."""
        return " ".join(f"{name}={value}" for name, value in self.known().items())

    @staticmethod
    def from_text(text: str) -> "Reduced":
        stated, values = dict(each.partition("=")[::2] for each in text.split()), {}
        for each in (x for x in fields(Reduced) if x.compare):
            with contextlib.suppress(KeyError, ValueError):
                values[each.name] = each.type.__args__[0](stated[each.name])  # type: ignore[union-attr]
        return Reduced(**values)
