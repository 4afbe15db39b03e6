"""A short movie of a sheet with particles on it."""

from base64 import b64encode
from collections.abc import Iterator
from dataclasses import dataclass, field
from io import BytesIO
from os import PathLike
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter
from PIL import Image

from ensemble.arrays import Array
from ensemble.errors import EnsembleError
from ensemble.plots.picture import Scene

MOST_FRAMES = 1000
FRAME_MILLISECONDS = 100
TRAIL = 6  # frames
SHADES = 20  # of the heights; a GIF packs even areas well
PALETTE = 64


@dataclass(frozen=True)
class Movie:
    """A GIF, which plays in a notebook."""

    gif: bytes = field(repr=False)

    def save(self, path: str | PathLike[str]) -> None:
        if Path(path).suffix.lower() != ".gif":
            raise EnsembleError(f"a movie is a GIF, and {path} is not; give a file name that ends in .gif")
        Path(path).write_bytes(self.gif)

    def _repr_html_(self) -> str:
        source = f"data:image/gif;base64,{b64encode(self.gif).decode()}"
        return f'<img src="{source}" alt="Particles on a membrane, seen from above">'


def movie(dataset: xr.Dataset, *, paths: int = 5, frames: int = 60) -> Movie:
    """The first few particles on the sheet, each with a short trail. `.save("run.gif")` writes it.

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
