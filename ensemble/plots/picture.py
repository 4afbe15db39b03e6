"""A membrane from above with its particles' paths, as a picture or as a short movie."""

from base64 import b64encode
from collections.abc import Iterator
from dataclasses import dataclass, field
from io import BytesIO
from os import PathLike
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib import colormaps, patheffects
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter
from PIL import Image

from ensemble.arrays import Array
from ensemble.errors import EnsembleError
from ensemble.formats.result import read_whole
from ensemble.geometry.height_map import has_whole_map, has_whole_snapshots, map_dims, with_own_map
from ensemble.plots.style import axes, colour
from ensemble.results.groups import HOW_TO_SAVE
from ensemble.results.joins import flattened
from ensemble.study.result import require_result
from ensemble.units import NM_PER_UM

MOST_FRAMES = 1000
FRAME_MILLISECONDS = 100
TRAIL = 6  # frames
SHADES = 20  # of the heights; a GIF packs even areas well
PALETTE = 64


class Scene:
    """A scene is the first membrane of a result with a few paths, which are folded into the patch."""

    def __init__(self, dataset: xr.Dataset, particles: int) -> None:
        require_result(dataset)
        if not isinstance(particles, int | np.integer) or particles < 0:
            raise EnsembleError(f"cannot show {particles!r} particles; give a whole number from 0")
        if not (dataset := flattened(dataset)).sizes.get("membrane", 1):
            raise EnsembleError("the dataset has no membranes; select some, or wait until one has finished")
        one = with_own_map(dataset, 0).isel(membrane=0, missing_dims="ignore")
        self.is_map = "surface" in one
        if not self.is_map and "height" not in one:
            raise EnsembleError(f"the dataset has no 'height'; {HOW_TO_SAVE['height']}")
        if not (has_whole_map(one) if self.is_map else has_whole_snapshots(one)):
            raise EnsembleError("the heights are cropped; keep the whole patch, and zoom with ax.set_xlim")
        self._rows, self._columns = map_dims(one) if self.is_map else ("grid_y", "grid_x")
        self._sheet = (one.surface if self.is_map else one.height).sortby([self._rows, self._columns])
        self._mirror = self._sheet.attrs.get("boundary") == "mirror" and not one.get("is_tiled", False)
        grids = np.sort(one[self._columns].values), np.sort(one[self._rows].values)
        self._edges = np.array([(-grid[1] / 2, grid[-1] + grid[1] / 2) for grid in grids])
        self.snapshot_times = np.array([]) if self.is_map else np.ravel(one.height_time)
        self.times = np.ravel(one.time) if "time" in one.coords else np.array([])
        self._paths = _paths(one.isel(particle=slice(particles), missing_dims="ignore"))[:particles]

    def heights(self, snapshot: int) -> Array:
        """Return the heights as [y, x] in nm. A map is the same at all times."""
        sheet = self._sheet.isel(height_time=snapshot, missing_dims="ignore")
        return NM_PER_UM * read_whole(sheet).transpose(self._rows, self._columns).values

    def draw_sheet(self, ax: Axes, heights: Array, **options: object) -> None:
        shown = {"cmap": "cividis", "interpolation": "bicubic", **options}
        image = ax.imshow(heights, origin="lower", extent=tuple(self._edges.ravel()), **shown)  # type: ignore[arg-type]
        ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label="height (nm)")
        ax.set(xlabel="x (µm)", ylabel="y (µm)", xlim=self._edges[0], ylim=self._edges[1])
        ax.locator_params(nbins=5)

    def draw_paths(self, ax: Axes, start: float, end: float) -> list[Line2D]:
        """Draw the paths between two times, with a dot at the end of each."""
        shown = (self.times >= start * (1 - 1e-9)) & (self.times <= end * (1 + 1e-9))
        outline, lines = [patheffects.withStroke(linewidth=1.8, foreground="white")], []
        for series, path in enumerate(self._paths, 1):
            folded, hue = self._folded(path[:, shown]), colour(series)
            jumps = 1 + np.flatnonzero((abs(np.diff(folded)) > np.diff(self._edges) / 2).any(axis=0))
            broken = np.insert(folded, jumps, np.nan, axis=1)
            lines += ax.plot(*broken, color=hue, linewidth=0.8, path_effects=outline)
            lines += ax.plot(*folded[:, -1:], "o", color=hue, markeredgecolor="white", zorder=3)
        return lines

    def _folded(self, path: Array) -> Array:
        """Release 1.0.0 mirrored a map that is not periodic."""
        low, high, side = self._edges[:, :1], self._edges[:, 1:], np.diff(self._edges)
        return high - abs((path - low) % (2 * side) - side) if self._mirror else low + (path - low) % side


def membrane(dataset: xr.Dataset, *, paths: int = 5, ax: Axes | None = None) -> Axes:
    """Draw the measured surface, or else the last snapshot, with the first few paths folded into it.

    It shows the first membrane of the dataset; select another with `isel` or `sel`.
    """
    scene, ax = Scene(dataset, paths), axes(ax)
    scene.draw_sheet(ax, scene.heights(-1))
    scene.draw_paths(ax, 0, np.inf if scene.is_map else scene.snapshot_times[-1])
    return ax


def _paths(one: xr.Dataset) -> Array:
    """Return the paths as [particle, x or y, time], without the padding of a sweep over the count."""
    if "x" not in one or "y" not in one:
        return np.empty((0, 2, 0))
    sizes = {dim: one.sizes.get(dim, 1) for dim in ("particle", "time")}
    paths = np.stack([read_whole(one[axis]).set_dims(sizes).values for axis in "xy"], axis=1)
    return paths[np.isfinite(paths).any(axis=(1, 2))]


@dataclass(frozen=True)
class Movie:
    """This is a GIF, which plays in a notebook."""

    gif: bytes = field(repr=False)

    def save(self, path: str | PathLike[str]) -> None:
        if Path(path).suffix.lower() != ".gif":
            raise EnsembleError(f"a movie is a GIF, and {path} is not; give a file name that ends in .gif")
        Path(path).write_bytes(self.gif)

    def _repr_html_(self) -> str:
        source = f"data:image/gif;base64,{b64encode(self.gif).decode()}"
        return f'<img src="{source}" alt="Particles on a membrane, seen from above">'


def movie(dataset: xr.Dataset, *, paths: int = 5, frames: int = 60) -> Movie:
    """Animate the first few particles on the sheet, each with a short trail. `.save("run.gif")` writes it.

    It shows the first `frames` snapshots of the first membrane; select others with `isel` or `sel`. A
    measured surface needs no snapshots: it stands still, without any waves on it, and each saved time is a
    frame.
    """
    if not isinstance(frames, int | np.integer) or not 2 <= frames <= MOST_FRAMES:
        raise EnsembleError(f"frames: give a whole number from 2 to {MOST_FRAMES}")
    scene = Scene(dataset, paths)
    times = (scene.times if scene.is_map else scene.snapshot_times)[:frames]
    if len(times) < 2:
        remedy = "keep more times" if scene.is_map else "keep more snapshots, or lower save_height_every"
        raise EnsembleError(f"a movie needs at least two frames; {remedy}")
    pictures, gif = _pictures(scene, times), BytesIO()
    first = next(pictures).quantize(PALETTE, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    rest = (picture.quantize(palette=first, dither=Image.Dither.NONE) for picture in pictures)
    first.save(gif, "GIF", save_all=True, append_images=rest, duration=FRAME_MILLISECONDS, loop=0)
    return Movie(gif.getvalue())


def _pictures(scene: Scene, times: Array) -> Iterator[Image.Image]:
    figure = Figure(figsize=(4.6, 3.8), dpi=100, layout="constrained")
    canvas, ax = FigureCanvasAgg(figure), figure.add_subplot()
    ranges = [
        np.percentile(scene.heights(frame), [0, 100]) for frame in range(1 if scene.is_map else len(times))
    ]
    shades = colormaps["cividis"].resampled(SHADES)
    scale = {"vmin": np.min(ranges), "vmax": np.max(ranges), "interpolation_stage": "data"}
    scene.draw_sheet(ax, scene.heights(0), cmap=shades, **scale)
    clock = EngFormatter("s")
    for frame, time in enumerate(times):
        if not scene.is_map:
            ax.images[0].set_data(scene.heights(frame))
        ax.set_title(f"t = {clock(time)}", loc="left", fontsize="medium")
        lines = scene.draw_paths(ax, times[max(0, frame - TRAIL)], time)
        canvas.draw()
        figure.set_layout_engine("none")  # or the axes would shake
        yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        for line in lines:
            line.remove()
