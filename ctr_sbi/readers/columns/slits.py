"""From a table to a slit: choose the columns, drop what is missing, convert the units."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ctr_sbi.observing.reduced import InFile
from ctr_sbi.observing.slit import Slit, from_columns
from ctr_sbi.readers.columns import geometry, statements, units
from ctr_sbi.readers.columns.channels import channel_columns
from ctr_sbi.readers.columns.frame import sky_points, to_limb_frame
from ctr_sbi.readers.columns.header_times import stated_moment
from ctr_sbi.readers.columns.missing import Pixels, masked
from ctr_sbi.readers.columns.observer import Observer
from ctr_sbi.readers.columns.positions import positions
from ctr_sbi.readers.tables.formats import read_table
from ctr_sbi.readers.tables.names import ColumnChoice, assign_roles, list_names, parse_choice
from ctr_sbi.readers.tables.raw_table import Column, RawTable
from ctr_sbi.simulators import Line
from ctr_sbi.support.defaults import ASSUMED_LIMB
from ctr_sbi.support.errors import InputError, positive
from ctr_sbi.support.findings import INFO, Finding, has_code

_NOISE_MISMATCH = 1.1


def read_slit(
    source: Any,
    *,
    sigma: float | None = None,
    unit: str | None = None,
    columns: ColumnChoice = None,
    q_reference: Any = ASSUMED_LIMB,
    angle_unit: str | None = None,
    solar_radius: Any = None,
    date: Any = None,
    pixel_scale: float | None = None,
    psf_fwhm: float | None = None,
    extension: str | int | None = None,
    line: Line | str | None = None,
    channels: Sequence[str] = (),
    v_alone: bool = False,
) -> Slit:
    """Read one slit from a table of line-centre values.

    Args:
        source: A path ("-" is standard input) or an open file: delimited text, a table that
            astropy writes, npz or an IDL save file. Or HDUs, an astropy Table, a DataFrame or a
            mapping.
        sigma: The noise in percent, whatever the file's unit. It replaces a noise column.
        unit: "percent", "fraction" or "stokes", for a file that does not say.
        columns: Roles to column names or numbers from 1, as {"q": "QI"} or "mu=1,q=2,u=3".
        q_reference: The file's positive Q: "limb", "radial", or degrees from the limb's
            tangent (one, or one a row), counted towards the file's positive U. With x and y also
            "north", "west" or "slit", perhaps plus degrees counter-clockwise, as in "north+30".
            By default it comes from POLCCONV and POLCANGL, or else is assumed to be "limb".
        angle_unit: "deg" or "rad", for a heliocentric angle without a unit.
        solar_radius: Apparent radius in arcsec, for mu from x and y or a distance to the limb.
        date: From which that radius is computed, unless the header states a radius or distance.
        pixel_scale: Arcsec a row, for a file without positions.
        psf_fwhm: Width of the point-spread function in arcsec.
        extension: Name or number of the FITS extension, where several hold a slit.
        line: A `Line` or the name of one. By default the file's, or else Lyman-alpha.
        channels: Further columns to keep, by name. Those called channel_NAME always are.
        v_alone: Read B_LOS and no Q or U, as is done anyway for a table that has nothing else.

    Returns:
        The slit. Its `notes` and `warnings` say what was assumed or dropped.

    Raises:
        InputError: For whatever is damaged or ambiguous, with the cause and the fix.

    >>> read_slit({"mu": [0.3, 0.5], "Q/I [%]": [-0.2, 0.1], "U/I [%]": [0.1, 0]}, sigma=0.05)
    Slit(2 pixels, mu from 0.3 to 0.5)
    """
    sigma, pixel_scale = positive("--sigma", sigma, "%"), positive("--pixel-scale", pixel_scale)
    if unit not in (None, *units.UNITS) or angle_unit not in (None, "deg", "rad"):
        raise InputError(f"unit must be one of {units.UNITS}, and angle_unit deg or rad.")
    chosen = parse_choice(columns)
    try:
        with np.errstate(all="ignore"):
            table = read_table(source, chosen, extension)
            table.keywords = statements.unpacked(table.keywords)
            warnings, observer = table.warnings, Observer(solar_radius, date, table.keywords)
            roles = masked(assign_roles(table.columns, chosen), table.columns, warnings)
            v_alone = v_alone or _has_v_alone(table, roles)
            pixels = Pixels(_needed(table, roles, sigma, v_alone), roles.get("i"))
            mu = _mu(pixels, angle_unit, observer)
            line = statements.line_for(table.keywords, line, warnings)
            found, bright = units.Polarization({}), np.ones(len(mu), bool)
            if not v_alone:
                found = units.to_percent(pixels.polarization(), unit, table, sigma, line)
                bright = np.isfinite(found.values["q"])
            pixels.drop(~bright, "no intensity")
            further = channel_columns(roles, table.columns, channels, pixels.rows, warnings)
            whole = np.asarray(np.isfinite([pixels.rows, *further.values()]).all(0))
            pixels.drop(~whole, "a missing value")
            values = {role: column[bright][whole] for role, column in found.values.items()}
            rows, linear, stated = pixels.rows, {}, True
            position = positions(roles, rows, pixel_scale, observer)
            if not v_alone:
                linear["sigma"] = _noise(values, sigma, found.notes)
                linear["q"], linear["u"], stated = to_limb_frame(
                    values["q"], values["u"], q_reference, roles, rows, observer, warnings
                )
            unused = observer.unused_options()
            if angle_unit and "angle" not in pixels.columns:
                unused.append("--angle-unit")
            settings: dict[str, Any] = observer.settings() | ({"noise": "given"} if sigma else {})
            settings["in_file"] = InFile(len(pixels.rows) + pixels.dropped.total())
            warnings += [
                Finding(
                    "option-unused", INFO, f"{flag} was not used: mu comes from another column."
                )
                for flag in unused
            ]
            earlier = {
                kind: statements.stated_remarks(table.keywords, kind)
                for kind in ("notes", "warnings")
            }
            return from_columns(
                {"mu": mu[bright][whole], **linear, "position": position}
                | {name: column[whole] for name, column in further.items()},
                q_stated=stated,
                time=stated_moment(table.keywords, "DATE-AVG") or observer.given_time(),
                **_on_the_sky(roles, rows, observer, placed="x" in pixels.columns),
                reduction=replace(statements.stated_reduction(table.keywords), **settings),
                psf_fwhm=table.keywords.get("PSF_FWHM") if psf_fwhm is None else psf_fwhm,
                line=line,
                rows=rows,
                dropped=pixels.dropped + statements.stated_drops(table.keywords),
                notes=list(dict.fromkeys([*earlier["notes"], *found.notes, *observer.notes])),
                warnings=[*earlier["warnings"], *warnings, *found.warnings, *pixels.account()],
            )
    except InputError as error:
        if isinstance(source, str | os.PathLike):
            raise InputError(f"{source}: {error}") from None
        raise


def _on_the_sky(
    roles: dict[str, Column], rows: np.ndarray, observer: Observer, *, placed: bool
) -> dict[str, np.ndarray]:
    """Beside a column of mu, a bare x and y may count pixels, so they need a unit or more name."""
    stated = all(x in roles and (roles[x].unit or len(roles[x].name) > 1) for x in "xy")
    points = sky_points(roles, rows, replace(observer, notes=[])) if placed or stated else None
    return {} if points is None else {"solar_x": points.real, "solar_y": points.imag}


def _has_v_alone(table: RawTable, roles: dict[str, Column]) -> bool:
    """Two columns without a role may be Q and U under names that are not known."""
    unknown = len(table.columns) - len(roles)
    return "b_los" in roles and not roles.keys() & {"q", "u"} and unknown < 2


def _needed(
    table: RawTable, roles: dict[str, Column], sigma: float | None, v_alone: bool
) -> dict[str, Column]:
    place, signals = geometry.mu_roles(roles), ["b_los", "b_los_sigma"] if v_alone else ["q", "u"]
    missing = [role for role in signals if role not in roles] + ([] if place else ["mu"])
    if missing:
        faults = [c.fault for c in table.columns if c.fault and has_code([c.fault], "pickle")]
        raise InputError(
            f"No column for {' or '.join(missing)} among {list_names(table.columns) or 'none'}. "
            f"Add it, or name it with --columns {missing[0]}=NAME. {' '.join(faults[:1])}".strip()
        )
    noise = [role for role in ("sigma", "sigma_q", "sigma_u") if role in roles and sigma is None]
    if v_alone:
        noise = []
    elif sigma is None and "sigma" not in noise and len(noise) < 2:
        raise InputError(
            "No column gives the noise of both q and u. Add a sigma column, or give --sigma in "
            "percent, such as 0.05."
        )
    needed = {role: roles[role] for role in (*place, *signals, *noise)}
    for role, column in needed.items():
        if len(column.numbers()) and np.isnan(column.values).all():
            remedy = "Give --sigma in percent." if role in noise else "Fill it in."
            raise InputError(f"The column {column.name!r} is empty: no pixel is left. {remedy}")
    if position := roles.get("position"):
        if position.fault:
            table.warnings.append(f"The positions were ignored. {position.fault}")
        elif len(position.values) > 1 and np.isfinite(position.values).any():
            needed["position"] = position
    return needed


def _mu(pixels: Pixels, angle_unit: str | None, observer: Observer) -> np.ndarray:
    if "mu" in pixels.columns:
        column = pixels.columns["mu"]
        if units.ratio_factor(column.unit) not in (None, 100.0):
            raise InputError(f"mu is given in {column.unit!r}. Write it as a cosine, from 0 to 1.")
        zero = column.values == 0
        # One zero is the limb itself; a run of them is how many programs mark what lies beyond.
        mu = np.where(zero & (1 < zero.sum() < len(zero)), np.nan, column.values)
    elif "angle" in pixels.columns:
        mu = geometry.mu_from_angle(pixels.columns["angle"], angle_unit)
    else:
        mu = geometry.mu_from_place(pixels.columns, observer)
    pixels.drop(np.isnan(mu), "lying off the limb")
    return mu[~np.isnan(mu)]


def _noise(values: dict[str, np.ndarray], sigma: float | None, notes: list[str]) -> np.ndarray:
    if sigma is not None:
        if sigma < units.POSSIBLE_NOISE[0]:
            raise InputError(f"--sigma is in percent, and {sigma:g} % is too low. 0.05 is typical.")
        notes.append(f"The noise is the given {sigma:g} %.")
        noise = np.full(len(values["q"]), sigma)
    else:
        columns = np.stack([column for role, column in values.items() if "sigma" in role])
        if np.median(columns.max(0) / columns.min(0)) > _NOISE_MISMATCH:
            raise InputError(
                "sigma_q and sigma_u differ by more than 10 %, and the model has one sigma a "
                "pixel. Add noise to the better one until they match, or give --sigma."
            )
        noise = np.sqrt(np.mean(columns**2, 0)) if len(columns) > 1 else columns[0]
        if len(columns) > 1:
            notes.append("sigma is the root mean square of the noise columns.")
    _check_scatter(values, noise)
    return noise


def _check_scatter(values: dict[str, np.ndarray], noise: np.ndarray) -> None:
    """Noise alone gives a median |q| of 0.67 sigma; a column in a wrong unit gives far less."""
    for role in "qu":
        scatter = np.median(np.abs(values[role]) / noise)
        if len(noise) >= 10 and scatter < 0.08:
            raise InputError(
                f"{role.upper()}/I scatters far less than sigma says that it must, so their units "
                "differ, or it holds no noise. Give each column's unit in the header, as in q [%]."
            )
