"""The page of an analysis, and the files for a paper that lie beside it."""

import base64
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ctr_sbi.analysis.observation import Observation
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.results.field_map import FieldMap
from ctr_sbi.results.methods import methods
from ctr_sbi.results.plots.extraction import extraction_figure
from ctr_sbi.results.plots.field_map import map_figure
from ctr_sbi.results.plots.inference import PAGE_WIDTH, print_style, result_figure, save_for_print
from ctr_sbi.results.plots.style import encoded, plot_style, save
from ctr_sbi.results.references import bibliography
from ctr_sbi.results.result_page import result_page
from ctr_sbi.results.slit_table import slit_endings, write_slit
from ctr_sbi.results.view import View, view_of
from ctr_sbi.support.atomic import write_text
from ctr_sbi.support.errors import first_and_more
from ctr_sbi.support.second_core import meanwhile

_ALWAYS = (".html", "_figure.pdf", "_column.pdf", "_methods.txt", "_methods.tex", ".bib")
_OF_MAP = ("_map.pdf", "_map.fits", "_map.ecsv")


@dataclass(frozen=True)
class PaperFiles:
    names: list[str]
    observation: Observation
    posterior: Posterior
    record: Mapping[str, Any]
    field_map: FieldMap | None
    truth: str | None

    @property
    def endings(self) -> list[str]:
        return [*_ALWAYS, *(_OF_MAP if self.field_map else ()), *self._slit_endings]

    @property
    def _slit_endings(self) -> list[str]:
        return slit_endings(len(self.observation.slits), "_slit", ".csv")

    def write(self, picture: Path) -> Path:
        """Under the stem of this picture. Returns the page's path."""
        path = {ending: picture.with_name(picture.stem + ending) for ending in self.endings}
        view = view_of(self.posterior)
        with meanwhile(lambda: self._write_beside_page(view, path)):
            self._write_page(view, picture, path)
        return path[".html"]

    def _write_beside_page(self, view: View, path: Mapping[str, Path]) -> None:
        save_for_print(view, path["_figure.pdf"], path["_column.pdf"])
        if self.field_map:
            for ending in _OF_MAP[1:]:
                self.field_map.write(path[ending], overwrite=True)

    def _write_page(self, view: View, picture: Path, path: Mapping[str, Path]) -> None:
        for slit, ending in zip(self.observation.slits, self._slit_endings, strict=True):
            write_slit(slit, path[ending])
        inputs = [Path(name).name for name in self.names]
        with plot_style():
            save(result_figure(view, first_and_more(inputs)), picture)
            spectra = [
                encoded(extraction_figure(x, title)) for title, x in self.observation.shown.items()
            ]
        text, latex = methods(self.posterior, self.record)
        for ending, content in (
            ("_methods.txt", text),
            ("_methods.tex", latex),
            (".bib", bibliography(latex)),
        ):
            write_text(path[ending], content + "\n")
        listed = self.endings[1 : len(self.endings) - len(self._slit_endings) + 1]
        parts = {
            "title": first_and_more(inputs),
            "truth": self.truth,
            "result_picture": base64.b64encode(picture.read_bytes()).decode(),
            "map_picture": self._draw_map(path),
            "spectra_pictures": spectra,
            "methods": text,
            "files": [picture.stem + ending for ending in (*listed, ".json")],
        }
        write_text(path[".html"], result_page(self.posterior, view, self.record, inputs, **parts))

    def _draw_map(self, path: Mapping[str, Path]) -> str | None:
        if self.field_map is None:
            return None
        with print_style():
            figure = map_figure(self.field_map, None, PAGE_WIDTH)
            picture = encoded(figure, dpi=150)
            save(figure, path["_map.pdf"])
        return picture
