"""A membrane from above, with its particles' paths."""

import numpy as np
import xarray as xr
from matplotlib import patheffects
from matplotlib.axes import Axes

from ensemble.description.parameters import NANOMETRES_PER_MICROMETRE
from ensemble.description.result import has_whole_map, has_whole_snapshots, map_dims, require_result
from ensemble.errors import EnsembleError
from ensemble.physics.modes import Array
from ensemble.plots.style import axes, colour


def membrane(dataset: xr.Dataset, *, paths: int = 5, ax: Axes | None = None) -> Axes:
    """The measured surface, or else the last snapshot, with the first few paths folded into it.

    It shows the first membrane of the dataset; select another with `isel` or `sel`.
    """
    require_result(dataset)
    if "height" not in dataset and "surface" not in dataset:
        raise EnsembleError("the dataset has no 'height'; run the study with save_height_every")
    if not (has_whole_map(dataset) if "surface" in dataset else has_whole_snapshots(dataset)):
        raise EnsembleError("the heights are cropped; keep the whole patch, and zoom with ax.set_xlim")
    rows, columns = map_dims(dataset) if "surface" in dataset else ("grid_y", "grid_x")
    shown = {"membrane": 0, "height_time": -1, "particle": slice(paths)}
    one = dataset.isel(shown, missing_dims="ignore").sortby([rows, columns])
    heights, ax = one.surface if "surface" in one else one.height, axes(ax)
    mirror = heights.attrs.get("boundary") == "mirror" and not one.get("is_tiled", False)  # as in format 1
    edges = []
    for grid in one[columns].values, one[rows].values:
        edges.append((-grid[1] / 2, grid[-1] + grid[1] / 2))
    image = ax.imshow(
        heights.transpose(rows, columns).values * NANOMETRES_PER_MICROMETRE,
        origin="lower",
        extent=(*edges[0], *edges[1]),
        cmap="cividis",
        interpolation="bicubic",
    )
    ax.figure.colorbar(image, ax=ax, label="height (nm)", shrink=0.85)
    outline = [patheffects.withStroke(linewidth=2, foreground="white")]
    for series, (x, y) in enumerate(_paths(one)[:paths] if "x" in one and "y" in one else []):
        x, y = _folded(x, *edges[0], mirror), _folded(y, *edges[1], mirror)
        jumps = 1 + np.flatnonzero(
            (abs(np.diff(x)) > np.ptp(edges[0]) / 2) | (abs(np.diff(y)) > np.ptp(edges[1]) / 2)
        )
        ax.plot(
            np.insert(x, jumps, np.nan),
            np.insert(y, jumps, np.nan),
            color=colour(series + 1),
            linewidth=0.8,
            path_effects=outline,
        )
        ax.plot(x[-1:], y[-1:], "o", color=colour(series + 1), markeredgecolor="white")
    ax.set(xlabel="x (µm)", ylabel="y (µm)", xlim=edges[0], ylim=edges[1])
    return ax


def _paths(one: xr.Dataset) -> Array:
    """[particle, x or y, time], up to the snapshot."""
    tracks = xr.concat([one.x, one.y], "axis")
    tracks = tracks.expand_dims([dim for dim in ("particle", "time") if dim not in tracks.dims])
    if "height_time" in one.coords:
        tracks = tracks.isel(time=tracks.time <= one.height_time * (1 + 1e-9))
    return tracks.transpose("particle", "axis", "time").values


def _folded(path: Array, low: float, high: float, mirror: bool) -> Array:
    side = high - low
    return high - abs((path - low) % (2 * side) - side) if mirror else low + (path - low) % side
