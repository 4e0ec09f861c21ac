"""From a configuration to a checked simulator, domain and network, before any time is spent."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ctr_sbi.estimators.neural import provenance
from ctr_sbi.estimators.neural.networks.kinds import build_network, network_class
from ctr_sbi.estimators.neural.networks.network import Network
from ctr_sbi.injection.setups import distinct_lines, draw_setups
from ctr_sbi.observing.domain import Domain
from ctr_sbi.observing.slit import LOBES
from ctr_sbi.posterior.parameters.box import prior_box
from ctr_sbi.readers.columns.curves import read_curve
from ctr_sbi.simulators import Simulator
from ctr_sbi.simulators.physics.line import choose_line
from ctr_sbi.simulators.protocol import lost_by_subclass, traits_of
from ctr_sbi.support import advice
from ctr_sbi.support.errors import InputError
from ctr_sbi.training.warm_start import Start

_NUMBERS = {
    "seed": (int, 0, math.inf),
    "steps": (int, 1, math.inf),
    "polish_steps": (int, 0, math.inf),
    "batch_pixels": (int, 64, math.inf),
    "save_every": (int, 1, math.inf),
    "monitor_every": (int, 1, math.inf),
    "threads": (int, 1, 1024),
    "learning_rate": (float, 1e-12, math.inf),
    "gradient_clip": (float, 1e-12, math.inf),
    "bfloat16_share": (float, 0, 1),
}
_REPORTS = ("full", "quick", "none")


@dataclass(frozen=True)
class Setup:
    simulator: Simulator
    domain: Domain
    network: Network
    metadata: dict[str, Any]


def set_up(config: Mapping[str, Any]) -> Setup:
    _check_settings(config)
    curve = None if config["curve"] is None else read_curve(str(config["curve"]))
    settings = dict(config["simulator"])
    if any(config[key] is not None for key in ("line", "atmosphere", "critical_field")):
        line = choose_line(config["line"], config["atmosphere"], curve, config["critical_field"])
        settings, curve = settings | provenance.line_settings(line), line.curve
    simulator = provenance.make_simulator(settings, curve)
    if lost := lost_by_subclass(simulator):
        print(f"Note: {lost}")
    if config["manifest"] is not None and "manifest" not in settings:
        raise InputError("manifest= is a setting of +experiment=own_maps and model_grid.")
    box, domain = prior_box(simulator), Domain(**config["domain"])
    # Only the values of mu that the simulator has.
    domain = replace(domain, mu=tuple(np.clip(domain.mu, *traits_of(simulator).mu).tolist()))
    description = {**config["network"], "mirror": traits_of(simulator).symmetric_in_u}
    kind = network_class(description.get("kind"))
    if domain.correlated != traits_of(simulator).independent_pixels:
        _try_simulator(simulator, domain)
    description |= kind.settings_for(simulator, domain)
    if (lines := distinct_lines(simulator)) and not kind.takes_lines:
        description["each_line"] = [line.name for line in lines]
    start = None if config.get("start_from") is None else Start(str(config["start_from"]))
    description |= start.inherited(description, traits_of(simulator).lines) if start else {}
    try:
        network = build_network(description, box, config["seed"])
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"Cannot build the network from {config['network']}: {error}") from None
    _check_match(simulator, domain, network)
    if start:
        start.give_weights(network)
    metadata = {
        "name": config["name"],
        "network": description,
        "prior": box.ranges,
        "domain": asdict(domain),
        "simulator": provenance.describe(simulator, settings, curve),
        "seed": config["seed"],
        "config": dict(config),
        "passed": None,
    }
    return Setup(simulator, domain, network, metadata)


def _check_settings(config: Mapping[str, Any]) -> None:
    for key, (kind, least, most) in _NUMBERS.items():
        # Null, and not 0, is its default, so that runs saved without it still resume.
        if key == "polish_steps" and config.get(key) is None:
            continue
        value = config[key]
        if type(value) not in (int, kind) or not least <= value <= most:
            what = "a whole number" if kind is int else "a number"
            raise InputError(f"{key} must be {what} from {least:g} to {most:g}, not {value!r}.")
    if config["report"] not in _REPORTS:
        raise InputError(f"report must be one of {_REPORTS}, not {config['report']!r}.")
    if config.get("simulate_ahead") not in (None, True, False):
        raise InputError(f"simulate_ahead must be true or false, not {config['simulate_ahead']!r}.")
    if not isinstance(config["overwrite"], bool):
        raise InputError(f"overwrite must be true or false, not {config['overwrite']!r}.")
    if Path(str(config["name"])).name != config["name"]:
        raise InputError(f"name must be a plain file name, not {config['name']!r}; see out=PATH.")
    for key, value in config["network"].items():
        if type(value) is int and value < 1:
            raise InputError(f"network.{key} must be a positive whole number, not {value!r}.")


def _check_match(simulator: Simulator, domain: Domain, network: Network) -> None:
    correlated = {
        not traits_of(simulator).independent_pixels,
        domain.psf_fwhm is not None,
        domain.pixel_scale is not None,
        bool(network.correlated),
    }
    if len(correlated) > 1:
        raise InputError(
            "A simulator of correlated pixels, a network for them, domain.psf_fwhm and "
            f"domain.pixel_scale go together. {advice.START_FROM_REAL_SLIT}"
        )


def _try_simulator(simulator: Simulator, domain: Domain) -> None:
    traits = traits_of(simulator)

    def run() -> dict[str, Any]:
        generator = torch.Generator().manual_seed(0)
        theta, setups = (
            prior_box(simulator).sample(3, generator),
            draw_setups(domain, 3, 5, generator),
        )
        setups.instrument.update({f"{name}_sigma": torch.full((3, 5), 10.0) for name in LOBES})
        return setups.in_line(next(iter(traits.lines), None)).channels(simulator, theta, generator)

    name = type(simulator).__name__
    try:
        found = run()
    except Exception as error:
        raise InputError(f"{name}.simulate failed on a trial of 3 slits: {error!r}") from None
    wanted = {"q", "u", *traits.channels, *(f"{x}_sigma" for x in LOBES if x in traits.channels)}
    if odd := sorted(wanted ^ found.keys()):
        raise InputError(
            f"{name}.simulate must return q, u and just the channels that its traits list, and "
            f"that does not hold for {odd[0]}. For b_los, list b_los_sigma under instrument too."
        )
    if not all(torch.is_tensor(x) and x.shape == (3, 5) for x in found.values()):
        shapes = [tuple(np.shape(x)) for x in found.values()]
        raise InputError(f"{name}.simulate must return (3, 5) tensors here, not {shapes}.")
    if not all(torch.allclose(found[key], x, equal_nan=True) for key, x in run().items()):
        raise InputError(
            f"{name}.simulate must draw every random number from the generator that it is given, "
            "or runs cannot be repeated and parallel ranks may see the same slits."
        )
