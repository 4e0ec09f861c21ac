"""Draw docs/images/model.png: python scripts/draw_model.py"""

from pathlib import Path

import torch
from matplotlib.axes import Axes

from ctr_sbi.results.plots.style import ACCENT, BAND, BLUE, panels, plot_style, save
from ctr_sbi.simulators import CTR, field_to_b
from ctr_sbi.simulators.physics.facets import normal_cosine

CORRUGATIONS = {20: "nearly flat", 3: "corrugated", -3: "spicule-like"}
FIELDS = {0: BLUE, 100: ACCENT}
MU, FACETS = 0.4, 14


def draw_surface(axis: Axes, a: float, generator: torch.Generator) -> None:
    """A sketch: facets with the tilts of this a, leaning so that the surface stays level."""
    cosines = normal_cosine(torch.rand(FACETS, generator=generator), torch.tensor(float(a)))
    corners = [0j]
    for cosine in cosines.tolist():
        rise = (1 - cosine**2) ** 0.5 * (1 if corners[-1].imag <= 0 else -1)
        corners.append(corners[-1] + complex(cosine, rise))
    points = torch.tensor(corners) * 10 / corners[-1].real
    middles, normals = (points[1:] + points[:-1]) / 2, 1j * points.diff().sgn()
    axis.fill_between(points.real, points.imag, -4, color=BAND)
    axis.plot(points.real, points.imag, "k", lw=1)
    axis.quiver(middles.real, middles.imag, normals.real, normals.imag, scale=14, width=0.005)
    axis.set(title=f"a = {a}: {CORRUGATIONS[int(a)]}", ylim=(-4, 4), aspect="equal")
    axis.set_axis_off()


def draw_cloud(axis: Axes, a: float, generator: torch.Generator) -> None:
    for field, colour in FIELDS.items():
        theta = torch.tensor([[a, field_to_b(torch.tensor(float(field)))]])
        q, u = CTR().simulate(theta, torch.full((700,), MU), 0.02, generator)
        axis.plot(q[0], u[0], ".", ms=2, color=colour, label=f"{field} G")
    axis.set(xlabel="Q/I (%)", ylabel="U/I (%)", xlim=(-0.8, 0.8), ylim=(-0.8, 0.8), aspect="equal")
    axis.set_title(f"its pixels at mu = {MU}")
    axis.legend(markerscale=4, loc="upper right")


if __name__ == "__main__":
    with plot_style():
        figure, axes = panels(2, 3, height=2.6, width=9)
        generator = torch.Generator().manual_seed(0)
        for above, below, a in zip(axes[:3], axes[3:], CORRUGATIONS, strict=True):
            draw_surface(above, a, generator)
            draw_cloud(below, a, generator)
        save(figure, Path(__file__).parent.parent / "docs" / "images" / "model.png")
