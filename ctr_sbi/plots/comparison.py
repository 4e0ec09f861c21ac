"""Several posteriors over the same parameters, in one picture."""

from collections.abc import Mapping

from matplotlib.figure import Figure

from ctr_sbi.inference.posterior import Posterior
from ctr_sbi.plots.regions import PlaneMap, label_plane
from ctr_sbi.plots.style import literal


def comparison_figure(posteriors: Mapping[str, Posterior], title: str) -> Figure:
    """The 68 % region of each, and its marginals of the first two parameters."""
    figure = Figure((10.5, 5), layout="constrained")
    axes = figure.subplot_mosaic([["plane", "1"], ["plane", "0"]])
    for number, (label, posterior) in enumerate(posteriors.items()):
        colour = f"C{number}"
        PlaneMap(posterior).outline(axes["plane"], colour, inner_only=True)
        axes["plane"].plot([], [], color=colour, label=literal(label))
        for column, name in enumerate(posterior.parameter_names[:2]):
            edges, density = posterior.density.profile(column)
            axes[str(column)].plot((edges[1:] + edges[:-1]) / 2, density, color=colour)
            axes[str(column)].set(xlabel=literal(name), ylabel="probability density")
    label_plane(axes["plane"], posterior)
    axes["plane"].legend(title="68 % regions", loc="lower left")
    figure.suptitle(literal(title))
    return figure
