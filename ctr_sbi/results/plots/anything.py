"""One call that draws whatever it is given."""

import io
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from matplotlib.figure import Figure

from ctr_sbi.observing.slit import Slit
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.readers.spectra.reduction import Extraction
from ctr_sbi.readers.spectra.spectra import Spectra
from ctr_sbi.results.field_map import FieldMap
from ctr_sbi.results.plots.comparison import comparison_figure
from ctr_sbi.results.plots.extraction import (
    draw_slit,
    drawn_channels,
    extraction_figure,
    spectra_figure,
)
from ctr_sbi.results.plots.field_map import map_figure
from ctr_sbi.results.plots.inference import result_figure
from ctr_sbi.results.plots.style import panels, plot_style, set_title
from ctr_sbi.results.stored import Result
from ctr_sbi.results.view import View, view_of
from ctr_sbi.support.errors import InputError


class _ShownInCell(Figure):
    """A notebook shows a plain Figure only once pyplot has chosen a backend."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


def plot(*things: Any, title: str | None = None) -> Figure:
    """Draw a posterior, several to compare, a slit or spectra. pyplot and its style are untouched.

    Args:
        things: A `Posterior` or a saved result, a map, a `Slit`, spectra or their `extract`; or
            several posteriors, also as a list or as a mapping from their labels. Those of
            different lines are compared in gauss.
        title: Above the picture.

    Returns:
        A matplotlib Figure. Write it with its `savefig`.

    Raises:
        InputError: For anything else, or posteriors that have no common axes.

    >>> len(plot(Slit([0.3, 0.5], [-0.2, 0.1], [0.1, 0.0], 0.05)).axes)
    2
    """
    with plot_style():
        figure = _figure(things[0] if len(things) == 1 else things, title)
    figure.__class__ = _ShownInCell
    return figure


def _figure(thing: Any, title: str | None) -> Figure:
    match thing:
        case Posterior() | Result():
            return result_figure(_view(thing), title or "Slit")
        case FieldMap():
            return map_figure(thing, title)
        case Extraction():
            return extraction_figure(thing, title or "Spectra")
        case Spectra():
            figure = spectra_figure(thing)
        case Slit():
            figure, axes = panels(len(drawn_channels(thing)), 1, height=2.2)
            draw_slit(axes, thing)
        case [only]:
            return _figure(only, title)
        case _:
            return comparison_figure(_comparable(thing), title or "")
    set_title(figure, title or "")
    return figure


def _view(result: Posterior | Result) -> View:
    return view_of(result) if isinstance(result, Posterior) else result.view()


def _comparable(given: Any) -> dict[str, View]:
    listed = list(given.values()) if isinstance(given, Mapping) else given
    if not (
        isinstance(listed, list | tuple)
        and listed
        and all(isinstance(p, Posterior | Result) for p in listed)
    ):
        raise InputError("plot takes a Posterior or several, a map, a Slit, or spectra.")
    views = list(map(_view, listed))
    if len({(view.names[:2], view.field_column) for view in views}) > 1 or len(views[0].names) < 2:
        raise InputError("Posteriors to compare need the same first two parameters.")
    if views[0].field_column != 1:
        views = [replace(view, critical_field=views[0].critical_field) for view in views]
    lines = len({view.critical_field for view in views}) > 1
    numbered = (f"{n}: {view.line if lines else view.method}" for n, view in enumerate(views, 1))
    return dict(
        zip(map(str, given if isinstance(given, Mapping) else numbered), views, strict=True)
    )
