"""What all plots share. A series differs from the next in marker as well as in colour."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ensemble.physics.modes import Array

COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"  # Okabe and Ito's
MARKERS = "os^Dv<>P"
LIMITS: dict[str, dict[str, Any]] = {
    "annealed": {"linestyle": "-", "linewidth": 1},
    "frozen": {"linestyle": "--", "linewidth": 1},
    "area_scaling": {"linestyle": "-.", "linewidth": 1},
}


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def colour(series: int) -> str:
    return COLOURS[series % len(COLOURS)]


def points(ax: Axes, x: Array, y: Array, error: Array | None, series: int, **options: Any) -> None:
    style: dict = {
        "color": colour(series),
        "marker": MARKERS[series % len(MARKERS)],
        "markersize": 4,
        "linestyle": "",
    }
    ax.errorbar(x, y, error, elinewidth=0.8, **style | options)


def thinned(count: int, most: int = 30) -> Array:
    """Indices from 1, evenly spaced on a logarithmic axis."""
    return np.unique(np.geomspace(1, count - 1, most).round().astype(int))


def axis_label(array: xr.DataArray, name: str | None = None) -> str:
    unit = array.attrs.get("units", "1")
    return (name or array.attrs.get("long_name", str(array.name))) + (
        f" ({typeset(unit)})" if unit != "1" else ""
    )


def typeset(text: str) -> str:
    for plain, pretty in ("um", "µm"), ("^2", "²"), ("^4", "⁴"):
        text = text.replace(plain, pretty)
    return text


def legend(ax: Axes, **options: Any) -> None:
    if 0 < len(ax.get_legend_handles_labels()[1]) <= 16:
        ax.legend(frameon=False, fontsize="small", **options)
