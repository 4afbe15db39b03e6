"""A height map with its tensor, and how the tensor moves with smoothing."""

import numpy as np
import xarray as xr
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse

from ensemble.errors import EnsembleError
from ensemble.plots.ratios import RATIO
from ensemble.plots.style import axes, colour, legend, points
from ensemble.units import NM_PER_UM


def surface(data: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the map, and how far particles from one point have spread on it and on a flat sheet."""
    _require_tensor(data)
    ax = axes(ax)
    x, y = (data[axis].values / NM_PER_UM for axis in "xy")
    extent = -x[1] / 2, x[-1] + x[1] / 2, -y[1] / 2, y[-1] + y[1] / 2
    low, high = np.percentile(data.height, [0.1, 99.9])
    image = ax.imshow(data.height, origin="lower", extent=extent, cmap="cividis", vmin=low, vmax=high)
    ax.figure.colorbar(image, ax=ax, label="height (nm)", shrink=0.85)
    centre, diameter = (x.mean(), y.mean()), 0.7 * min(x[-1], y[-1])
    fast, slow, angle = (float(data[name]) for name in ("ratio_fast", "ratio_slow", "angle"))
    outline = [patheffects.withStroke(linewidth=3, foreground="white")]
    ax.add_patch(Ellipse(centre, diameter, diameter, fill=False, color="black", linestyle="--", zorder=3))
    sides = diameter * np.sqrt([fast, slow])
    ax.add_patch(Ellipse(centre, *sides, angle=angle, fill=False, color=colour(1), path_effects=outline))
    reach = sides[0] / 2 * np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))])
    ax.plot(*np.transpose([centre - reach, centre + reach]), color=colour(1), lw=1, path_effects=outline)
    ax.set(xlabel="x (µm)", ylabel="y (µm)")
    ax.set_title(f"fast {fast:.3f} at {angle:.0f}°, slow {slow:.3f}; dashed: a flat sheet", fontsize="medium")
    return ax


def smoothing(data: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw D_proj/D and the principal values against smoothing.

    Noise shows as a rise within the first pixel.
    """
    _require_tensor(data)
    ax, widths = axes(ax), data.smoothing.values
    for series, (name, label) in enumerate({"": "mean", "_fast": "fast axis", "_slow": "slow axis"}.items()):
        points(ax, widths, data[f"smoothed_ratio{name}"].values, None, series, linestyle="-", label=label)
    pixel = float(min(data.x[1], data.y[1]))
    ax.axvspan(0, pixel, color="0.92", label="within a pixel")
    if data.applied_smoothing:
        ax.axvline(float(data.applied_smoothing), color="0.3", linestyle=":", label="applied")
    ax.set_xscale("symlog", base=2, linthresh=pixel / 2, linscale=0.5)
    ticks = [0, *pixel * 2.0 ** np.arange(-1, np.log2(widths[-1] / pixel) + 0.01)]
    ax.set_xticks(ticks, [f"{float(f'{tick:.2g}'):g}" for tick in ticks])
    ax.minorticks_off()
    ax.set(xlabel="smoothing (nm)", ylabel=RATIO, xlim=(-pixel / 10, 1.2 * widths[-1]))
    legend(ax)
    return ax


def _require_tensor(data: xr.Dataset) -> None:
    if not isinstance(data, xr.Dataset) or "smoothed_ratio" not in data:
        raise EnsembleError("this plot takes what `analysis.surface` returns; for a run, use plots.membrane")
