"""Results as xarray Datasets."""

from os import PathLike
from pathlib import Path

import numpy as np
import xarray as xr

from ensemble.description.result import require_result
from ensemble.errors import EnsembleError
from ensemble.physics.modes import Array
from ensemble.storage import layout
from ensemble.storage.checkpoints import Checkpoints
from ensemble.storage.output import folder_of


def open_result(path: str | PathLike[str]) -> xr.Dataset:
    """Lazily: values are read when they are used."""
    path = Path(path).expanduser()
    if not path.exists() and folder_of(path).path.exists():
        raise EnsembleError(f"{path} is not finished; see `ensemble status`, or run its study again to go on")
    if not path.is_file():
        raise EnsembleError(
            f"{path} {'is not a plain file' if path.exists() else 'does not exist'}; check the path"
        )
    try:
        dataset = xr.open_dataset(path, engine="netcdf4", decode_times=False, decode_timedelta=False)
    except PermissionError:
        raise EnsembleError(f"cannot read {path}; check its permissions") from None
    except (OSError, RuntimeError, ValueError, AttributeError):
        with path.open("rb") as file:
            if file.read(4) in (b"\x89HDF", b"CDF\1", b"CDF\2", b"CDF\5"):
                raise EnsembleError(
                    f"{path} is truncated or damaged; copy it again, or rerun its study"
                ) from None
        raise EnsembleError(f"{path} is not a netCDF file; give the output of `ensemble run`") from None
    require_result(dataset, path)
    return dataset


def in_memory(checkpoints: Checkpoints, indices: Array) -> xr.Dataset:
    """The finished members with these indices, straight from their checkpoints."""
    plan = checkpoints.plan
    layout.require_memory(plan, len(indices), "wait for the file, which opens lazily")
    bulk = layout.bulk(plan)
    arrays = {name: np.full((len(indices), *each.shape), np.nan, each.kind) for name, each in bulk.items()}
    for row, index in enumerate(indices):
        layout.fill(arrays, row, plan.member(index), checkpoints)
    variables = {name: (each.dims, arrays[name], each.attrs) for name, each in bulk.items()}
    small = {name: tuple(each) for name, each in layout.surface(plan).items()}
    coordinates = {name: tuple(each) for name, each in layout.coordinates(plan, indices).items()}
    return xr.Dataset(variables | small, coordinates, layout.attributes(plan))
