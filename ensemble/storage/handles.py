"""Opens a netCDF file by any name, and never another file that has since taken that name."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.errors import EnsembleError
from ensemble.storage.files import signature_of


@contextmanager
def opened(path: Path, mode: str = "r") -> Iterator[Any]:
    """Open a netCDF file under xarray's lock.

    The library is not thread-safe, and any thread may collect and close a Dataset.
    """
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

    with NETCDF4_PYTHON_LOCK, _open(path, mode) as file:
        yield file


def reopen(path: Path, signature: tuple[int, ...], mode: str = "r") -> Any:
    """Open the file with this signature, and no other.

    xarray calls this after `close`, in each Dask worker, and when its cache of open files is full.
    """
    require_same(path, signature)
    file = _open(path, mode)
    try:
        require_same(path, signature)
    except EnsembleError:
        file.close()
        raise
    return file


def require_same(path: Path, signature: tuple[int, ...]) -> None:
    if tuple(signature_of(path) or ()) != signature:
        raise EnsembleError(
            f"{path} has been replaced or removed since this result was opened; "
            "open it again, and call `load()` on a Dataset that must outlast its file"
        )


def _open(path: Path, mode: Any) -> Any:
    import netCDF4  # a run that has just begun has no need of it

    with _plain_name(path, mode) as name:
        file = netCDF4.Dataset(name, mode)
    for variable in file.variables.values():  # each would fill 16 MB with chunks that are read once
        if isinstance(chunk := variable.chunking(), list) and isinstance(variable.dtype, np.dtype):
            variable.set_var_chunk_cache(size=2 * prod(chunk) * variable.dtype.itemsize)
    return file


@contextmanager
def _plain_name(path: Path, mode: str) -> Iterator[str]:
    """Yield a name of the file that netCDF can take.

    The library reads a backslash as a slash, and takes nothing but UTF-8.
    """
    name = str(path)
    if os.name != "posix" or (name.isascii() and "\\" not in name):
        yield name
        return
    with path.open("rb" if mode == "r" else "w+b") as file:
        yield f"/dev/fd/{file.fileno()}"
