"""`ensemble analyze`."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from ensemble import analysis
from ensemble.analysis.export import track_blocks
from ensemble.cli.tables import diffusion_text, json_text
from ensemble.errors import EnsembleError
from ensemble.storage.reading import open_result

PLOT_KINDS = ".png", ".pdf", ".svg"


def analyze_file(
    path: Path,
    window: tuple[str, str] | None = None,
    plot: Path | None = None,
    tracks: Path | None = None,
    *,
    as_json: bool = False,
    overwrite: bool = False,
) -> None:
    for option, target, kinds in ("--plot", plot, PLOT_KINDS), ("--tracks", tracks, (".csv",)):
        if target and target.suffix.lower() not in kinds:
            raise EnsembleError(f"{option}: give a file name that ends in {' or '.join(kinds)}")
        if target and target.exists() and not overwrite:
            raise EnsembleError(f"{option}: {target} exists already; name another file, or add --overwrite")
    with open_result(path) as dataset:
        table = analysis.diffusion(dataset, window=window)
        print(json_text(table) if as_json else diffusion_text(table))
        if plot:
            _draw(dataset, table, plot)
        if tracks:
            with _written_beside(tracks) as beside, beside.open("w", newline="") as file:
                for index, block in enumerate(track_blocks(dataset)):
                    block.to_csv(file, header=index == 0, index=False)


def _draw(dataset: xr.Dataset, table: xr.Dataset, path: Path) -> None:
    from matplotlib.figure import Figure

    from ensemble import plots

    if not table.membranes.any():
        raise EnsembleError("--plot: the dataset has no particles; use ensemble.plots for its heights")
    figure = Figure(figsize=(10, 4), layout="constrained")
    plots.msd(dataset, ax=figure.add_subplot(121))
    plots.diffusion(table, ax=figure.add_subplot(122))
    with _written_beside(path) as beside:
        figure.savefig(beside, format=path.suffix[1:].lower(), dpi=150)


@contextmanager
def _written_beside(path: Path) -> Iterator[Path]:
    path.parent.mkdir(parents=True, exist_ok=True)
    beside = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        yield beside
        beside.replace(path)
    finally:
        beside.unlink(missing_ok=True)
