"""`ensemble movie`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from ensemble.cli.options import Overwrite, Result
from ensemble.errors import EnsembleError


def movie(
    result: Result,
    out: Annotated[
        Path | None, Option("--out", "-o", metavar="FILE.gif", help="Default: named after the result.")
    ] = None,
    membrane: Annotated[int, Option(metavar="N", help="Which membrane of the result, from 0.")] = 0,
    paths: Annotated[int, Option(metavar="N", help="How many particles to show.")] = 5,
    frames: Annotated[int, Option(metavar="N", help="How many snapshots to show, at most.")] = 60,
    overwrite: Overwrite = False,
) -> None:
    """Make a GIF of the sheet with particles on it."""
    from ensemble import plots
    from ensemble.analysis.joins import flattened
    from ensemble.cli.outputs import require_free, written_beside
    from ensemble.storage.reading import open_result

    out = out or result.with_suffix(".gif")
    require_free("--out", out, (".gif",), overwrite=overwrite)
    with open_result(result) as dataset:
        listed = flattened(dataset)
        if not 0 <= membrane < (count := listed.sizes.get("membrane", 1)):
            raise EnsembleError(f"--membrane: {result} has {count}; give a number from 0 to {count - 1}")
        chosen = listed.isel(membrane=[membrane], missing_dims="ignore")
        made = plots.movie(chosen, paths=paths, frames=frames)
    with written_beside(out) as beside:
        beside.write_bytes(made.gif)
    print(f"wrote {out}", file=sys.stderr)
