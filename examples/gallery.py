"""Run the examples and redraw their pictures in docs/gallery: `python examples/gallery.py [NAME ...]`.

The results stay in output/, so a second call only draws.
"""

import sys
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import ensemble
from ensemble import analysis, plots

ROOT = Path(__file__).parents[1]
FILMED = {"frame_time": "10 ms", "pixel": "0.11 um"}


def result_of(name):
    return ensemble.run(ROOT / "examples" / f"{name}.toml", out=ROOT / "output" / f"{name}.nc")


def fit_of(file, **options):
    tracks = ensemble.read_tracks(ROOT / "examples" / file, **FILMED)
    return analysis.measured_diffusion(tracks, exposure="10 ms", **options)


def picture(result, ax, frames=None, membrane=-1):
    """One membrane, with three paths."""
    plots.membrane(result.isel(membrane=membrane, time=slice(frames)), paths=3, ax=ax)


def what_is_lost(result, ax):
    """The D that a microscope finds on the rod, beside the true one."""
    found, true = analysis.diffusion(result).isel(point=0), result.diffusion.item(0)
    seen, milliseconds = true * found.ratio, 1000 * found.lag
    ax.axhline(true, color="k", linestyle="--", linewidth=1)
    ax.errorbar(milliseconds, seen, true * found.ratio_error, color="#0072B2", marker="o", markersize=4)
    ax.text(milliseconds[0], 1.03 * true, "true D, within the membrane")
    ax.text(milliseconds[0], 0.84 * seen[0], "D as the microscope measures it", color="#0072B2")
    ax.set(xscale="log", xlabel="time between positions (ms)", ylabel="D (µm²/s)", ylim=(0, 1.2 * true))
    ax.set_xticks([10, 100, 1000], ["10", "100", "1000"])


def cells(quantity):
    return lambda found, ax: plots.cells(found, quantity, ax=ax).set_ylim(0, 0.65)


FIT = plots.steps, plots.measured_diffusion
ECOLI = {"shape": "rod radius=0.5um length=3um", "depth": ("0 nm", "150 nm")}
# For each picture: what makes its data, and its panels.
PICTURES = {
    "rod": (partial(result_of, "rod"), (partial(picture, frames=200), what_is_lost)),
    "ecoli": (partial(fit_of, "ecoli/tracks.csv", **ECOLI), FIT),
    "drug": (
        partial(analysis.experiment, ROOT / "examples/drug/sheet.csv", ROOT / "output/drug"),
        (cells("projected_diffusion"), cells("true_diffusion")),
    ),
    "folds": (partial(analysis.surface, ROOT / "examples/folds.txt"), (plots.surface, plots.smoothing)),
    "spots": (partial(fit_of, "spots.csv", shape=ROOT / "examples/cell.toml"), FIT),
    "rigidity": (partial(result_of, "rigidity"), (partial(plots.msd, relative=True), plots.diffusion)),
    "supported": (partial(result_of, "supported"), (plots.height_spectrum, plots.diffusion)),
    "tethered": (partial(result_of, "tethered"), (picture,)),
    "protein": (partial(result_of, "protein"), (partial(picture, membrane=-41), plots.diffusion)),
    "surface": (partial(result_of, "surface"), (partial(picture, frames=30),)),
}


def draw(name):
    make, panels = PICTURES[name]
    data, figure = make(), Figure(figsize=(4.8 * len(panels), 3.7), layout="constrained")
    for panel, ax in zip(panels, figure.subplots(1, len(panels), squeeze=False).flat, strict=True):
        panel(data, ax=ax)
    figure.savefig(path := ROOT / "docs/gallery" / f"{name}.png", dpi=100)
    Image.open(path).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


if __name__ == "__main__":
    for example in sys.argv[1:] or PICTURES:
        draw(example)
