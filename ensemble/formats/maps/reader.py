"""Height maps from files and arrays, with whatever they say about their own units."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ensemble import limits
from ensemble.formats.maps.matrix import read_matrix
from ensemble.formats.text import check_size, read_text
from ensemble.formats.values import quantity, split_unit
from ensemble.physics.modes import Array
from ensemble.units import parse_quantity

_LENGTH = quantity("10 um", absolute=True)


class RawMap(NamedTuple):
    values: Array  # rows are y
    pixel: tuple[float, float] | None = None  # x and y, in nm
    unit: str | None = None


def read_map(source: Any) -> RawMap:
    """Raises ValueError or OSError. The kind of a file is told by its first bytes, not by its name."""
    if not isinstance(source, str):
        return _from_labelled(source) if hasattr(source, "dims") else _from_array(source)
    path = Path(source)
    check_size(path, limits.MAP_FILE_BYTES)
    with path.open("rb") as file:
        start = file.read(6)
    if start == b"\x93NUMPY":
        return RawMap(_matrix(np.load(path, mmap_mode="r", allow_pickle=False)))
    if start[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
        return _from_tiff(path)
    if start[:4] in (b"\x89HDF", b"CDF\1", b"CDF\2", b"CDF\5"):
        return _from_netcdf(path)
    return _from_text(path)


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or min(shape) < 2:
        raise ValueError(
            f"its shape is {shape}; a map is one matrix of at least 2 x 2 heights, without colours"
        )
    if max(shape) > limits.MAP_SIDE:
        raise ValueError(
            f"it has {shape[0]} x {shape[1]} pixels; the limit is {limits.MAP_SIDE} a side, so crop or bin it"
        )


def _matrix(values: Any) -> Array:
    _check_shape(values.shape)
    values = np.asanyarray(values)
    if values.dtype.kind not in "iuf":
        raise ValueError(f"it holds {values.dtype} values; heights are real numbers")
    return np.ma.filled(np.ma.array(values, dtype=float), np.nan)


def _from_array(array: Any, pixel: tuple[float, float] | None = None) -> RawMap:
    values, unit = split_unit(array)
    return RawMap(_matrix(values), pixel, unit)


def _from_text(path: Path) -> RawMap:
    values, header = read_matrix(read_text(path, limits.MAP_FILE_BYTES))
    _check_shape(values.shape)
    pixel = None
    if "width" in header and "height" in header:
        width, height = (parse_quantity(_LENGTH(header[side])).in_unit("nm") for side in ("width", "height"))
        pixel = width / values.shape[1], height / values.shape[0]
    return RawMap(values, pixel, header.get("unit"))


def _from_tiff(path: Path) -> RawMap:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        if len(tiff.series) != 1:
            raise ValueError(f"it holds {len(tiff.series)} images; save the heights alone")
        _check_shape(tiff.series[0].shape)
        values = _matrix(tiff.asarray())
        if no_data := tiff.pages.first.tags.get("GDAL_NODATA"):
            values[values == float(no_data.value)] = np.nan
    return RawMap(values)


def _from_netcdf(path: Path) -> RawMap:
    import xarray as xr

    with xr.open_dataset(path, engine="netcdf4", decode_times=False) as dataset:
        maps = [name for name, variable in dataset.data_vars.items() if variable.squeeze().ndim == 2]
        if len(maps) != 1:
            raise ValueError(
                f"it holds {len(maps)} two-dimensional variables, {maps}; save the heights alone"
            )
        return _from_labelled(dataset[maps[0]])


def _from_labelled(array: Any) -> RawMap:
    array = array.squeeze()
    _check_shape(array.shape)
    axes = [str(dim).lower().replace("_", " ").split() for dim in array.dims]
    if "x" in axes[0] or "y" in axes[1]:
        array = array.T
    pixel = []
    for dim in array.dims[::-1]:
        if dim not in array.coords or array[dim].dtype.kind not in "iuf":
            continue
        steps = np.diff(array[dim].values.astype(float))
        if not steps[0] or not np.allclose(steps, steps.mean(), rtol=1e-2, atol=0):
            raise ValueError(f"its coordinate {dim!r} is unevenly spaced; interpolate it to an even grid")
        if steps[0] < 0:
            array = array.isel({dim: slice(None, None, -1)})
        if unit := array[dim].attrs.get("units"):
            pixel.append(parse_quantity(_LENGTH(f"{abs(steps.mean())} {unit}")).in_unit("nm"))
    return _from_array(array, (pixel[0], pixel[1]) if len(pixel) == 2 else None)
