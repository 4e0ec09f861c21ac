"""One call that draws whatever it is given."""

import io
from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure

from ctr_sbi.errors import InputError
from ctr_sbi.inference.posterior import Posterior
from ctr_sbi.plots.comparison import comparison_figure
from ctr_sbi.plots.result import result_figure
from ctr_sbi.plots.spectra import draw_slit, extraction_figure, spectra_figure
from ctr_sbi.plots.style import panels, plot_style
from ctr_sbi.slit import Slit
from ctr_sbi.spectra.spectra import Extraction, Spectra


class _ShownInCell(Figure):
    """A notebook shows a plain Figure only once pyplot has chosen a backend."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


def plot(*things: Any, title: str | None = None) -> Figure:
    """Draw a posterior, several to compare, a slit or spectra. pyplot and its style are untouched.

    Args:
        things: A `Posterior`, a `Slit`, spectra or their `extract`; or several posteriors, also
            as a list or as a mapping from their labels.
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
        case Posterior():
            return result_figure(thing, title or "Slit")
        case Extraction():
            return extraction_figure(thing, title or "Spectra")
        case Spectra():
            figure = spectra_figure(thing)
        case Slit():
            figure, axes = panels(2, 1, height=2.2)
            draw_slit(axes, thing)
        case [only]:
            return _figure(only, title)
        case _:
            return comparison_figure(_comparable(thing), title or "")
    figure.suptitle(title or "", parse_math=False)
    return figure


def _comparable(given: Any) -> dict[str, Posterior]:
    listed = list(given.values()) if isinstance(given, Mapping) else given
    if not (
        isinstance(listed, list | tuple)
        and listed
        and all(isinstance(p, Posterior) for p in listed)
    ):
        raise InputError("plot takes a Posterior or several, a Slit, or spectra.")
    axes = {(p.parameter_names[:2], p.line and p.line.critical_field) for p in listed}
    if len(axes) > 1 or len(listed[0].parameter_names) < 2:
        raise InputError("Posteriors to compare need the same first two parameters, and one line.")
    labels = (
        given
        if isinstance(given, Mapping)
        else (f"{n}: {p.method}" for n, p in enumerate(listed, 1))
    )
    return dict(zip(map(str, labels), listed, strict=True))
