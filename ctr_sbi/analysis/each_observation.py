"""`analyse --each`: many observations, to one table and one page."""

import os
from collections.abc import Generator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ctr_sbi.analysis.analyse import inferred, request_of
from ctr_sbi.analysis.repeating import is_result, plain_settings
from ctr_sbi.readers.columns.region_masks import named_regions
from ctr_sbi.results.folder import ResultFolder
from ctr_sbi.results.overview import overview_page, overview_row
from ctr_sbi.support.atomic import write_text
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.progress import without_bars


class EachObservation:
    """`table` and `page` are set once its `outcomes` end.

    Only a row of each observation is kept, so the memory does not grow with their size.
    """

    def __init__(
        self, files: Sequence[str], out: str | os.PathLike | None, options: Mapping[str, Any]
    ) -> None:
        if out is None:
            raise InputError("Name a folder for the results with --out DIR.")
        self._files, self._out, self._settings = files, Path(out).expanduser(), dict(options)
        if "region" in options:
            self._settings["region"] = named_regions(options["region"])
        self._request = request_of(self._settings)
        if self._request.checkpoint:
            self._request.own_channels()
        self._folder = ResultFolder(
            self._out, files, plain_settings(self._settings), overwrite=False
        )
        self.table: Path | None = None
        self.page: Path | None = None

    def outcomes(self) -> Generator[tuple[str, dict[str, Any] | InputError], None, None]:
        """Each file with its record, or its error."""
        rows: list[dict[str, Any]] = []
        try:
            for file in self._files:
                try:
                    record, stored = self._analysed(file)
                except (InputError, OSError) as error:
                    self._folder.add_failure(file, str(error))
                    rows.append({"file": file, "error": str(error)})
                    yield file, InputError(str(error))
                else:
                    rows.append(overview_row(record, stored))
                    yield file, record
        finally:
            # Also after Ctrl-C, so that the table holds every result that was written.
            self.table = self._folder.write_table()
            self.page, figure = self._folder.beside_table((".html", ".pdf"))
            write_text(self.page, overview_page(rows, self.table.name, figure))

    def _analysed(self, file: str) -> tuple[dict[str, Any], str]:
        if is_result(file):
            raise InputError("It is a result, and --each takes observations. Repeat it alone.")
        with without_bars():
            found = inferred([file], self._settings, self._request, self._out, None)
        path = self._folder.add(found.record, found.posterior, files=[file])
        return found.record, path.with_suffix(".json").name
