"""The files that `ctr-sbi simulate` writes for a scene, or for spectra."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from ctr_sbi.analysis.request import line_of
from ctr_sbi.injection.mock_slits import noises_of, positions_and_mu, realistic_signals, settings_of
from ctr_sbi.injection.scenes import TRUTH_ENDING, Scene, scene_of
from ctr_sbi.injection.solarnet_cube import write_cube
from ctr_sbi.observing.slit import from_columns
from ctr_sbi.results.slit_table import slit_endings, write_slit
from ctr_sbi.simulators.physics.line import is_shipped_transition
from ctr_sbi.support.atomic import write_text
from ctr_sbi.support.errors import InputError


def write_scene(out: Path, options: Mapping[str, Any], *, overwrite: bool) -> list[Path]:
    """The slits or their spectra, and last the table of the true field."""
    settings, line = settings_of(options), line_of(options)
    if str(out) == "-":
        raise InputError("A network, a raster or a series needs a file such as --out slit.csv.")
    scene = scene_of(settings)
    endings = slit_endings(1 if options["spectra"] else len(scene.times), "", out.suffix)
    *paths, truth = (out.with_name(out.stem + ending) for ending in (*endings, TRUTH_ENDING))
    if not overwrite and (taken := [path for path in (*paths, truth) if path.exists()]):
        raise InputError(f"{taken[0]} exists. Choose another name, or add --overwrite.")
    if options["spectra"]:
        write_spectra(out, options, overwrite=True, scene=scene)
    else:
        noise = noises_of(settings, line)
        columns = realistic_signals(settings, line, torch.tensor(scene.mu), noise, scene)
        columns |= {"mu": scene.mu, "solar_x": scene.place.real, "solar_y": scene.place.imag}
        facts = {"psf_fwhm": settings["psf_fwhm"], "line": line, "q_stated": True}
        for number, path in enumerate(paths):
            own = (
                {name: x[number] for name, x in columns.items()}
                | noise
                | {"position": positions_and_mu(settings)[0]}
            )
            write_slit(from_columns(own, **facts, time=scene.times[number]), path, overwrite=True)
    write_text(truth, scene.truth(settings["field"]))
    return [*paths, truth]


def write_spectra(
    out: Path, options: Mapping[str, Any], *, overwrite: bool, scene: Scene | None = None
) -> None:
    settings, line = settings_of(options), line_of(options)
    if str(out) == "-" or not is_shipped_transition(line):
        raise InputError("--spectra needs a shipped line, and a file such as --out cube.fits.")
    if options["mu_range"] or options["b_los_sigma"] or options["b_los_outer_sigma"]:
        raise InputError(
            "--spectra writes a radial slit from the limb, whose photons also set the noise of V. "
            "Leave out --mu-range, --b-los-sigma and --b-los-outer-sigma."
        )
    if out.exists() and not overwrite:
        raise InputError(f"{out} exists. Choose another name, or add --overwrite.")
    scene = scene or scene_of(settings)
    none = dict.fromkeys(noises_of(settings, line), 0.0)
    clean = realistic_signals(settings, line, torch.tensor(scene.mu), none, scene)
    signals = {name: values.numpy() for name, values in clean.items()}
    instrument = {name: settings[name] for name in ("sigma", "psf_fwhm", "pixel_scale", "cadence")}
    instrument |= {"start": settings["start"], "step": scene.step}
    truth = {name: settings[name] for name in ("a", "field")}
    write_cube(out, signals, line.name, scene.place, instrument, truth, settings["seed"])
