"""Run the examples and redraw their pictures in docs/gallery: `python examples/gallery.py [NAME ...]`.

The results stay in output/, so a second call only draws.
"""

import sys
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import ensemble
from ensemble import plots

ROOT = Path(__file__).parents[1]


def picture(result, ax, frames=None):
    """The last membrane, with three paths."""
    plots.membrane(result.isel(membrane=-1, time=slice(frames)), paths=3, ax=ax)


relative_msd = partial(plots.msd, relative=True)
PANELS = {
    "paper": (plots.msd, plots.diffusion),
    "rigidity": (relative_msd, plots.diffusion),
    "precision": (relative_msd, plots.diffusion),
    "supported": (plots.height_spectrum, plots.diffusion),
    "bilayer": (relative_msd, plots.diffusion),
    "tethered": (picture, plots.diffusion),
    "protein": (picture, plots.diffusion),
    "surface": (partial(picture, frames=30), plots.diffusion),
    "cell": (relative_msd, plots.diffusion),
    "rod": (partial(picture, frames=200), plots.diffusion),
}


def draw(name):
    study = ensemble.Study.from_file(ROOT / "examples" / f"{name}.toml")
    figure, path = Figure(figsize=(9, 3.6), layout="constrained"), ROOT / "docs/gallery" / f"{name}.png"
    with ensemble.run(study, out=ROOT / "output" / f"{name}.nc") as result:
        for panel, ax in zip(PANELS[name], figure.subplots(1, 2), strict=True):
            panel(result, ax=ax)
    save(figure, path)


def draw_drug():
    found = ensemble.analysis.experiment(ROOT / "examples/drug/sheet.csv", ROOT / "output/drug")
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    for quantity, ax in zip(
        ("projected_diffusion", "true_diffusion"), figure.subplots(1, 2, sharey=True), strict=True
    ):
        plots.cells(found, quantity, ax=ax)
    save(figure, ROOT / "docs/gallery/drug.png")


def save(figure, path):
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)
    Image.open(path).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


if __name__ == "__main__":
    for example in sys.argv[1:] or [*PANELS, "drug"]:
        draw_drug() if example == "drug" else draw(example)
