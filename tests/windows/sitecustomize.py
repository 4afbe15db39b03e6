"""The ways of Windows that Linux can imitate. With this folder on its path, a new process has them too.

netCDF takes only ASCII names, and a file that any process has open can be neither replaced nor removed.
"""

import errno
import os
from contextlib import suppress
from pathlib import Path

import netCDF4
import psutil

from ensemble.formats import netcdf_files

_FIRST_PROCESS = int(os.environ.setdefault("IMITATING_PROCESS", str(os.getpid())))


class AsciiDataset(netCDF4.Dataset):
    def __init__(self, name, *arguments, **options):
        if "memory" not in options and (not str(Path(name).absolute()).isascii() or "/dev/fd" in str(name)):
            raise PermissionError(errno.EACCES, "Permission denied", str(name))
        super().__init__(name, *arguments, **options)


def is_open(path):
    first = psutil.Process(_FIRST_PROCESS)
    for process in first, *first.children():
        with suppress(psutil.Error):
            if os.path.realpath(path) in [file.path for file in process.open_files()]:
                return True
    return False


def unless_open(change):
    def checked(*paths, **options):
        if any(map(is_open, paths)):
            error = PermissionError(errno.EACCES, "The file is being used by another process", str(paths[0]))
            error.winerror = 32
            raise error
        return change(*paths, **options)

    return checked


netCDF4.Dataset, netcdf_files.NAMES_OPEN_FILES = AsciiDataset, False
os.replace, os.unlink = unless_open(os.replace), unless_open(os.unlink)
