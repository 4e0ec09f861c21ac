"""One observed or simulated slit."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctr_sbi.observing.reduced import Reduced
from ctr_sbi.simulators.physics.line import Line, as_line
from ctr_sbi.support.environment import SentByValue
from ctr_sbi.support.errors import InputError, name_pixels, name_rows
from ctr_sbi.support.findings import reworded
from ctr_sbi.support.notebook import Shown
from ctr_sbi.support.times import iso_time, mean_time

LINEAR = ("q", "u", "sigma")
_COLUMNS = ("mu", *LINEAR)
# What a slit of V alone holds in their place. Nothing reads it.
_UNMEASURED = {"q": 0.0, "u": 0.0, "sigma": 0.1}
ON_THE_SKY = ("solar_x", "solar_y")
_PLACES = ("position", *ON_THE_SKY)
# The channels that every slit may have, with their units.
BUILT_IN = {
    "intensity": None,
    "b_los": "G",
    "b_los_sigma": "G",
    "b_los_outer": "G",
    "b_los_outer_sigma": "G",
}
# B_LOS from the inner and from the outer lobes of Stokes V. Each has a noise, NAME_sigma.
LOBES = {"b_los": "B_LOS", "b_los_outer": "B_LOS of the outer lobes"}
NOISES = ("sigma", *(f"{name}_sigma" for name in LOBES))


class Slit(SentByValue, Shown):
    """Line-centre polarization along a slit, held as float64 tensors of one length.

    Arguments may be arrays, tensors or astropy Quantities. Plain numbers are in percent (q, u,
    sigma), arcsec (position, psf_fwhm) and gauss (b_los, b_los_outer and their noises).

    Args:
        mu: Cosine of the heliocentric angle of each pixel.
        q: Q/I, positive parallel to the nearest limb. A slit with b_los may lack q, u and sigma;
            its `v_alone` is then true, and they hold placeholders.
        u: U/I.
        sigma: Standard deviation of the noise in q and in u; one number, or one a pixel.
        position: Place along the slit. Only correlated models need it.
        psf_fwhm: Width of the point-spread function. Correlated models assume 3 without it.
        line: A `Line` or the name of one; Lyman-alpha in FAL-C by default.
        rows: The number by which messages call each pixel; 1, 2, ... by default.
        dropped: How many pixels of the source were left out, by reason.
        notes: How the source was read.
        warnings: What in the reading deserves a look. Posteriors repeat them.
        intensity: Of the line's core, in any unit.
        b_los: The longitudinal field from the inner lobes of V, positive towards the observer.
        b_los_sigma: Its noise; one number, or one a pixel. The two go together.
        channels: Any further values, one a pixel, by the names that a simulator gives them.
        q_stated: The source stated the direction of positive Q, so it was not assumed.
        reduction: The settings that made it from spectra, for the methods paragraph.
        solar_x: Helioprojective x of each pixel, in arcsec. Maps and tables use it.
        solar_y: The same for y. The two go together.
        time: Of the observation in UTC: ISO text, a datetime or an astropy Time.
        b_los_outer: The longitudinal field from the outer lobes, which form lower. It needs b_los.
        b_los_outer_sigma: Its noise. The two go together.

    >>> len(Slit(mu=[0.3, 0.5], q=[-0.2, 0.1], u=[0.05, 0.0], sigma=0.05))
    2
    """

    def __init__(
        self,
        mu: Any,
        q: Any = None,
        u: Any = None,
        sigma: Any = None,
        position: Any = None,
        *,
        psf_fwhm: Any = None,
        line: Line | str | None = None,
        rows: Any = None,
        dropped: Mapping[str, int] | None = None,
        notes: Sequence[str] = (),
        warnings: Sequence[str] = (),
        intensity: Any = None,
        b_los: Any = None,
        b_los_sigma: Any = None,
        channels: Mapping[str, Any] | None = None,
        q_stated: bool = False,
        reduction: Reduced | None = None,
        solar_x: Any = None,
        solar_y: Any = None,
        time: Any = None,
        b_los_outer: Any = None,
        b_los_outer_sigma: Any = None,
    ) -> None:
        columns = {"mu": _numbers("mu", mu, "")}
        self.v_alone = q is None and u is None and b_los is not None
        for name, values in zip(LINEAR, (q, u, sigma), strict=True):
            if self.v_alone:
                values = np.full(columns["mu"].shape, _UNMEASURED[name])
            elif values is None:
                raise InputError(f"A slit needs {name}: give q, u and sigma, or b_los alone.")
            columns[name] = _numbers(name, values, "%")
        built_in = (intensity, b_los, b_los_sigma, b_los_outer, b_los_outer_sigma)
        columns |= _channel_columns(dict(zip(BUILT_IN, built_in, strict=True)), channels or {})
        for name in NOISES:
            if name in columns and columns[name].ndim == 0:
                columns[name] = np.full(columns["mu"].shape, columns[name])
        if (solar_x is None) != (solar_y is None):
            raise InputError("solar_x and solar_y go together. Give both in arcsec, or neither.")
        for name, place in zip(_PLACES, (position, solar_x, solar_y), strict=True):
            if place is not None:
                columns[name] = _numbers(name, place, "arcsec")
        _check_shapes(columns)
        self.rows = np.arange(1, len(columns["mu"]) + 1) if rows is None else np.asarray(rows)
        if self.rows.shape != columns["mu"].shape:
            raise InputError("rows must hold one number for each pixel.")
        _check_values(columns, self.rows)

        tensors = {name: torch.from_numpy(values) for name, values in columns.items()}
        self.mu, self.q, self.u = tensors["mu"], tensors["q"], tensors["u"]
        self.sigma = tensors["sigma"]
        self.position, self.solar_x, self.solar_y = map(tensors.get, _PLACES)
        self.time = None if time is None else iso_time(time)
        self.intensity, self.b_los = tensors.get("intensity"), tensors.get("b_los")
        self.b_los_sigma, self.b_los_outer = tensors.get("b_los_sigma"), tensors.get("b_los_outer")
        self.b_los_outer_sigma = tensors.get("b_los_outer_sigma")
        self.channels = {name: tensors[name] for name in channels or {}}
        self.q_stated, self.reduction = q_stated or self.v_alone, reduction or Reduced()
        self.psf_fwhm = None if psf_fwhm is None else psf_width(psf_fwhm)
        self.line = as_line(line)
        self.dropped = dict(dropped or {})
        self.notes, self.warnings = tuple(notes), tuple(warnings)

    def __setstate__(self, state: Any) -> None:
        # A slit that an earlier release pickled has no channels.
        vars(self).update(
            dict.fromkeys((*BUILT_IN, *ON_THE_SKY, "time")),
            channels={},
            q_stated=False,
            v_alone=False,
            reduction=Reduced(),
        )
        super().__setstate__(state)

    # Else one slit given in place of many would pass as slits of one pixel.
    __iter__ = None

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, keep: Any) -> "Slit":
        """The pixels picked by a slice, a mask or indices."""
        chosen = keep.cpu().numpy() if isinstance(keep, Tensor) else keep
        index = torch.from_numpy(np.arange(len(self))[chosen].reshape(-1).copy())
        columns = {name: values[index] for name, values in columns_of(self).items()}
        return like(self, columns, rows=self.rows[index.numpy()])

    def with_line(self, line: Line | str) -> "Slit":
        """The same pixels, taken as another line or under another atmosphere."""
        slit = object.__new__(type(self))
        vars(slit).update(vars(self), line=as_line(line))
        return slit

    def shown(self) -> tuple[str, list[list[str]], list[str]]:
        noise = "no Q and U" if self.v_alone else f"{self.sigma.median():.2g} %"
        rows = [["line", str(self.line)], ["median sigma", noise]]
        return repr(self), rows + [["note", text] for text in self.notes], list(self.warnings)

    def __repr__(self) -> str:
        return f"Slit({name_pixels(len(self))}, mu from {self.mu.min():.3g} to {self.mu.max():.3g})"


def channels_of(slit: Slit) -> dict[str, Tensor]:
    """All that a slit has for each pixel beside mu, q, u, sigma and the position."""
    built_in = {name: getattr(slit, name) for name in BUILT_IN}
    return {name: x for name, x in built_in.items() if x is not None} | slit.channels


def columns_of(slit: Slit) -> dict[str, Tensor]:
    placed = {} if slit.position is None else {"position": slit.position}
    on_the_sky = {} if slit.solar_x is None else {name: getattr(slit, name) for name in ON_THE_SKY}
    measured = {x: getattr(slit, x) for x in _COLUMNS if not (slit.v_alone and x in LINEAR)}
    return placed | measured | channels_of(slit) | on_the_sky


def from_columns(columns: Mapping[str, Any], **facts: Any) -> Slit:
    """The inverse of `columns_of`. `facts` are the other arguments of Slit."""
    named = {name: x for name, x in columns.items() if name in (*_COLUMNS, *_PLACES, *BUILT_IN)}
    others = {name: x for name, x in columns.items() if name not in named}
    return Slit(**named, channels=others, **facts)


def like(slit: Slit, columns: Mapping[str, Any] | None = None, **changes: Any) -> Slit:
    """The same slit with other columns, or with other values of Slit's further arguments."""
    kept = (
        "psf_fwhm",
        "line",
        "rows",
        "dropped",
        "notes",
        "warnings",
        "q_stated",
        "reduction",
        "time",
    )
    facts = {name: getattr(slit, name) for name in kept} | changes
    return from_columns(columns_of(slit) if columns is None else columns, **facts)


def without(slit: Slit, *channels: str) -> Slit:
    channels = (*channels, *LOBES) if "b_los" in channels else channels
    names = {*channels, *(f"{name}_sigma" for name in channels if name in BUILT_IN)}
    return like(slit, {name: x for name, x in columns_of(slit).items() if name not in names})


def signal_of(slit: Slit) -> np.ndarray:
    """What tells it from other slits at the same place: Q/I, or else B_LOS."""
    return (slit.b_los if slit.v_alone and slit.b_los is not None else slit.q).numpy()


def turned(slit: Slit) -> Slit:
    """With the direction of positive Q turned by a right angle."""
    other = slit.with_line(slit.line)
    other.q, other.u = -slit.q, -slit.u
    return other


def runs_in_order(values: np.ndarray) -> bool:
    """Whether rows follow their neighbours on the Sun, in one slit or several, unshuffled."""
    directions = np.sign(np.diff(values))
    # Shuffled rows turn at two in three.
    return bool(np.count_nonzero(np.diff(directions[directions != 0])) <= len(values) / 4)


def join(slits: Sequence[Slit]) -> Slit:
    """All their pixels as one slit, without positions. Messages say which slit they are about."""
    if len(slits) == 1:
        return slits[0]
    each = [columns_of(slit) for slit in slits]
    names = [name for name in each[0] if name != "position" and all(name in x for x in each)]
    return from_columns(
        {name: torch.cat([columns[name] for columns in each]) for name in names},
        q_stated=all(slit.q_stated for slit in slits),
        psf_fwhm=max((x.psf_fwhm for x in slits if x.psf_fwhm is not None), default=None),
        line=slits[0].line,
        time=mean_time([slit.time for slit in slits]),
        dropped=sum((Counter(slit.dropped) for slit in slits), Counter()),
        notes=numbered([slit.notes for slit in slits]),
        warnings=numbered([slit.warnings for slit in slits]),
    )


def numbered(
    messages: Sequence[Sequence[str]], word: str = "Slit", numbers: Sequence[int] | None = None
) -> list[str]:
    """The messages of several slits as one list. Those that not all have name their slit."""
    common = [text for text in messages[0] if all(text in each for each in messages)]
    named = zip(numbers or range(1, len(messages) + 1), messages, strict=True)
    own = [reworded(x, f"{word} {n}: {x}") for n, each in named for x in each if x not in common]
    return list(dict.fromkeys(common + own))


def psf_width(value: Any) -> float:
    width = _numbers("psf_fwhm", value, "arcsec")
    if width.ndim or not 0 <= width < math.inf:
        raise InputError(f"The PSF width must be one number of arcsec, 0 or more, not {value}.")
    return float(width)


def _channel_columns(built_in: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, np.ndarray]:
    for name in LOBES:
        if (built_in[name] is None) != (built_in[f"{name}_sigma"] is None):
            raise InputError(
                f"{name} and {name}_sigma go together. Give both in gauss, or neither."
            )
    if built_in["b_los"] is None and built_in["b_los_outer"] is not None:
        raise InputError(
            "b_los_outer needs b_los, from the inner lobes. Give that too, or neither."
        )
    for name in own:
        taken = name in (*_COLUMNS, *_PLACES, *BUILT_IN)
        if taken or not (isinstance(name, str) and name.isidentifier()):
            raise InputError(
                f"A channel cannot be called {name!r}. Use letters, digits and underscores, and "
                "no name that is an argument of Slit."
            )
    given = {name: x for name, x in built_in.items() if x is not None} | dict(own)
    return {name: _numbers(name, x, BUILT_IN.get(name)) for name, x in given.items()}


def _numbers(name: str, values: Any, unit: str | None) -> np.ndarray:
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        values = values.numpy() if values.is_complex() else values.double().numpy()
    mask = getattr(values, "mask", False)
    if not callable(mask) and np.any(mask):
        raise InputError(f"{name} has masked values. read_slit() drops and counts such pixels.")
    if np.iscomplexobj(values):
        raise InputError(f"{name} is complex; give real numbers.")
    factor = 1.0
    if unit is not None and getattr(values, "unit", None) is not None:
        try:
            factor = values.unit.to(unit)
        except (TypeError, ValueError):
            raise InputError(
                f"{name} is in {values.unit}, which does not convert to {unit or 'a number'}."
            ) from None
    try:
        return np.array(np.asarray(values, dtype=float) * factor)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers.") from None


def _check_shapes(columns: dict[str, np.ndarray]) -> None:
    for name, values in columns.items():
        if values.ndim != 1:
            raise InputError(f"{name} must hold one value a pixel, not shape {values.shape}.")
    if len({len(values) for values in columns.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(values)}" for name, values in columns.items())
        raise InputError(f"The arrays differ in length: {lengths}. Give one value a pixel.")
    if not len(columns["mu"]):
        raise InputError("The slit is empty: it needs at least one pixel.")


def _check_values(columns: dict[str, np.ndarray], rows: np.ndarray) -> None:
    def refuse(bad: np.ndarray, name: str, fault: str, fix: str) -> None:
        if bad.any():
            where = name_rows(rows[bad].tolist())
            raise InputError(f"{name} {fault} in {where} ({columns[name][bad][0]:g}). {fix}")

    for name, values in columns.items():
        refuse(~np.isfinite(values), name, "is not finite", "read_slit() drops such pixels.")
    outside = (columns["mu"] < 0) | (columns["mu"] > 1)
    refuse(outside, "mu", "is outside [0, 1]", "Give the cosine of the heliocentric angle.")
    refuse(columns["sigma"] <= 0, "sigma", "is not positive", "Give the noise of q and u.")
    for name, fix in (
        ("intensity", "Leave such pixels out."),
        ("b_los_sigma", "Give it in gauss."),
        ("b_los_outer_sigma", "Give it in gauss."),
    ):
        if name in columns:
            refuse(columns[name] <= 0, name, "is not positive", fix)
