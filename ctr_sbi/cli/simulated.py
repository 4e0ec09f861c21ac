"""From the options of `ctr-sbi simulate` to a slit or a cube of spectra."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ctr_sbi.cli.common import chosen_line
from ctr_sbi.observing.slit import Slit, from_columns
from ctr_sbi.results.solarnet_cube import write_cube
from ctr_sbi.simulators import CTR, Line, RealisticCTR, StructuredCTR
from ctr_sbi.simulators.physics.line import is_shipped_transition
from ctr_sbi.simulators.physics.optics import DEFAULT_PIXEL_SCALE, DEFAULT_PSF_FWHM, SOLAR_RADIUS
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
}


def simulated_slit(options: Mapping[str, Any]) -> Slit:
    settings, line = _settings(options), chosen_line(options)
    (position, mu), sigma = _layout(settings), settings["sigma"]
    generator, theta = torch.Generator().manual_seed(settings["seed"]), _theta(settings, line)
    instrument = {name: settings[name] for name in ("psf_fwhm", "pixel_scale")}
    if _is_realistic(options):
        columns = _realistic(settings, line, mu, sigma, settings["b_los_sigma"])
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


def write_spectra(out: Path, options: Mapping[str, Any], *, overwrite: bool) -> None:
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
    clean = _realistic(settings, line, _layout(settings)[1], 0.0, 0.0)
    signals = {name: values.numpy() for name, values in clean.items()}
    instrument = {name: settings[name] for name in ("sigma", "psf_fwhm", "pixel_scale")}
    truth = {name: settings[name] for name in ("a", "field")}
    write_cube(out, signals, line.name, settings["start"], instrument, truth, settings["seed"])


def _is_realistic(options: Mapping[str, Any]) -> bool:
    return bool(options["realistic"] or options["spectra"] or options["b_los_sigma"])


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
    settings: Mapping[str, Any], line: Line, mu: Tensor, sigma: float, b_los_sigma: float
) -> dict[str, Any]:
    found = RealisticCTR(line=line).simulate(
        mu.new_tensor([_theta(settings, line)]),
        mu,
        sigma,
        torch.Generator().manual_seed(settings["seed"]),
        psf_fwhm=settings["psf_fwhm"],
        pixel_scale=settings["pixel_scale"],
        b_los_sigma=b_los_sigma,
    )
    return {name: values[0] for name, values in found.items()}
