"""From an observer's files to a result that can go into a paper, in one call."""

import itertools
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, NamedTuple

from ctr_sbi.analysis.observation import Observation, read_observation
from ctr_sbi.analysis.paper_files import PaperFiles
from ctr_sbi.analysis.repeating import Repeat, is_result, plain_settings
from ctr_sbi.analysis.request import OF_LINE, Request, line_of
from ctr_sbi.analysis.sensitivity import sensitivities
from ctr_sbi.estimators.regions import Regions
from ctr_sbi.estimators.screening import Screened
from ctr_sbi.injection.solarnet_cube import stated_truth
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.preprocess.binning import are_regions
from ctr_sbi.readers.columns.region_masks import named_regions, region_file
from ctr_sbi.results.cells import PASSED
from ctr_sbi.results.field_map import FieldMap
from ctr_sbi.results.folder import JOINER, ResultFolder
from ctr_sbi.results.inputs import described
from ctr_sbi.results.record import result_record, strict
from ctr_sbi.simulators import Line
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.progress import one_bar

_STAGES = ("Reading headers", "Extracting", "Checking")
_NOT_FOR_READERS = {"line", "region", "cell_width", *(each.name for each in fields(Request))}


@dataclass(frozen=True)
class Analysis:
    """What `analyse` made.

    Attributes:
        posterior: The joint posterior of all slits.
        record: The content of its JSON file, without the observation and the provenance.
        page: The path of the HTML page. The other files lie beside it, under the same stem.
        truth: What went into spectra that `ctr-sbi simulate` wrote; None for any others.
        map: As from `map_field`; None for a short slit, or an estimator that gives no maps.
        regions: As from `infer_regions`; None unless some were asked for.
    """

    posterior: Posterior
    record: dict[str, Any]
    page: Path
    truth: str | None
    map: FieldMap | None = None
    regions: Regions | None = None


def analyse(
    files: str | os.PathLike | Sequence[str | os.PathLike],
    *,
    out: str | os.PathLike | None = None,
    line: Line | str | None = None,
    psf_fwhm: Any = None,
    **options: Any,
) -> Analysis:
    """Read one observation, infer its field, and write a page, figures and a methods paragraph.

    Args:
        files: Spectra, a raster or slit files, all of one line and one part of the Sun. Or the
            JSON file of a result, which is then made again from its own inputs and settings;
            if those inputs have moved, their files or their folder follow it.
        out: A folder; for a repeat, by default that result's own. No file in it is ever replaced:
            a name that is taken gets a number.
        line: A `Line` or the name of one. By default the files' own.
        psf_fwhm: The width of the point-spread function in arcsec, unless the files state it.
        options: Those of `read_spectra` and `Spectra.extract`, or of `read_slit`. The flags of
            `ctr-sbi infer`, such as checkpoint, geometry, signals, curve and field_range, or
            any `prior` of `load`. `region` is a list of texts NAME=WHERE, or a mapping from names
            to such texts or to masks. `cell_width` is that of the map's cells in arcsec.

    Returns:
        An object with the `posterior`, its `record`, the `map`, the `regions`, and the path of
        the `page`.

    Raises:
        InputError: If the files cannot be read or inferred. Nothing is written then.

    >>> from ctr_sbi import Slit, write_slit
    >>> slit = Slit([0.2, 0.4, 0.6], [-0.3, -0.1, 0.1], [0.1, -0.2, 0], 0.05, [0, 200, 400])
    >>> analyse(write_slit(slit, "three.csv"), psf_fwhm=3, out="three").page.name
    'three.html'
    """
    names = [str(x) for x in ([files] if isinstance(files, str | os.PathLike) else files)]
    if not names:
        raise InputError("analyse needs one file or more.")
    given = {"line": line, "psf_fwhm": psf_fwhm} | options
    settings, repeat = {key: x for key, x in given.items() if x is not None}, None
    if is_result(names[0]):
        repeat = Repeat(names[0], settings, names[1:])
        names, settings, out = repeat.files, repeat.settings, out or repeat.folder
    if out is None:
        raise InputError("Name a folder for the results with --out DIR (out=).")
    if "region" in settings:
        settings["region"] = named_regions(settings["region"])
    return _analysed(names, settings, Path(out).expanduser(), repeat)


class Inferred(NamedTuple):
    """An analysis before anything is written."""

    observation: Observation
    posterior: Posterior
    record: dict[str, Any]
    map: FieldMap | None
    regions: Regions | None


def request_of(settings: Mapping[str, Any]) -> Request:
    """The line carries the atmosphere and the curve, so the choice of an estimator need not."""
    return replace(Request.of(settings), atmosphere=None, curve=None, critical_field=None)


def _analysed(
    names: list[str], settings: dict[str, Any], out: Path, repeat: Repeat | None
) -> Analysis:
    with one_bar("Analysing", _STAGES):
        parts = inferred(names, settings, request_of(settings), out, repeat)
    observation, posterior, record, found, regions = parts
    truth = stated_truth(observation.spectra.keywords) if observation.spectra else None
    files = PaperFiles(names, observation, posterior, record, found, truth)
    folder = ResultFolder(out, names, plain_settings(settings), overwrite=False)
    page = files.write(folder.add(record, posterior, more=files.endings, files=names))
    folder.write_table()
    return Analysis(posterior, record, page, truth, found, regions)


def inferred(
    names: list[str], settings: dict[str, Any], request: Request, out: Path, repeat: Repeat | None
) -> Inferred:
    reading = {key: x for key, x in settings.items() if key not in _NOT_FOR_READERS}
    if request.checkpoint and (own := request.own_channels()):
        reading.setdefault("channels", own)
    observation = read_observation(
        names, _line_of(settings), request.psf_fwhm, request.basis.signals, reading
    )
    slits = observation.slits
    if not request.names_estimator and any(
        slit.psf_fwhm is None and not are_regions(slit) for slit in slits
    ):
        raise InputError(
            "The field depends on the blur, which the files do not state. Give the full width at "
            "half maximum of the point-spread function with --psf-fwhm ARCSEC (psf_fwhm=)."
        )
    screened = request.screened(slits)
    posterior = request.finished(screened.posterior)
    found, regions = _map_of(observation, screened, settings.get("cell_width")), None
    more = observation.findings
    if "region" in settings:
        regions = Regions(screened, observation.masks(settings["region"], more))
    if found and regions:
        found.outline(regions)
    posterior = found.added_to(posterior) if found else posterior
    posterior = posterior.with_findings(more + (repeat.since(posterior, regions) if repeat else []))
    # One posterior, and so one verdict, for every file.
    for part in filter(None, (found, regions)):
        part.posterior = posterior

    record = result_record(JOINER.join(names), posterior)
    record["sensitivities"] = sensitivities(posterior, screened, request, observation)
    record |= _parts_record(found, regions, settings.get("region", {}), out)
    return Inferred(observation, posterior, record, found, regions)


def _line_of(settings: Mapping[str, Any]) -> Line | str | None:
    if str(settings.get("atmosphere")).lower() == "all":
        raise InputError("A page shows one atmosphere. For all five use `ctr-sbi infer`.")
    return line_of(settings) if any(map(settings.get, OF_LINE[1:])) else settings.get("line")


def _map_of(observation: Observation, screened: Screened, width: Any) -> FieldMap | None:
    """Unless it was asked for, only where it has more than one cell."""
    placed = not any(are_regions(slit) or slit.position is None for slit in observation.slits)
    if width is None and not (screened.estimator.gives_regions and placed):
        return None
    exposures = observation.in_time()
    found = FieldMap(Screened(exposures, screened.estimator) if exposures else screened, width)
    return found if len(found.cells) > 1 or width is not None else None


def _parts_record(
    found: FieldMap | None, regions: Regions | None, where: Mapping[str, Any], out: Path
) -> dict[str, Any]:
    record: dict[str, Any] = {}
    if found:
        record["map"] = {"kind": found.layout.kind, "width": found.width, "cells": len(found.cells)}
        record["map"]["failed_slits"] = sorted({x.slit for x in found.cells if x.check != PASSED})
        record["map"]["only_limits"] = found.has_only_limits
        if found.series:
            record["map"]["changes"] = found.series.changes
            record["map"]["curves"] = {
                name: [{"slit": number, **row} for number, row in rows.items()]
                for name, rows in found.series.curves.items()
            }
    if regions:
        rows = regions.summary()
        record["regions"] = {
            name: {"pixels": regions.pixels[name], "field_gauss": rows[name]} for name in rows
        }
        record["region_comparisons"] = [
            {
                "region": one,
                "other": other,
                "probability_stronger": regions.probability_stronger(one, other),
            }
            for one, other in itertools.combinations(regions.names, 2)
        ]
        paths = {name: region_file(each) for name, each in where.items()}
        record["region_inputs"] = {name: described(x, out) for name, x in paths.items() if x}
    return strict(record)
