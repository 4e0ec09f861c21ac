"""Scattering polarization at the centre of Lyman-alpha in an unmagnetized atmosphere.

A two-level atom with complete redistribution. The atmosphere's own populations fix the opacity
(n = 1) and the mean source function S00 (n = 2 over n = 1). Only the alignment is iterated:

    S_I = S00 + (3 mu^2 - 1) S20 / (2 sqrt 2),    S_Q = 3 (1 - mu^2) S20 / (2 sqrt 2),
    J20 = < (3 mu^2 - 1) I + 3 (1 - mu^2) Q > / (2 sqrt 2),    S20 = W2 S00 J20 / J00,

where < > averages over directions and the line profile, and positive Q is parallel to the limb.
The ratio J20 / J00 is used because tabulated populations only approximate S00 = J00.
Without `ratio_closure` it is S20 = W2 J20, as in a full code that holds the populations fixed.
"""

import numpy as np
from scipy.special import voigt_profile

from ctr_sbi.simulators import Line
from ctr_sbi.support.errors import InputError
from ctr_sbi.transfer.atmosphere import Atmosphere
from ctr_sbi.transfer.atom import atom_of, doppler_width

REFINEMENT = 16
ANGLES = 32
FREQUENCIES = 81
_ATOM = atom_of(Line.named("ly-alpha"))
_WAVELENGTH = 1e-8 * _ATOM.wavelength
# pi e^2 / (m c) times the oscillator strength, in cm^2 Hz.
_CROSS_SECTION = 0.026540 * 0.4162
_ROOT_8 = np.sqrt(8)


def line_centre_polarization(
    atmosphere: Atmosphere, mu: np.ndarray, *, ratio_closure: bool = True
) -> np.ndarray:
    """Emergent Q/I in percent at each mu."""
    fine = atmosphere.refined(REFINEMENT)
    width = 1e5 * doppler_width(_ATOM, fine.temperature, fine.microturbulence / 1e5)
    doppler = width[:, None] / _WAVELENGTH
    # Even steps through the narrowest core, widening far into the damping wings.
    stretch = np.linspace(0, 6, FREQUENCIES)
    offset = doppler.min() * np.sinh(stretch)
    profile = voigt_profile(offset, doppler / np.sqrt(2), _ATOM.einstein_a / (4 * np.pi))
    weight = profile * np.cosh(stretch)
    weight[:, 0] /= 2
    weight /= weight.sum(1, keepdims=True)
    opacity = _CROSS_SECTION * fine.ground_population[:, None] * profile
    thickness = -np.diff(fine.height)[:, None] * (opacity[1:] + opacity[:-1]) / 2

    source = fine.excited_population / fine.ground_population
    return emergent_polarization(source, thickness, weight, mu, ratio_closure=ratio_closure)


def emergent_polarization(
    source: np.ndarray,
    thickness: np.ndarray,
    weight: np.ndarray,
    mu: np.ndarray,
    *,
    polarizability: float = _ATOM.polarizability,
    ratio_closure: bool = True,
) -> np.ndarray:
    """Q/I in percent at the first frequency, for any scattering medium.

    Args:
        source: (depths,), S00 from the top down.
        thickness: (depths - 1, frequencies), the optical thickness of each layer.
        weight: (depths, frequencies), the share of each frequency in the profile.
        mu: The directions of the emergent rays.
        polarizability: W2.
        ratio_closure: See above.
    """
    alignment = _converged_alignment(source, thickness, weight, polarizability, ratio_closure)
    rays = np.maximum(mu, 1e-9)
    upward = _Rays(thickness[:, :1], rays).upward(_sources(source, alignment, rays))
    intensity, stokes_q = upward[0, :, 0]
    return 100 * stokes_q / intensity


def _converged_alignment(
    source: np.ndarray,
    thickness: np.ndarray,
    weight: np.ndarray,
    polarizability: float,
    ratio_closure: bool,
) -> np.ndarray:
    nodes, angle_weight = np.polynomial.legendre.leggauss(ANGLES)
    mu = (nodes + 1) / 2
    rays = _Rays(thickness, mu)
    projection = _angular_factors(mu) * angle_weight / 4
    alignment = np.zeros_like(source)
    for _ in range(200):
        sources = _sources(source, alignment, mu)
        both_ways = rays.upward(sources) + rays.downward(sources)
        anisotropy = np.einsum("dsfm,df,sm->d", both_ways, weight, projection, optimize=True)
        mean = np.einsum("dfm,df,m->d", both_ways[:, 0], weight, angle_weight / 4, optimize=True)
        previous, alignment = alignment, polarizability * anisotropy
        if ratio_closure:
            alignment *= source / mean
        if np.abs((alignment - previous) / source).max() < 1e-9:
            return alignment
    raise InputError("The alignment did not converge. Check the atmosphere's populations.")


def _angular_factors(mu: np.ndarray) -> np.ndarray:
    return np.stack([3 * mu**2 - 1, 3 * (1 - mu**2)]) / _ROOT_8


def _sources(source: np.ndarray, alignment: np.ndarray, mu: np.ndarray) -> np.ndarray:
    """(depth, Stokes I and Q, 1, mu)."""
    sources = alignment[:, None, None] * _angular_factors(mu)
    sources[:, 0] += source[:, None]
    return sources[:, :, None]


class _Rays:
    """Short characteristics, with the source function linear in optical depth."""

    def __init__(self, thickness: np.ndarray, mu: np.ndarray) -> None:
        path = thickness[:, :, None] / mu
        mean_transmission = -np.expm1(-path) / path
        self.transmission = np.exp(-path)
        self.upwind = mean_transmission - self.transmission
        self.local = 1 - mean_transmission

    def upward(self, sources: np.ndarray) -> np.ndarray:
        """(depth, Stokes, frequency, mu), thermalized at the bottom."""
        return self._sweep(sources[::-1], sources[-1], slice(None, None, -1))[::-1]

    def downward(self, sources: np.ndarray) -> np.ndarray:
        """The same, with no light from above."""
        return self._sweep(sources, 0.0, slice(None))

    def _sweep(self, sources: np.ndarray, incident: np.ndarray | float, order: slice) -> np.ndarray:
        stokes = np.empty((len(sources), 2, *self.local.shape[1:]))
        stokes[0] = incident
        layers = zip(self.transmission[order], self.upwind[order], self.local[order], strict=True)
        for k, (transmission, upwind, local) in enumerate(layers):
            stokes[k + 1] = transmission * stokes[k] + upwind * sources[k] + local * sources[k + 1]
        return stokes
