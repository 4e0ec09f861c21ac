"""From an observer's files to a result that can go into a paper, in one call."""

import base64
import inspect
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ctr_sbi.estimators.choice import choose, infer
from ctr_sbi.observing.fitting import are_regions
from ctr_sbi.observing.slit import Slit
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.readers.columns.slits import read_slit
from ctr_sbi.readers.spectra.containers import holds_spectra
from ctr_sbi.readers.spectra.observation import read_spectra
from ctr_sbi.readers.spectra.spectra import Spectra
from ctr_sbi.results.folder import JOINER, ResultFolder
from ctr_sbi.results.methods import BIBLIOGRAPHY, methods
from ctr_sbi.results.plots.extraction import extraction_figure
from ctr_sbi.results.plots.inference import result_figure, save_for_print
from ctr_sbi.results.plots.style import encoded, plot_style, save
from ctr_sbi.results.record import result_record
from ctr_sbi.results.result_page import result_page
from ctr_sbi.results.sensitivity import sensitivities
from ctr_sbi.results.slit_table import slit_endings, write_slit
from ctr_sbi.results.solarnet_cube import stated_truth
from ctr_sbi.results.view import view_of
from ctr_sbi.simulators import Line
from ctr_sbi.support.atomic import write_text
from ctr_sbi.support.errors import InputError, first_and_more

_ENDINGS = (".html", "_figure.pdf", "_column.pdf", "_methods.txt", "_methods.tex", ".bib")


@dataclass(frozen=True)
class Analysis:
    """What `analyse` made.

    Attributes:
        posterior: The joint posterior of all slits.
        record: The content of its JSON file, without the observation and the provenance.
        page: The path of the HTML page. The other files lie beside it, under the same stem.
        truth: What went into spectra that `ctr-sbi simulate` wrote; None for any others.
    """

    posterior: Posterior
    record: dict[str, Any]
    page: Path
    truth: str | None


def analyse(
    files: str | os.PathLike | Sequence[str | os.PathLike],
    *,
    out: str | os.PathLike,
    line: Line | str | None = None,
    psf_fwhm: Any = None,
    **options: Any,
) -> Analysis:
    """Read one observation, infer its field, and write a page, figures and a methods paragraph.

    Args:
        files: Spectra, a raster or slit files, all of one line and one part of the Sun.
        out: A folder. No file in it is ever replaced: a name that is taken gets a number.
        line: A `Line` or the name of one. By default the files' own.
        psf_fwhm: The width of the point-spread function in arcsec, unless the files state it.
        options: Those of `read_spectra` and `Spectra.extract`, or of `read_slit`.

    Returns:
        An object with the `posterior`, its `record` and the path of the `page`.

    Raises:
        InputError: If the files cannot be read or inferred. Nothing is written then.

    >>> slit = Slit([0.2, 0.4, 0.6], [-0.3, -0.1, 0.1], [0.1, -0.2, 0], 0.05, [0, 200, 400])
    >>> analyse(write_slit(slit, "three.csv"), psf_fwhm=3, out="three").page.name
    'three.html'
    """
    names = [str(x) for x in ([files] if isinstance(files, str | os.PathLike) else files)]
    if not names:
        raise InputError("analyse needs one file or more.")
    slits, pictures, truth = _read(names, line, psf_fwhm, options)
    if any(slit.psf_fwhm is None and not are_regions(slit) for slit in slits):
        raise InputError(
            "The field depends on the blur, which the files do not state. Give the full width at "
            "half maximum of the point-spread function with --psf-fwhm ARCSEC (psf_fwhm=)."
        )
    posterior = infer(slits)
    record = result_record(JOINER.join(names), posterior)
    record["sensitivities"] = sensitivities(posterior, choose(slits).name)
    given = {"line": getattr(line, "name", line), "psf_fwhm": psf_fwhm} | options
    plain = {
        key: x if isinstance(x, int | float | str) else str(x)
        for key, x in given.items()
        if x is not None
    }
    folder = ResultFolder(Path(out).expanduser(), names, plain, overwrite=False)
    endings = [*_ENDINGS, *slit_endings(len(slits), "_slit", ".csv")]
    picture = folder.add(record, posterior, more=endings)
    paths = [picture.with_name(picture.stem + ending) for ending in endings]
    for slit, path in zip(slits, paths[len(_ENDINGS) :], strict=True):
        write_slit(slit, path)
    _write_for_paper(posterior, record, names, [picture, *paths], pictures, truth)
    folder.write_table()
    return Analysis(posterior, record, paths[0], truth)


def _read(
    names: list[str], line: Line | str | None, psf_fwhm: Any, options: Mapping[str, Any]
) -> tuple[list[Slit], list[str], str | None]:
    """The slits, pictures of a few of their spectra, and a simulation's truth."""
    if not holds_spectra(names[0]):
        _check_options(options, "slit files", read_slit)
        return (
            [read_slit(name, line=line, psf_fwhm=psf_fwhm, **options) for name in names],
            [],
            None,
        )
    _check_options(options, "spectra", read_spectra, Spectra.extract)
    layout = {key: value for key, value in options.items() if key in ("axes", "select")}
    rest = {key: value for key, value in options.items() if key not in layout}
    spectra, slits, pictures = read_spectra(names, **layout), [], []
    if line is None and "LINE" not in spectra.keywords:
        raise InputError("The spectra do not name their line. Give it with --line NAME (line=).")
    count = len(spectra.steps)
    for number, extraction in enumerate(spectra.extract_steps(line, psf_fwhm=psf_fwhm, **rest)):
        slits.append(extraction.slit)
        if number in (0, count // 2, count - 1):
            with plot_style():
                title = f"Step {number}" if count > 1 else "Spectra"
                pictures.append(encoded(extraction_figure(extraction, title)))
    return slits, pictures, stated_truth(spectra.keywords)


def _check_options(options: Mapping[str, Any], kind: str, *readers: Any) -> None:
    known = {name for reader in readers for name in inspect.signature(reader).parameters}
    if odd := sorted(options.keys() - known):
        raise InputError(f"--{odd[0].replace('_', '-')} does not apply to {kind}. Leave it out.")


def _write_for_paper(
    posterior: Posterior,
    record: Mapping[str, Any],
    names: list[str],
    paths: list[Path],
    spectra_pictures: list[str],
    truth: str | None,
) -> None:
    picture, page, wide, column, text, latex, bibliography, *slit_files = paths
    title = first_and_more([Path(name).name for name in names])
    view, paragraphs = view_of(posterior), methods(posterior, record)
    with plot_style():
        save(result_figure(view, title), picture)
    save_for_print(view, wide, column)
    for path, paragraph in zip((text, latex), paragraphs, strict=True):
        write_text(path, paragraph + "\n")
    write_text(bibliography, BIBLIOGRAPHY)
    beside = [wide, column, text, latex, bibliography, picture.with_suffix(".json"), slit_files[0]]
    parts = {
        "title": title,
        "truth": truth,
        "result_picture": base64.b64encode(picture.read_bytes()).decode(),
        "spectra_pictures": spectra_pictures,
        "methods": paragraphs[0],
        "files": [path.name for path in beside],
    }
    write_text(page, result_page(posterior, record, [Path(name).name for name in names], **parts))
