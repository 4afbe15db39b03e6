"""`ensemble tracks`."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ensemble.cli.options import Depth, Json


def tracks(
    file: Annotated[Path, Argument(metavar="FILE", help="A tracker's table, as text, a workbook or XML.")],
    frame_time: Annotated[
        str | None, Option(metavar="TIME", help='As in "10 ms", unless the file has times with a unit.')
    ] = None,
    pixel: Annotated[
        str | None,
        Option(
            metavar="LENGTH",
            help='One unit of x and y, as in "0.11 um" or "0.1 um x 0.2 um", unless the file states it.',
        ),
    ] = None,
    rescale: Annotated[
        float | None, Option(metavar="FACTOR", help="Multiply the positions, if the file's unit is wrong.")
    ] = None,
    exposure: Annotated[str | None, Option(metavar="TIME", help="Default: the whole frame time.")] = None,
    shape: Annotated[
        str | None,
        Option(
            "--shape",
            metavar="SHAPE",
            help="Find the true D on it: a study, a map, "
            '"cell.obj unit=um" or "rod radius=0.5um length=3um".',
        ),
    ] = None,
    populations: Annotated[
        int | None, Option(metavar="N", help="Default: as many as the tracks demand, up to 3.")
    ] = None,
    depth: Depth = None,
    search_radius: Annotated[
        str | None, Option(metavar="LENGTH", help="The longest step that the tracker linked.")
    ] = None,
    registered: Annotated[
        bool, Option("--registered", help="The tracks have the map's or the mesh's own x and y.")
    ] = False,
    as_json: Json = False,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the steps and the MSD, beside the model.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing plot.")] = False,
) -> None:
    """Find the populations in your own tracks, their D_proj and the true D behind it."""
    from ensemble.cli import outputs, printing
    from ensemble.experiment.measured import measured_diffusion
    from ensemble.experiment.tables.reader import read_tracks

    outputs.require_free("--plot", plot, outputs.PLOT_KINDS, overwrite=overwrite)
    found = measured_diffusion(
        read_tracks(file, frame_time=frame_time, pixel=pixel, rescale=rescale),
        exposure=exposure,
        shape=shape,
        populations=populations,
        depth=depth,
        search_radius=search_radius,
        registered=registered,
    )
    print(printing.json_text(found) if as_json else printing.tracks_text(found))
    if plot:
        from ensemble.plots.measurements import measured_diffusion as draw
        from ensemble.plots.measurements import steps

        outputs.save_plots(plot, partial(steps, found), partial(draw, found))
