"""What the variables of a result mean, for those who write one and those who read it."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ensemble.description.parameters import PARAMETERS
from ensemble.errors import EnsembleError
from ensemble.units import same_unit

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 2
UNWRITTEN = 9.969209968386869e36  # what netCDF reads from a chunk that is lost


class Variable(NamedTuple):
    unit: str
    long_name: str
    kind: str = "f8"


POSITIONS = {
    "x": Variable("um", "x of the particle, unwrapped"),
    "y": Variable("um", "y of the particle, unwrapped"),
    "z": Variable("um", "height of the particle"),
}
DRIFTS = {
    "drift_x": Variable("1/um", "x component of the curvature drift b; the velocity is D b"),
    "drift_y": Variable("1/um", "y component of the curvature drift b; the velocity is D b"),
}
KICKS = {
    "kick_x": Variable("um", "sum of the random kicks along x", "f4"),
    "kick_y": Variable("um", "sum of the random kicks along y", "f4"),
    "loss_xx": Variable("um^2", "2Dt less the expected square of kick_x", "f4"),
    "loss_yy": Variable("um^2", "2Dt less the expected square of kick_y", "f4"),
    "loss_xy": Variable("um^2", "minus the expected product of kick_x and kick_y", "f4"),
}
TRACKED = POSITIONS | DRIFTS | KICKS
UNITS = {
    **{name: variable.unit for name, variable in TRACKED.items()},
    **{name: declared.key.unit for name, declared in PARAMETERS.items() if declared.key.unit != "1"},
    **dict.fromkeys(["height", "surface", "grid_x", "grid_y", "map_x", "map_y"], "um"),
    **dict.fromkeys(["time", "height_time"], "s"),
}


def require_known_format(version: int, name: object) -> None:
    if version > FORMAT_VERSION:
        raise EnsembleError(
            f"{name} has the newer format version {version}, and this release reads up to {FORMAT_VERSION}; "
            "upgrade membrane-ensemble"
        )


def require_result(dataset: "xr.Dataset", name: object = "this dataset") -> None:
    """xarray drops attributes in some operations, so the coordinates identify a result."""
    if not hasattr(dataset, "data_vars"):
        raise EnsembleError(
            f"this takes a Dataset, not a {type(dataset).__name__}; open a file with xarray first"
        )
    if isinstance(version := dataset.attrs.get("format_version"), int | np.integer):
        require_known_format(int(version), name)
    if missing := [
        key for key in ("lattice", "spacing", "is_frozen", "is_bilinear") if key not in dataset.variables
    ]:
        raise EnsembleError(
            f"{name} is not a result of membrane-ensemble, as it lacks {missing[0]!r}; "
            "give the output of `ensemble run`, or a subset that keeps its coordinates"
        )
    for key, unit in UNITS.items():
        stated = str(dataset[key].attrs.get("units", unit)) if key in dataset.variables else unit
        if not same_unit(stated, unit):
            raise EnsembleError(f"{key} in {name} is in {stated!r}; convert it back to {unit!r}")


def map_dims(dataset: "xr.Dataset") -> tuple[str, str]:
    """The rows and columns of `surface`. Beside a membrane, the grid is that of the snapshots."""
    return ("map_y", "map_x") if "map_x" in dataset.variables else ("grid_y", "grid_x")


def has_whole_map(dataset: "xr.Dataset") -> bool:
    """Whether `surface` is there, with all its rows and columns."""
    if "surface" not in dataset:
        return False
    attrs = dataset.surface.attrs
    whole = attrs.get("rows"), attrs.get("columns", int(dataset.lattice.max()))
    return tuple(map(dataset.sizes.get, map_dims(dataset))) == whole


def has_whole_snapshots(dataset: "xr.Dataset") -> bool:
    sites = int(dataset.get("resolved_lattice", dataset.lattice).max())
    return dataset.sizes.get("grid_y") == dataset.sizes.get("grid_x") == sites


def blocks(count: int, size: int) -> Iterator[slice]:
    """A result is written and read a piece at a time."""
    return (slice(start, min(count, start + size)) for start in range(0, count, size))
