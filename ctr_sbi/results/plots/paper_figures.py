"""The four computed figures of Stepan et al. (2018)."""

import math
from collections.abc import Callable

import matplotlib
import torch
from matplotlib.figure import Figure

from ctr_sbi.estimators.exact.exact_likelihood import ExactLikelihood
from ctr_sbi.estimators.exact.pixel_density import mean_curve, polarization_density
from ctr_sbi.observing.slit import Slit
from ctr_sbi.results.plots.contours import add_gauss_axis
from ctr_sbi.results.plots.style import ACCENT, panels
from ctr_sbi.simulators import CTR, field_to_b

_INF = math.inf
_SIGMA = 0.05


def _theta(a: float, field: float) -> tuple[float, float]:
    return a, float(field_to_b(torch.tensor(float(field))))


def _name(a: float, field: float) -> str:
    return f"a = {a:g}, B = {field:g} G".replace("inf G", "∞").replace("inf", "∞")


def centre_to_limb() -> Figure:
    figure, axes = panels(2, 2, height=3.2, width=9)
    mu = (torch.linspace(0, math.pi / 2, 33).sin() ** 2).clamp_max(1)
    fields, corrugations = [*range(0, 101, 5), _INF], [-_INF, *range(-10, 21, 2), _INF]
    families: dict[str, list[tuple[float, float]]] = {
        "a = ∞; B from 0 to 100 G in steps of 5": [(_INF, field) for field in fields],
        "B = 0; a from -10 to 20 in steps of 2": [(a, 0) for a in corrugations],
        "a = 5; B from 0 to 100 G in steps of 5": [(5, field) for field in fields],
        "B = 50 G; a from -10 to 20 in steps of 2": [(a, 50) for a in corrugations],
    }
    for axis, (title, models) in zip(axes, families.items(), strict=True):
        for number, model in enumerate(models):
            colour = matplotlib.colormaps["viridis"](0.9 * number / (len(models) - 1))
            outer = number in (0, len(models) - 1)
            label = _name(*model) if outer else None
            axis.plot(mu, mean_curve(mu, _theta(*model)), color=colour, lw=0.6 + outer, label=label)
        axis.plot(mu, mean_curve(mu, (_INF, 0)), "k:", lw=1, label="FAL-C")
        axis.set(title=title, xlabel="μ", ylabel="mean Q/I (%)", xlim=(0, 1), ylim=(-0.5, 0.45))
        axis.legend(loc="upper right")
    return figure


def densities() -> Figure:
    figure, axes = panels(2, 4, height=2.7, width=11)
    mu = torch.linspace(0.0125, 0.9875, 40)
    for column, model in enumerate([(0, 0), (0, _INF), (_INF, _INF), (5, 0)]):
        slices = [polarization_density(float(m), _theta(*model), step=0.01) for m in mu]
        for axis, stokes in zip(axes[column::4], "qu", strict=True):
            image = torch.stack([getattr(each, stokes) for each in slices], 1)
            brightest = float(image.quantile(0.99))
            centres = (mu.numpy(), slices[0].axis.numpy())
            axis.pcolormesh(*centres, image.numpy(), cmap="Greys", vmin=0, vmax=brightest)
            axis.set(xlabel="μ", ylabel=f"{stokes} (%)", xlim=(0, 1), ylim=(-0.7, 0.7))
        axes[column].plot(mu, mean_curve(mu, _theta(*model)), "--", color=ACCENT)
        axes[column].set_title(_name(*model))
    return figure


def _example_slits() -> list[Slit]:
    generator, slits = torch.Generator().manual_seed(0), []
    for pixels in (10, 50, 200):
        mu = torch.linspace(0.1, 0.9, pixels)
        q, u = CTR().simulate(torch.tensor([_theta(5, 50)]), mu, _SIGMA, generator)
        slits.append(Slit(mu, q[0], u[0], _SIGMA))
    return slits


def slits() -> Figure:
    figure, axes = panels(3, 2, height=2.0, width=9)
    mu = torch.linspace(0.1, 0.9, 33)
    means = (mean_curve(mu, _theta(5, 50)), 0 * mu)
    for row, slit in enumerate(_example_slits()):
        for axis, name, values, mean in zip(axes[2 * row :], "QU", (slit.q, slit.u), means):  # noqa: B905
            bars = _SIGMA if row == 0 else None
            axis.errorbar(slit.mu.numpy(), values.numpy(), bars, fmt="k.", ms=4, lw=0.8)
            axis.plot(mu, mean, color=ACCENT)
            axis.set(xlabel="μ", ylabel=f"{name}/I (%)", ylim=(-0.6, 0.6), title=f"N = {len(slit)}")
    return figure


def likelihood_maps() -> Figure:
    figure, axes = panels(1, 3, height=3.8, width=12)
    a, b = torch.linspace(-10, 20, 241), torch.linspace(0, 1, 201)
    method = ExactLikelihood(factorized=True)
    for axis, slit in zip(axes, _example_slits(), strict=True):
        likelihood = method.likelihood(slit)
        ratio = likelihood.ratio(torch.cartesian_prod(a, b)).view(len(a), len(b))
        image = axis.pcolormesh(b.numpy(), a.numpy(), ratio.numpy(), cmap="magma", vmin=0, vmax=1)
        axis.plot(*_theta(5, 50)[::-1], "o", color="white", mec="black", label="truth")
        axis.plot(*likelihood.maximum.flip(0), "x", color="#19b5a5", mew=2, label="maximum")
        axis.set(xlabel="b", ylabel="a", xlim=(0, 1), ylim=(-10, 20))
        axis.legend(title=f"N = {len(slit)}", loc="lower right")
        add_gauss_axis(axis, slit.line.critical_field)
    figure.colorbar(image, label="L / L_max")
    return figure


FIGURES: dict[str, Callable[[], Figure]] = {
    "centre-to-limb.png": centre_to_limb,
    "densities.png": densities,
    "slits.png": slits,
    "likelihood-maps.png": likelihood_maps,
}
