"""Arrays: in memory, as .npy, and as netCDF."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ensemble import limits
from ensemble.formats.maps.channels import (
    EXPORT,
    Channel,
    MapError,
    RawMap,
    as_matrix,
    check_shape,
    length_in_nanometres,
)
from ensemble.formats.netcdf_files import open_to_read
from ensemble.formats.values import split_unit

if TYPE_CHECKING:
    import xarray as xr


def array_channels(array: Any) -> list[Channel]:
    array, pixel = _on_its_axes(array) if hasattr(array, "dims") else (array, None)
    values, unit = split_unit(array)
    return [Channel("", unit, lambda: RawMap(as_matrix(values), pixel))]


def npy_channels(path: Path) -> list[Channel]:
    return array_channels(np.load(path, mmap_mode="r", allow_pickle=False))


def netcdf_channels(path: Path) -> list[Channel]:
    def load(name: str) -> RawMap:
        with _opened(path) as dataset:
            return array_channels(dataset[name])[0].load()

    with _opened(path) as dataset:
        return [
            Channel(str(name), variable.attrs.get("units"), partial(load, str(name)))
            for name, variable in dataset.data_vars.items()
            if variable.squeeze().ndim == 2
        ]


@contextmanager
def _opened(path: Path) -> Iterator["xr.Dataset"]:
    import xarray as xr

    with open_to_read(path) as file:  # xarray would unpack the coordinates at once
        if sum(map(len, file.dimensions.values())) > limits.MAP_SIDE**2:
            raise MapError(f"its axes are far longer than the limit of {limits.MAP_SIDE}; crop or bin it")
        if file.groups and all(variable.ndim < 2 for variable in file.variables.values()):
            raise MapError(
                f"HDF5 files that keep images in groups, as .h5-jpk does, are not supported; {EXPORT}"
            )
        is_classic = file.data_model in ("NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET")
    # The netCDF library would read zeros past the end of a classic file.
    source = path if is_classic else xr.backends.NetCDF4DataStore(open_to_read(path))
    with xr.open_dataset(source, engine="scipy" if is_classic else "store", decode_times=False) as dataset:
        yield dataset


def _on_its_axes(array: Any) -> tuple[Any, tuple[float, float] | None]:
    """Return the array with y first and both axes rising, and its pixel if both axes state a unit."""
    array = array.squeeze()
    check_shape(array.shape)
    axes = [str(dim).lower().replace("_", " ").split() for dim in array.dims]
    if "x" in axes[0] or "y" in axes[1]:
        array = array.T
    pixel = []
    for dim in array.dims[::-1]:
        if dim not in array.coords or array[dim].dtype.kind not in "iuf":
            continue
        steps = np.diff(array[dim].values.astype(float))
        if not steps[0] or not np.allclose(steps, steps.mean(), rtol=1e-2, atol=0):
            raise MapError(f"its coordinate {dim!r} is unevenly spaced; interpolate it to an even grid")
        if steps[0] < 0:
            array = array.isel({dim: slice(None, None, -1)})
        if side := length_in_nanometres(f"{abs(steps.mean())} {array[dim].attrs.get('units')}"):
            pixel.append(side)
    return array, (pixel[0], pixel[1]) if len(pixel) == 2 else None
