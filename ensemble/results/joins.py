"""Results that users have joined or reshaped, as the flat list of membranes that analysis takes."""

from collections.abc import Iterator
from zlib import crc32

import numpy as np
import pandas as pd
import xarray as xr

from ensemble.arrays import Array
from ensemble.errors import EnsembleError, warn
from ensemble.formats.result import read_whole
from ensemble.geometry import GEOMETRIES
from ensemble.geometry.height_map import map_of_row

_NAMES_OF_GEOMETRIES = [name for kind in GEOMETRIES for name in kind.NAMED_BY]
_BEARERS = "x", "height", "drift_x", *_NAMES_OF_GEOMETRIES  # of the dimensions that count the membranes
_WITHIN_A_MEMBRANE = {"particle", "time", "height_time", "grid_y", "grid_x", "map_y", "map_x"}


def flattened(dataset: xr.Dataset) -> xr.Dataset:
    """Return the dataset with one dimension `membrane`, where `unstack` or `concat` has made others."""
    bearers = [dataset[name] for name in _BEARERS if name in dataset.variables]
    dims = [dim for dim in bearers[0].dims if dim not in _WITHIN_A_MEMBRANE]
    if dims and dims != ["membrane"]:
        if "membrane" in dims:
            dataset, dims = dataset.rename(membrane="number"), ["number", *set(dims) - {"membrane"}]
        dataset = dataset.drop_vars("membrane", errors="ignore").stack(membrane=sorted(dims, key=str))
    if "membrane" in dataset.xindexes and dataset.indexes["membrane"].nlevels > 1:
        dataset = dataset.reset_index("membrane").assign_coords(membrane=range(dataset.sizes["membrane"]))
        dataset = _without_holes(dataset)
    if {"kappa", "spectrum_id"} <= set(dataset.variables) and (
        dataset.kappa * dataset.spectrum_id
    ).notnull().any():
        raise EnsembleError(
            "the join has given membranes both a kappa and a spectrum, as each run lacked one of them; "
            "first give each the other's coordinates as NaN, as docs/reference/results.md shows"
        )
    if "surface_id" not in dataset.variables and "membrane" in getattr(dataset.get("surface"), "dims", ()):
        dataset = _with_surface_id(dataset)
    return dataset


def _without_holes(dataset: xr.Dataset) -> xr.Dataset:
    """Drop the combinations that were not run.

    `unstack` fills them with NaN, and so makes objects of the flags.
    """

    def has_all(*names: str) -> Array:
        labels = [dataset[name].notnull() for name in names if name in dataset.variables]
        return np.all([label.broadcast_like(dataset.membrane) for label in labels], axis=0)

    named = [kind.NAMED_BY for kind in GEOMETRIES if set(kind.NAMED_BY) <= set(dataset.variables)]
    was_run = np.any([has_all(*names, "particle_count", "time_step") for names in named], axis=0)
    dataset = dataset.isel(membrane=was_run)
    flags = [name for name, label in dataset.coords.items() if str(name).startswith(("is_", "back_"))]
    return dataset.assign_coords({name: dataset[name].astype(bool) for name in flags})


def _with_surface_id(dataset: xr.Dataset) -> xr.Dataset:
    """Tell the maps of a join apart.

    Format 1 has no `surface_id`, but `concat` has given each membrane its own copy of the map.
    """
    maps = (map_of_row(dataset, row).values for row in range(dataset.sizes["membrane"]))
    digests = [crc32(heights.tobytes()) for heights in maps]
    return dataset.assign_coords(surface_id=("membrane", digests)) if len(set(digests)) > 1 else dataset


def points(dataset: xr.Dataset, names: list[str]) -> Iterator[tuple[dict[str, float], Array]]:
    """Yield the labels and the rows of each point, in order of appearance.

    A point's rows agree in all of `names`.
    """
    kinds = np.zeros(dataset.sizes["membrane"], int)
    for name in names:  # one at a time, as there may be a million rows
        codes, values = pd.factorize(_column(dataset, name), use_na_sentinel=False)
        kinds = pd.factorize(kinds * len(values) + codes)[0]
    groups = np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1])
    labels = {name: _column(dataset, name)[[rows[0] for rows in groups]].tolist() for name in names}
    streams = (
        _column(dataset, "stream_id") if "stream_id" in dataset.variables else np.full(len(kinds), np.nan)
    )
    for place, rows in enumerate(groups):
        own = {name: values[place] for name, values in labels.items() if pd.notna(values[place])}
        marks = streams[rows] if np.isfinite(streams[rows]).all() else _starts(dataset, rows)
        yield own, _distinct(rows, marks)


def _column(dataset: xr.Dataset, name: str) -> Array:
    return np.broadcast_to(read_whole(dataset[name]).values, dataset.sizes["membrane"])


def _distinct(rows: Array, marks: Array) -> Array:
    """Keep the first row of each membrane, by its mark. A second copy would shrink the error."""
    first = rows[np.sort(np.unique(marks, axis=0 if marks.ndim > 1 else None, return_index=True)[1])]
    if len(first) < len(rows):
        warn(
            f"{len(rows) - len(first)} of the {len(rows)} membranes at a point repeat others, "
            "and are left out; give each run that you join a seed of its own"
        )
    return first


def _starts(dataset: xr.Dataset, rows: Array) -> Array:
    """Mark each row by its replica and its first value.

    Format 1 has no label for the stream, but the same replica of one seed starts from the same place.
    """
    replicas = _column(dataset, "replica")[rows] if "replica" in dataset.variables else rows
    bearer = next((dataset[name] for name in ("x", "height") if name in dataset and dataset[name].size), None)
    if bearer is None or len(np.unique(replicas)) == len(rows):
        return rows
    start = {str(dim): np.array([0]) for dim in bearer.dims} | {"membrane": rows}
    return np.column_stack([replicas, read_whole(bearer, **start).values.ravel()])
