"""Tracks as a table."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from ensemble.errors import EnsembleError
from ensemble.results.groups import Sweep, varying


def tracks(dataset: xr.Dataset) -> pd.DataFrame:
    """Return a row for each particle and frame, which trackpy takes as it is.

    Lengths are in µm and `time` in s.

    `particle` is unique over all membranes, and in a film with a depth over each stay within it. The swept
    parameters are columns too. The table is in memory; `ensemble analyze --tracks` streams it to a CSV file.
    """
    return pd.concat(track_blocks(dataset), ignore_index=True)


def track_blocks(dataset: xr.Dataset) -> Iterator[pd.DataFrame]:
    sweep = Sweep(dataset, "x", "y")
    dataset, frames = sweep.dataset, len(sweep.lags("time"))
    if not any(len(group.particles) for group in sweep.groups):
        raise EnsembleError(
            "the dataset has no particles, and so no tracks; run a study with a count above 0"
        )
    names, swept = [name for name in "xyz" if name in dataset], varying(dataset)
    for group in sweep.groups:
        for membranes, particles, values in group.paths(*names):
            rows, places = group.rows[membranes], group.particles[particles]
            numbers = np.repeat(rows * dataset.sizes["particle"] + places, frames)
            if "depth_high" in dataset.variables:
                numbers = numbers * frames + group.stretches(np.isfinite(values[0])).ravel()
            columns = {
                "particle": numbers,
                "frame": np.tile(np.arange(frames), len(rows)),
                **dict(zip(names, values.reshape(len(names), -1), strict=True)),
                "time": np.tile(dataset.time.values, len(rows)),
                "membrane": np.repeat(dataset.membrane.values[rows], frames),
            }
            stated = ["exposure", *swept] if group.is_filmed else swept
            block = pd.DataFrame(columns | {name: group.labels.get(name, np.nan) for name in stated})
            yield block.dropna(subset=["x", "y"]) if group.is_filmed else block
