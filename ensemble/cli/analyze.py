"""`ensemble analyze`."""

from functools import partial
from pathlib import Path
from typing import cast

from ensemble import analysis
from ensemble.analysis.displacements import Estimator
from ensemble.cli.outputs import PLOT_KINDS, require_free, save_plots, save_tracks
from ensemble.cli.tables import diffusion_text, json_text
from ensemble.errors import EnsembleError
from ensemble.storage.reading import open_result


def analyze_file(
    path: Path,
    window: tuple[str, str] | None = None,
    plot: Path | None = None,
    tracks: Path | None = None,
    *,
    estimator: str | None = None,
    as_json: bool = False,
    overwrite: bool = False,
) -> None:
    require_free("--plot", plot, PLOT_KINDS, overwrite=overwrite)
    require_free("--tracks", tracks, (".csv",), overwrite=overwrite)
    with open_result(path) as dataset:
        table = analysis.diffusion(dataset, window=window, estimator=cast(Estimator, estimator))
        print(json_text(table) if as_json else diffusion_text(table))
        if plot:
            from ensemble import plots

            if not table.membranes.any():
                raise EnsembleError(
                    "--plot: the dataset has no particles; use ensemble.plots for its heights"
                )
            save_plots(plot, partial(plots.msd, dataset), partial(plots.diffusion, table))
        if tracks:
            save_tracks(tracks, dataset)
