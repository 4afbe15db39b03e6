"""`ensemble analyze`."""

from functools import partial
from pathlib import Path
from typing import Annotated, cast

from typer import Option

from ensemble.cli.options import Json, Result
from ensemble.errors import EnsembleError


def analyze(
    result: Result,
    as_json: Json = False,
    window: Annotated[
        tuple[str, str] | None, Option(metavar="FROM TO", help='Lags of the fit, as in "2 us" "8 us".')
    ] = None,
    estimator: Annotated[
        str | None, Option(metavar="KIND", help="quiet or plain. Default: the best that the file allows.")
    ] = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the MSD and D_proj/D: PNG, PDF or SVG.")
    ] = None,
    tracks: Annotated[
        Path | None, Option(metavar="FILE", help="Write the tracks as CSV, for trackpy.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing plot or CSV file.")] = False,
) -> None:
    """Print D_proj/D from a result, beside the predictions."""
    from ensemble import analysis
    from ensemble.analysis.displacements import Estimator
    from ensemble.cli.outputs import PLOT_KINDS, require_free, save_plots, save_tracks
    from ensemble.cli.tables import diffusion_text, json_text
    from ensemble.storage.reading import open_result

    require_free("--plot", plot, PLOT_KINDS, overwrite=overwrite)
    require_free("--tracks", tracks, (".csv",), overwrite=overwrite)
    with open_result(result) as dataset:
        table = analysis.diffusion(dataset, window=window, estimator=(kind := cast(Estimator, estimator)))
        print(json_text(table) if as_json else diffusion_text(table))
        if plot:
            from ensemble import plots

            if not table.membranes.any():
                raise EnsembleError(
                    "--plot: the dataset has no particles; use ensemble.plots for its heights"
                )
            curves = partial(plots.msd, analysis.msd(dataset, estimator=kind), fit=table, relative=True)
            save_plots(plot, curves, partial(plots.diffusion, table))
        if tracks:
            save_tracks(tracks, dataset)
