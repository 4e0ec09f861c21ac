"""Infer the corrugation and field of the solar transition region from scattering polarization.

The names in `__all__` here and in `ctr_sbi.simulators` are the public interface.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ctr_sbi.errors import InputError
from ctr_sbi.version import __version__

if TYPE_CHECKING:
    from ctr_sbi.diagnostics import diagnose
    from ctr_sbi.exact.densities import mean_curve, polarization_density
    from ctr_sbi.exact.estimator import ExactLikelihood
    from ctr_sbi.exact.refinement import refine
    from ctr_sbi.files.curves import read_curve
    from ctr_sbi.files.slits import read_slit
    from ctr_sbi.inference.posterior import Posterior
    from ctr_sbi.inference.sbi_objects import sbi_posterior, sbi_potential
    from ctr_sbi.maps.estimator import ModelGrid
    from ctr_sbi.neural.estimator import load
    from ctr_sbi.slit import Slit
    from ctr_sbi.spectra.reading import read_spectra

# Imported on first use, so that `ctr-sbi --help` does not wait for torch.
_HOMES = {
    "ExactLikelihood": "exact.estimator",
    "ModelGrid": "maps.estimator",
    "Posterior": "inference.posterior",
    "Slit": "slit",
    "diagnose": "diagnostics",
    "load": "neural.estimator",
    "mean_curve": "exact.densities",
    "polarization_density": "exact.densities",
    "read_curve": "files.curves",
    "read_slit": "files.slits",
    "read_spectra": "spectra.reading",
    "refine": "exact.refinement",
    "sbi_posterior": "inference.sbi_objects",
    "sbi_potential": "inference.sbi_objects",
}

__all__ = [
    "ExactLikelihood",
    "InputError",
    "ModelGrid",
    "Posterior",
    "Slit",
    "__version__",
    "diagnose",
    "load",
    "mean_curve",
    "polarization_density",
    "read_curve",
    "read_slit",
    "read_spectra",
    "refine",
    "sbi_posterior",
    "sbi_potential",
]


def __getattr__(name: str) -> Any:
    if name == "simulators":
        return importlib.import_module("ctr_sbi.simulators")
    if name not in _HOMES:
        raise AttributeError(f"module 'ctr_sbi' has no attribute {name!r}")
    return getattr(importlib.import_module(f"ctr_sbi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
