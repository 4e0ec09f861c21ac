"""A map of the field as FITS images with world coordinates."""

from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.io import fits

from ctr_sbi.readers.columns.observer import SOLAR_RADIUS_KM
from ctr_sbi.results.cells import ENDS, SERIES, Layout
from ctr_sbi.support.version import __version__

if TYPE_CHECKING:
    from ctr_sbi.results.field_map import FieldMap

# Of a row. Exposures that lie further from an even axis of time are only numbered.
_ON_TIME = 0.05
_LIMITS = ("", "upper", "lower", "unconstrained")


def map_hdus(found: "FieldMap") -> fits.HDUList:
    """The medians, blank where there is only a limit; each end of the intervals; and the table."""
    layout, slit = found.layout, found.slits[0]
    cards = _coordinates(layout) | _observer(found) | {"ORIGIN": f"ctr-sbi {__version__}"}
    cards |= {"LINE": slit.line.name.encode("ascii", "replace").decode(), "VERDICT": found.verdict}
    cards |= {key.upper(): x for key, x in vars(found.posterior.making.basis).items()}
    limits = np.select([layout.limits == name for name in _LIMITS], range(len(_LIMITS)))
    images = layout.images | {"median": np.where(limits > 0, np.nan, layout.images["median"])}
    in_time = "CTYPE3" in cards
    units = fits.HDUList()
    for name, image in (
        *((x, images[x].astype("f4")) for x in ENDS),
        ("limit", limits.astype("i2")),
        ("failed", layout.failed.astype("i2")),
    ):
        own = {"BUNIT": "G", "BTYPE": "mean magnetic field strength"}
        if name == "limit":
            own = {f"LIMIT{code}": kind or "none" for code, kind in enumerate(_LIMITS)}
        elif name == "failed":
            own = {"BTYPE": "1 where the slit failed its check"}
        header = fits.Header({"EXTNAME": name.upper()} | cards | own)
        units.append(
            (fits.ImageHDU if units else fits.PrimaryHDU)(
                image[:, None] if in_time else image, header
            )
        )
    table = stored_table(found)
    table.meta = {}
    units.append(fits.BinTableHDU(table, name="CELLS"))
    return units


def stored_table(found: "FieldMap") -> Any:
    """astropy reads empty text as a missing value, so in a file no limit is called "none"."""
    table = found.table()
    table["limit"] = [limit or "none" for limit in table["limit"]]
    return table


def _coordinates(layout: Layout) -> dict[str, Any]:
    width, seconds = layout.edges[1] - layout.edges[0], layout.seconds
    later: tuple[str, str, float, float] = ("STEP", "", 0, 1)
    if layout.kind == SERIES and seconds is not None:
        step = (seconds[-1] - seconds[0]) / (len(seconds) - 1)
        if (
            step
            and np.abs((seconds - seconds[0]) / step - np.arange(len(seconds))).max() < _ON_TIME
        ):
            later = ("UTC", "s", seconds[0], step)
    if layout.sky is None:
        return _axes(("POSITION", "arcsec", layout.edges[0] + width / 2, width), later)
    first, *steps = layout.sky
    # CDELT belongs to an axis of the sky, whichever way the slit runs.
    sizes = np.linalg.norm(steps, axis=0)
    sky = [(name, "arcsec", first[n], sizes[n]) for n, name in enumerate(("HPLN-TAN", "HPLT-TAN"))]
    turn = {f"PC{i + 1}_{j + 1}": steps[j][i] / sizes[i] for i in (0, 1) for j in (0, 1)}
    return _axes(*sky, *([later] if layout.kind == SERIES else [])) | turn


def _axes(*axes: tuple[str, str, float, float]) -> dict[str, Any]:
    keys = ("CTYPE", "CUNIT", "CRVAL", "CDELT", "CRPIX")
    return {
        f"{key}{number}": value
        for number, values in enumerate(axes, 1)
        for key, value in zip(keys, (*values, 1.0), strict=True)
    }


def _observer(found: "FieldMap") -> dict[str, Any]:
    """What the input stated. Without a place for the observer, sunpy assumes the Earth."""
    times, reduced = sorted(x.time for x in found.slits if x.time), found.slits[0].reduction
    cards = {
        "DATE-OBS": found.posterior.slit.time,
        "DATEREF": times[0] if times else None,
        "RSUN_OBS": reduced.solar_radius,
        "RSUN_REF": 1e3 * SOLAR_RADIUS_KM,
        "DSUN_OBS": reduced.distance,
        "HGLN_OBS": reduced.longitude,
        "HGLT_OBS": reduced.latitude,
        "CRLN_OBS": reduced.carrington_longitude,
        "CRLT_OBS": None if reduced.carrington_longitude is None else reduced.latitude,
    }
    return {key: value for key, value in cards.items() if value is not None}
