"""netCDF files under any name, and the true cause when one cannot be written.

The library reads a backslash as a slash and takes nothing but UTF-8, and on Windows nothing but ASCII. So it
never gets such a name. Linux has another name for any open file. Elsewhere a file with such a name is read
through a memory map, and written in a folder with a plain name.
"""

import errno
import mmap
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir
from typing import Any

NAMES_OPEN_FILES = sys.platform == "linux"
TAKES_UTF8 = sys.platform == "darwin"
PROBE_BYTES = 2**20
SMALL_BYTES = 2**24


def open_to_read(path: Path) -> Any:
    import netCDF4  # a run that has just begun has no need of it

    if _is_plain(path):
        return netCDF4.Dataset(path)
    with path.open("rb") as file:
        if NAMES_OPEN_FILES:
            return netCDF4.Dataset(f"/dev/fd/{file.fileno()}")
        memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    if memory[:3] == b"CDF" and len(memory) < SMALL_BYTES:  # the library reads ahead in a classic header
        with memory:
            return netCDF4.Dataset("padded.nc", memory=memory[:] + bytes(len(memory) + PROBE_BYTES))
    dataset = netCDF4.Dataset.__new__(netCDF4.Dataset)
    try:
        dataset.__init__("mapped.nc", memory=memory)  # type: ignore[misc]
    except BaseException:
        dataset._close(False)  # or the library would hold the file for good, and it could not be replaced
        memory.close()
        raise
    return dataset


@contextmanager
def name_to_write(path: Path) -> Iterator[str]:
    """Yield a name for the library, which is to write the file `path` and close it within the context."""
    with _plain_name(path) as name:
        Path(name).touch()
        try:
            yield name
        except (PermissionError, RuntimeError) as error:
            if isinstance(error, OSError) and os.fsdecode(error.filename or "") != name:
                raise
            # The library calls any failure to create a file a lack of permission, and any later one an error.
            with Path(name).open("ab") as file:
                file.write(bytes(PROBE_BYTES))
                file.flush()
                os.fsync(file.fileno())
            cause = error if isinstance(error, RuntimeError) else "netCDF could not create it"
            raise OSError(errno.ENOSPC, f"{cause}, perhaps on a full disk or quota") from error


def require_writable_name(path: Path) -> None:
    """Raise now the OSError that `name_to_write` would raise for lack of a plain folder."""
    if not (_is_plain(path) or NAMES_OPEN_FILES):
        _plain_folder().cleanup()


@contextmanager
def _plain_name(path: Path) -> Iterator[str]:
    if _is_plain(path):
        yield str(path)
    elif NAMES_OPEN_FILES:
        with path.open("w+b") as file:
            yield f"/dev/fd/{file.fileno()}"
    else:
        with _plain_folder() as folder:
            try:
                yield (name := str(Path(folder, "new.nc")))
            except OSError as error:
                place = f"while it was in {Path(folder).parent}, which the variable TMPDIR can change"
                raise OSError(error.errno, f"{error.strerror or error}, {place}") from error
            shutil.copyfile(name, path)  # if it were moved, it would keep the permissions of that folder


def _plain_folder() -> TemporaryDirectory[str]:
    """Make a private folder with a plain name. On Windows the usual place lies in the user's home."""
    for place in gettempdir(), os.getenv("PROGRAMDATA"), os.getenv("PUBLIC"):
        if place and _is_plain(Path(place)):
            with suppress(OSError):
                return TemporaryDirectory(prefix="ensemble-", dir=place, ignore_cleanup_errors=True)
    raise OSError(
        errno.EINVAL, "netCDF needs a path of ASCII letters here, for this file or in the variable TMPDIR"
    )


def _is_plain(path: Path) -> bool:
    parts = path.absolute().parts
    return (TAKES_UTF8 or "".join(parts).isascii()) and "\\" not in "".join(parts[1:])
