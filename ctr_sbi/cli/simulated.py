"""From the options of `ctr-sbi simulate` to a slit or a cube of spectra."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ctr_sbi.cli.common import chosen_line
from ctr_sbi.injection.scenes import Scene, scene_of
from ctr_sbi.injection.solarnet_cube import write_cube
from ctr_sbi.observing.slit import Slit, from_columns
from ctr_sbi.results.slit_table import slit_endings, write_slit
from ctr_sbi.simulators import CTR, Line, RealisticCTR, StructuredCTR
from ctr_sbi.simulators.physics.line import is_shipped_transition
from ctr_sbi.simulators.physics.optics import DEFAULT_PIXEL_SCALE, DEFAULT_PSF_FWHM, SOLAR_RADIUS
from ctr_sbi.support.atomic import write_text
from ctr_sbi.support.errors import InputError

_STRUCTURE = ("length", "psf_fwhm", "pixel_scale", "amplitude", "offsets", "texture")
# CLASP's slit was radial and reached 380 arcsec onto the disk.
_PRESET = {"pixels": 335, "length": 10.0, "psf_fwhm": DEFAULT_PSF_FWHM, "start": 7.0}
_PLAIN = {"pixels": 200, "length": 0.0, "psf_fwhm": 0.0, "start": 0.0, "mu_range": (0.1, 0.9)}
_ALWAYS = {
    "pixel_scale": DEFAULT_PIXEL_SCALE,
    "amplitude": 1.0,
    "offsets": (0, 0),
    "texture": "smooth",
    "b_los_sigma": 10.0,
    "steps": 1,
    "step": 3.0,
    "exposures": 1,
    "cadence": 30.0,
    "growth": 1.0,
}
_OF_A_SCENE = ("network", "steps", "exposures", "growth")


def simulated_slit(options: Mapping[str, Any]) -> Slit:
    settings, line = _settings(options), chosen_line(options)
    (position, mu), sigma = _layout(settings), settings["sigma"]
    generator, theta = torch.Generator().manual_seed(settings["seed"]), _theta(settings, line)
    instrument = {name: settings[name] for name in ("psf_fwhm", "pixel_scale")}
    if _is_realistic(options):
        found = _realistic(settings, line, mu[None], sigma, settings["b_los_sigma"])
        columns = {name: values[0] for name, values in found.items()}
        columns |= {
            "mu": mu,
            "sigma": sigma,
            "position": position,
            "b_los_sigma": settings["b_los_sigma"],
        }
        return from_columns(columns, psf_fwhm=settings["psf_fwhm"], line=line, q_stated=True)
    if options["preset"] or any(options[name] is not None for name in _STRUCTURE):
        model = StructuredCTR(line=line, textures=[settings["texture"]])
        whole = mu.new_tensor([[*theta, *settings["offsets"]]])
        q, u = model.simulate(whole, mu, sigma, generator, **instrument)
        return Slit(
            mu, q[0], u[0], sigma, position, psf_fwhm=settings["psf_fwhm"], line=line, q_stated=True
        )
    q, u = CTR(line=line).simulate(mu.new_tensor([theta[:2]]), mu, sigma, generator)
    return Slit(mu, q[0], u[0], sigma, line=line, q_stated=True)


def has_scene(options: Mapping[str, Any]) -> bool:
    return any(options[name] is not None for name in _OF_A_SCENE)


def write_scene(out: Path, options: Mapping[str, Any], *, overwrite: bool) -> list[Path]:
    """The slits or their spectra, and last the table of the true field."""
    settings, line = _settings(options), chosen_line(options)
    if str(out) == "-":
        raise InputError("A network, a raster or a series needs a file such as --out slit.csv.")
    scene = scene_of(settings)
    endings = slit_endings(1 if options["spectra"] else len(scene.times), "", out.suffix)
    *paths, truth = (out.with_name(out.stem + ending) for ending in (*endings, "_truth.txt"))
    if not overwrite and (taken := [path for path in (*paths, truth) if path.exists()]):
        raise InputError(f"{taken[0]} exists. Choose another name, or add --overwrite.")
    if options["spectra"]:
        write_spectra(out, options, overwrite=True, scene=scene)
    else:
        noise = {name: settings[name] for name in ("sigma", "b_los_sigma")}
        columns = _realistic(settings, line, torch.tensor(scene.mu), scene=scene, **noise)
        columns |= {"mu": scene.mu, "solar_x": scene.place.real, "solar_y": scene.place.imag}
        facts = {"psf_fwhm": settings["psf_fwhm"], "line": line, "q_stated": True}
        for number, path in enumerate(paths):
            own = (
                {name: x[number] for name, x in columns.items()}
                | noise
                | {"position": _layout(settings)[0]}
            )
            write_slit(from_columns(own, **facts, time=scene.times[number]), path, overwrite=True)
    write_text(truth, scene.truth(settings["field"]))
    return [*paths, truth]


def write_spectra(
    out: Path, options: Mapping[str, Any], *, overwrite: bool, scene: Scene | None = None
) -> None:
    settings, line = _settings(options), chosen_line(options)
    if str(out) == "-" or not is_shipped_transition(line):
        raise InputError("--spectra needs a shipped line, and a file such as --out cube.fits.")
    if options["mu_range"] or options["b_los_sigma"]:
        raise InputError(
            "--spectra writes a radial slit from the limb, whose photons also set the noise of V. "
            "Leave out --mu-range and --b-los-sigma."
        )
    if out.exists() and not overwrite:
        raise InputError(f"{out} exists. Choose another name, or add --overwrite.")
    scene = scene or scene_of(settings)
    clean = _realistic(settings, line, torch.tensor(scene.mu), 0.0, 0.0, scene)
    signals = {name: values.numpy() for name, values in clean.items()}
    instrument = {name: settings[name] for name in ("sigma", "psf_fwhm", "pixel_scale", "cadence")}
    instrument |= {"start": settings["start"], "step": scene.step}
    truth = {name: settings[name] for name in ("a", "field")}
    write_cube(out, signals, line.name, scene.place, instrument, truth, settings["seed"])


def _is_realistic(options: Mapping[str, Any]) -> bool:
    return has_scene(options) or any(options[x] for x in ("realistic", "spectra", "b_los_sigma"))


def _settings(options: Mapping[str, Any]) -> dict[str, Any]:
    if _is_realistic(options) and (
        options["texture"] or options["offsets"] or options["length"] == 0
    ):
        raise InputError(
            "A realistic slit draws its own texture and offsets, and needs a --length above 0."
        )
    defaults = _PRESET if options["preset"] or _is_realistic(options) else _PLAIN
    return _ALWAYS | defaults | {name: x for name, x in options.items() if x is not None}


def _layout(settings: Mapping[str, Any]) -> tuple[Tensor, Tensor]:
    """The positions and mu."""
    steps = torch.arange(settings["pixels"], dtype=torch.float64)
    position = settings["start"] + settings["pixel_scale"] * steps
    if "mu_range" in settings:
        first, last = settings["mu_range"]
        return position, torch.linspace(first, last, len(steps), dtype=torch.float64)
    if position[-1] > 2 * SOLAR_RADIUS:
        raise InputError("That slit is longer than the Sun is wide. Give fewer --pixels.")
    return position, (1 - (1 - position / SOLAR_RADIUS) ** 2).sqrt()


def _theta(settings: Mapping[str, Any], line: Line) -> list[float]:
    log_length = math.log10(settings["length"]) if settings["length"] else -math.inf
    return [settings["a"], line.b(settings["field"]), log_length, settings["amplitude"]]


def _realistic(
    settings: Mapping[str, Any],
    line: Line,
    mu: Tensor,
    sigma: float,
    b_los_sigma: float,
    scene: Scene | None = None,
) -> dict[str, Any]:
    """For mu (S, N)."""
    of_scene: dict[str, Any] = {}
    if scene:
        of_scene = {"group": len(mu), "raster_step": scene.step, "field_profile": scene.profile}
    found = RealisticCTR(line=line).simulate(
        mu.new_tensor([_theta(settings, line)] * len(mu)),
        mu,
        sigma,
        torch.Generator().manual_seed(settings["seed"]),
        psf_fwhm=settings["psf_fwhm"],
        pixel_scale=settings["pixel_scale"],
        b_los_sigma=b_los_sigma,
        **of_scene,
    )
    if scene and "network" in settings:
        # The Sun's own contrast is lowered, so that a cut in intensity finds the network.
        found["intensity"] = found["intensity"] ** 0.25 * torch.tensor(scene.brightness)
    return found
