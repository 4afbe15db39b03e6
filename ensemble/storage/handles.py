"""Opens a result's file, and never another file that has since taken its name."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ensemble.errors import EnsembleError
from ensemble.formats.netcdf_files import name_to_write, open_to_read
from ensemble.storage.files import signature_of

_HANDED_OUT = WeakKeyDictionary[Any, Path]()  # the files that xarray has open, with their resolved paths


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Open a netCDF file under xarray's lock.

    The library is not thread-safe, and any thread may collect and close a Dataset.
    """
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

    with NETCDF4_PYTHON_LOCK, _open(path) as file:
        yield file


@contextmanager
def created(path: Path) -> Iterator[Any]:
    """Create a netCDF file, under the same lock."""
    import netCDF4
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

    with NETCDF4_PYTHON_LOCK, name_to_write(path) as name, netCDF4.Dataset(name, "w") as file:
        yield file


def close_handed_out(path: Path) -> None:
    """Close this file in the Datasets that this process has got of it. Windows replaces no open file."""
    from xarray.backends.file_manager import FILE_CACHE  # which also holds those of Datasets that are gone
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

    with NETCDF4_PYTHON_LOCK:
        for key in list(FILE_CACHE):
            if any(file is FILE_CACHE.get(key) for file, own in list(_HANDED_OUT.items()) if own == path):
                FILE_CACHE.pop(key).close()


def reopen(path: Path, signature: tuple[int, ...], mode: str = "r") -> Any:
    """Open the file with this signature, and no other.

    xarray calls this after `close`, in each Dask worker, and when its cache of open files is full. It
    passes a `mode`, which is always to read.
    """
    require_same(path, signature)
    file = _open(path)
    try:
        require_same(path, signature)
    except EnsembleError:
        file.close()
        raise
    _HANDED_OUT[file] = path.resolve()
    return file


def require_same(path: Path, signature: tuple[int, ...]) -> None:
    if tuple(signature_of(path) or ()) != signature:
        raise EnsembleError(
            f"{path} has been replaced or removed since this result was opened; "
            "open it again, and call `load()` on a Dataset that must outlast its file"
        )


def _open(path: Path) -> Any:
    file = open_to_read(path)
    for variable in file.variables.values():  # each would fill 16 MB with chunks that are read once
        if isinstance(chunk := variable.chunking(), list) and isinstance(variable.dtype, np.dtype):
            variable.set_var_chunk_cache(size=2 * prod(chunk) * variable.dtype.itemsize)
    return file
