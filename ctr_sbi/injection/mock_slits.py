"""From the options of `ctr-sbi simulate` to mock slits."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ctr_sbi.injection.scenes import Scene
from ctr_sbi.observing.slit import Slit, from_columns
from ctr_sbi.simulators import CTR, Line, RealisticCTR, StructuredCTR
from ctr_sbi.simulators.physics.line import LINES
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
    "geometry": "patchy",
    "steps": 1,
    "step": 3.0,
    "exposures": 1,
    "cadence": 30.0,
    "growth": 1.0,
}
_OF_V = ("b_los_sigma", "b_los_outer_sigma", "geometry")
_OF_A_SCENE = ("network", "steps", "exposures", "growth")


def simulated_slit(options: Mapping[str, Any], line: Line) -> Slit:
    settings = settings_of(options)
    (position, mu), sigma = positions_and_mu(settings), settings["sigma"]
    generator, theta = torch.Generator().manual_seed(settings["seed"]), _theta(settings, line)
    instrument = {name: settings[name] for name in ("psf_fwhm", "pixel_scale")}
    if is_realistic(options):
        noise = noises_of(settings, line)
        columns = {
            name: x[0] for name, x in realistic_signals(settings, line, mu[None], noise).items()
        }
        columns |= {"mu": mu, "position": position, **noise}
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


def is_realistic(options: Mapping[str, Any]) -> bool:
    return has_scene(options) or any(options[x] for x in ("realistic", "spectra", *_OF_V))


def settings_of(options: Mapping[str, Any]) -> dict[str, Any]:
    if is_realistic(options) and (
        options["texture"] or options["offsets"] or options["length"] == 0
    ):
        raise InputError(
            "A realistic slit draws its own texture and offsets, and needs a --length above 0."
        )
    defaults = _PRESET if options["preset"] or is_realistic(options) else _PLAIN
    return _ALWAYS | defaults | {name: x for name, x in options.items() if x is not None}


def noises_of(settings: Mapping[str, Any], line: Line) -> dict[str, float]:
    """A line that has outer lobes gets them, by default with the noise of the inner ones."""
    noise = {name: settings[name] for name in ("sigma", "b_los_sigma")}
    usual = line.name in LINES and LINES[line.name].outer_lobes and noise["b_los_sigma"]
    outer = settings.get("b_los_outer_sigma", usual)
    return noise | ({"b_los_outer_sigma": outer} if outer else {})


def positions_and_mu(settings: Mapping[str, Any]) -> tuple[Tensor, Tensor]:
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


def realistic_signals(
    settings: Mapping[str, Any],
    line: Line,
    mu: Tensor,
    noise: Mapping[str, Any],
    scene: Scene | None = None,
) -> dict[str, Any]:
    """The channels of RealisticCTR for mu (S, N), each with its given noise."""
    of_scene: dict[str, Any] = {}
    if scene:
        of_scene = {"group": len(mu), "raster_step": scene.step, "field_profile": scene.profile}
    found = RealisticCTR(line=line).simulate(
        mu.new_tensor([_theta(settings, line)] * len(mu)),
        mu,
        generator=torch.Generator().manual_seed(settings["seed"]),
        psf_fwhm=settings["psf_fwhm"],
        pixel_scale=settings["pixel_scale"],
        geometry=settings["geometry"],
        **noise,
        **of_scene,
    )
    if scene and "network" in settings:
        # The Sun's own contrast is lowered, so that a cut in intensity finds the network.
        found["intensity"] = found["intensity"] ** 0.25 * torch.tensor(scene.brightness)
    return found
