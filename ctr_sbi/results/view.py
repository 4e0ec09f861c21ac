"""All that the pictures need of a result, so that a saved one is drawn as a fresh one is."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from ctr_sbi.observing.slit import LOBES, Slit, columns_of
from ctr_sbi.posterior.basis import BOTH, HANLE, ZEEMAN
from ctr_sbi.posterior.densities.density import Density
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.posterior.prediction import Prediction
from ctr_sbi.posterior.rests_on import field_from

BAND_LEVELS = (0.025, 0.16, 0.84, 0.975)
# A result keeps so many pixels, evenly thinned beyond that.
_MOST_STORED = 20_000
_MOST_DEGREE = 4
# For all slits together. The fit check's first look has too few for a steady band.
_BAND_REPLICATES = 48
# In standard deviations, by Student's t for as few as 16 replicates.
_REACH_95 = 2.2
OWN, PRIOR, _FIELD_CELLS = "posterior", "prior", 100


@dataclass(frozen=True)
class Band:
    """What the model expects of one channel, as smooth functions of mu.

    The replicates are few, so their own mean and quantiles would wiggle like fitted structure.
    `level` holds 95 % of the means over a whole slit, which a zero level or large structure moves.
    """

    ends: list[float]
    mean_terms: list[float]
    log_scatter_terms: list[float]
    quantiles: list[float]
    level: list[float] | None = None

    @classmethod
    def fitted(cls, replicates: np.ndarray, mu: np.ndarray, *, flat: bool) -> "Band":
        """From (R, N) values at mu (N,). A `flat` mean is the same at every mu."""
        ends = np.sqrt([mu.min(), mu.max()]).tolist()
        degree = min(_MOST_DEGREE, math.ceil(12 * np.ptp(mu) - 0.2), len(np.unique(mu)) // 4)
        basis = chebyshev.chebvander(_scaled(mu, ends), degree)
        mean = np.linalg.lstsq(basis, replicates.mean(0))[0]
        if flat:
            mean = np.median(replicates) * (np.arange(len(mean)) == 0)
        residuals, coarse = replicates - basis @ mean, basis[:, : degree // 2 + 1]
        scatter = np.linalg.lstsq(coarse, np.log(residuals.std(0) + 1e-12))[0]
        quantiles = np.quantile(residuals / np.exp(coarse @ scatter), BAND_LEVELS)
        means = replicates.mean(1)
        level = means.mean() + np.array([-_REACH_95, _REACH_95]) * means.std(ddof=1)
        return cls(ends, mean.tolist(), scatter.tolist(), quantiles.tolist(), level.tolist())

    def at(self, mu: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean, the scatter, and (4, N) the quantiles at BAND_LEVELS."""
        x = _scaled(mu, self.ends)
        mean = chebyshev.chebval(x, self.mean_terms)
        scatter = np.exp(chebyshev.chebval(x, self.log_scatter_terms))
        return mean, scatter, mean + np.outer(self.quantiles, scatter)


def _scaled(mu: np.ndarray, ends: list[float]) -> np.ndarray:
    return (2 * np.sqrt(mu) - sum(ends)) / max(ends[1] - ends[0], 1e-9)


@dataclass(frozen=True)
class SlitView:
    columns: dict[str, np.ndarray]
    bands: dict[str, Band]


@dataclass(frozen=True)
class FieldView:
    """`curves` are densities in even cells of b: by signals with the result's own first, and the
    prior. `summary` is the row of the field in gauss."""

    curves: dict[str, list[float]]
    summary: Mapping[str, Any]


@dataclass(frozen=True)
class View:
    """`field_column` is the column of b, if the result has a field in gauss."""

    names: tuple[str, ...]
    labels: list[str]
    ranges: list[tuple[float, float]]
    field_column: int | None
    critical_field: float | None
    density: Density
    slits: list[SlitView]
    line: str | None
    method: str
    verdict: str | None
    p_value: float | None
    field: FieldView | None


def field_column(posterior: Posterior) -> int | None:
    fields = (posterior.traits.parameter(name).is_field for name in posterior.parameter_names)
    return next((column for column, is_field in enumerate(fields) if is_field), None)


def in_gauss(critical_field: float, b: np.ndarray) -> np.ndarray:
    """The mean field, which stays finite at b = 1."""
    return critical_field * b / np.maximum(1 - b, 1e-7)


def named_draws(posterior: Posterior, theta: Tensor) -> dict[str, np.ndarray]:
    """Draws (..., D) by the parameters' names, with the field in gauss where there is one."""
    columns = dict(zip(posterior.parameter_names, theta.movedim(-1, 0).numpy(), strict=True))
    if (column := field_column(posterior)) is not None:
        b = theta[..., column].double().numpy()
        critical_field = (posterior.line or posterior.slit.line).critical_field
        columns["field_gauss"] = in_gauss(critical_field, b)
    return columns


def view_of(posterior: Posterior) -> View:
    names, line, curves = posterior.parameter_names, posterior.line, _field_curves(posterior)
    return View(
        names,
        _labels(posterior),
        list(posterior.prior.box.ranges.values()),
        field_column(posterior),
        (line or posterior.slit.line).critical_field,
        posterior.density,
        _slit_views(posterior),
        str(line) if line else None,
        posterior.method,
        posterior.verdict,
        posterior.fit.p_value,
        FieldView(curves, posterior.summary()["field_gauss"]) if curves else None,
    )


def field_curve(density: Density, column: int) -> list[float]:
    edges, profile = density.profile(column)
    below = np.cumsum([0, *(profile * np.diff(edges))])
    return _in_cells(np.interp(np.linspace(0, 1, _FIELD_CELLS + 1), edges, below / below[-1]))


def _in_cells(below: Any) -> list[float]:
    return np.round(_FIELD_CELLS * np.diff(below), 4).tolist()


def _field_curves(posterior: Posterior) -> dict[str, list[float]]:
    if (column := field_column(posterior)) is None or "field_gauss" not in posterior.summary():
        return {}
    each = {posterior.signals if posterior.without_zeeman else OWN: posterior}
    for signals in (ZEEMAN, HANLE, BOTH) if posterior.without_zeeman else ():
        if field_from(posterior, signals):
            each[signals] = posterior.with_signals(signals)
    below = [posterior.prior.mass_below(column, b) for b in np.linspace(0, 1, _FIELD_CELLS + 1)]
    return {name: field_curve(x.density, column) for name, x in each.items()} | {
        PRIOR: _in_cells(below)
    }


def mean_level(slits: Sequence[SlitView], name: str) -> tuple[float, float, float] | None:
    """The mean of one channel, and the range in which the model expects that of a slit."""
    rows = [
        (x.columns[name].mean(), *level)
        for x in slits
        if name in x.bands and (level := x.bands[name].level)
    ]
    return tuple(np.mean(rows, 0).tolist()) if rows else None


def stored_observation(posterior: Posterior) -> dict[str, Any]:
    """The part of a view that a result's record and draws do not hold."""
    slits = _slit_views(posterior)
    step = math.ceil(sum(len(slit.columns["mu"]) for slit in slits) / _MOST_STORED)
    return {
        "labels": _labels(posterior),
        "prior": posterior.prior.box.ranges,
        "field_column": field_column(posterior),
        "critical_field": (posterior.line or posterior.slit.line).critical_field,
        "field_curves": _field_curves(posterior),
        "thinned_by": step,
        "slits": [
            {
                "columns": {name: _digits(x[::step]) for name, x in slit.columns.items()},
                "bands": {name: vars(band) for name, band in slit.bands.items()},
            }
            for slit in slits
        ],
    }


def stored_slits(observation: Mapping[str, Any]) -> list[SlitView]:
    return [
        SlitView(
            {name: np.array(values, float) for name, values in slit["columns"].items()},
            {name: Band(**band) for name, band in slit["bands"].items()},
        )
        for slit in observation.get("slits", ())
    ]


def _digits(values: np.ndarray) -> list[float]:
    return np.round(values, 6 - math.floor(math.log10(np.abs(values).max() or 1))).tolist()


def _labels(posterior: Posterior) -> list[str]:
    parameters = {name: posterior.traits.parameter(name) for name in posterior.parameter_names}
    return [
        (x.label or name) + (f" ({x.unit})" if x.unit else "") for name, x in parameters.items()
    ]


@torch.no_grad()
def _slit_views(posterior: Posterior) -> list[SlitView]:
    if not posterior.predictions:
        return [SlitView(_columns(slit), {}) for slit in posterior.analysed]
    count = _BAND_REPLICATES // len(posterior.predictions)
    return [SlitView(_columns(x.slit), _bands(x.enlarged(count))) for x in posterior.predictions]


def _columns(slit: Slit) -> dict[str, np.ndarray]:
    return {name: x.numpy() for name, x in columns_of(slit).items()} | {"pixel": slit.rows * 1.0}


def _bands(prediction: Prediction) -> dict[str, Band]:
    values = dict(zip("qu", prediction.values, strict=True)) | prediction.channels
    mu = prediction.slit.mu.numpy()
    return {
        name: Band.fitted(x[1:].double().numpy(), mu, flat=name in ("u", *LOBES))
        for name, x in values.items()
        if name != "intensity" and name in columns_of(prediction.slit)
    }
