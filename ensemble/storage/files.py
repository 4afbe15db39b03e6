"""Plain files: replacing one, syncing one, reading part of one, and knowing one again."""

import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from zlib import crc32

import numpy as np

from ensemble.arrays import Array

READ_BYTES = 2**20  # at once


class Extent(NamedTuple):
    """An extent is a stretch of a file."""

    path: Path
    start: int
    size: int

    def read(self) -> bytes:
        """Read as much of it as the file has."""
        if self.size:
            with suppress(FileNotFoundError), self.path.open("rb", buffering=0) as file:
                file.seek(self.start)
                return file.read(self.size)
        return b""

    def checksum(self) -> int | None:
        """Return its CRC-32, or None if the file ends too soon."""
        checksum = 0
        for done in range(0, self.size, READ_BYTES):
            wanted = min(READ_BYTES, self.size - done)
            if len(data := Extent(self.path, self.start + done, wanted).read()) < wanted:
                return None
            checksum = crc32(data, checksum)
        return checksum

    def array(self, kind: str, shape: tuple[int, ...]) -> Array:
        """A large one is mapped, so that it is read only where it is used, and leaves memory after."""
        if self.size > READ_BYTES:
            return np.memmap(self.path, kind, "r", self.start, shape)
        return np.ndarray(shape, kind, self.read())


def replace_file(path: Path, data: bytes) -> None:
    beside = path.with_name(path.name + ".tmp")
    beside.write_bytes(data)
    beside.replace(path)


def sync(path: Path) -> None:
    """Put a file, or a folder's entries, on the disk itself."""
    if path.is_dir() and os.name != "posix":
        return
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def signature_of(path: Path) -> list[int] | None:
    """Return a file's size, time and inode, or None if it is absent.

    They change when the file is replaced, and are the same on every node.
    """
    try:
        found = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return [found.st_size, found.st_mtime_ns, found.st_ino]
