"""The look of every picture. Figures are made without pyplot, so no window or backend is needed."""

import base64
import contextlib
import io
import string
import textwrap
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import matplotlib
import torch
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, SubFigure
from torch import Tensor

from ctr_sbi.observing.slit import Slit
from ctr_sbi.support.atomic import replacing

BLUE, ACCENT, BAND = "#0b5fa5", "#d1495b", "#d9e2ec"
MU, ALONG = "μ = cos θ", "position along the slit (arcsec)"
CHANNELS = {"q": "Q/I (%)", "u": "U/I (%)", "b_los": r"$B_\mathrm{LOS}$ (G)"}
CHANNELS["b_los_outer"] = "outer lobes\n(G)"


@contextlib.contextmanager
def plot_style() -> Iterator[None]:
    with matplotlib.rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        matplotlib.rcdefaults()
        matplotlib.rc("font", size=9)
        matplotlib.rc("axes", titlesize=9)
        matplotlib.rc("legend", fontsize=8, framealpha=0.7)
        matplotlib.rc("savefig", dpi=110)
        # Journals want real fonts in a PDF. Each is slow to embed, so formulas share the text's.
        matplotlib.rc("mathtext", default="regular")
        matplotlib.rc("pdf", fonttype=42)
        yield


def panels(
    rows: int, columns: int, *, height: float, width: float = 8
) -> tuple[Figure, list[Axes]]:
    """A figure with `height` inches for each row."""
    figure = Figure((width, height * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def legend_below(figure: Figure | SubFigure, axes: Iterable[Axes], columns: int) -> None:
    """Each label once."""
    pairs = (zip(*axis.get_legend_handles_labels(), strict=True) for axis in axes)
    if entries := {label: handle for each in pairs for handle, label in each}:
        tight: dict[str, Any] = {"columnspacing": 1, "handlelength": 1.4, "handletextpad": 0.4}
        tight |= {"loc": "outside lower center", "frameon": False}
        figure.legend(entries.values(), entries, ncols=columns, **tight)


def add_letters(axes: Iterable[Axes]) -> None:
    """(a), (b) and so on in the upper left corners, for a caption to refer to."""
    box = {"fc": "white", "ec": "none", "alpha": 0.8, "pad": 1}
    corner: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
    corner |= {"va": "top", "weight": "bold", "zorder": 9}
    for letter, axis in zip(string.ascii_lowercase, axes, strict=False):
        axis.annotate(f"({letter})", (0, 1), (3, -3), bbox=box, **corner)


def literal(name: str) -> str:
    """A user's name as a label that is never taken for mathematics."""
    return "".join(c if c.isprintable() else "?" for c in name).replace("$", r"\$")


def _lay_out(figure: Figure) -> None:
    """Once. `savefig` would do it for every file, and with a whole further drawing."""
    if engine := figure.get_layout_engine():
        figure.set_dpi(matplotlib.rcParams["savefig.dpi"])
        FigureCanvasAgg(figure)
        engine.execute(figure)
        figure.set_layout_engine(None)


def save(figure: Figure, path: Path) -> None:
    _lay_out(figure)
    with replacing(path) as draft:
        figure.savefig(
            draft, metadata={"Creator" if path.suffix == ".pdf" else "Software": "ctr-sbi"}
        )


def encoded(figure: Figure, dpi: int | None = None) -> str:
    """As a PNG in base64, for a page that needs no other file."""
    _lay_out(figure)
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=dpi)
    return base64.b64encode(buffer.getvalue()).decode()


def set_title(figure: Figure, text: str, **style: Any) -> None:
    """A user's text above a figure, shortened and wrapped to fit."""
    width = int(11 * figure.get_figwidth())
    text = text if len(text) <= 2 * width - 20 else f"{text[: width // 2]}…{text[-width:]}"
    figure.suptitle("\n".join(map(literal, textwrap.wrap(text, width))), **style)


def slit_coordinate(axis: Axes, slit: Slit) -> Tensor:
    """The best coordinate along the slit that there is. It becomes the label of this axis."""
    if slit.position is not None:
        axis.set_xlabel(ALONG)
        return slit.position
    if slit.mu.max() > slit.mu.min():
        axis.set_xlabel(MU)
        return slit.mu
    axis.set_xlabel(f"pixel, at μ = {slit.mu[0]:g}")
    axis.locator_params(axis="x", integer=True)
    return torch.as_tensor(slit.rows)
