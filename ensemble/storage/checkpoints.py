"""The work of an unfinished run: a folder with up to three files for each membrane.

`.tracks` and `.heights` only grow. `.state` is replaced after them, and says how much of them counts, so a
write that is cut short loses only itself. Checksums catch the rest, a crash of the machine included.
"""

import json
import os
import struct
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from zlib import crc32

import numpy as np

from ensemble.physics.modes import Array
from ensemble.planning.plan import Member, Plan
from ensemble.stepper.state import state_size, step_of
from ensemble.storage.record import settings_of

GROWING = ".tracks", ".heights"
_HEADER = struct.Struct("<QQIQI")
_SEAL = struct.Struct("<I")


class DamagedCheckpoint(Exception):
    """Holds the path of the file."""


class Header(NamedTuple):
    seed: int
    tracks_size: int = 0
    tracks_checksum: int = 0
    heights_size: int = 0
    heights_checksum: int = 0


class Checkpoints:
    def __init__(self, folder: Path, plan: Plan) -> None:
        self.folder, self.plan = folder, plan
        self._run = json.dumps([plan.seed, settings_of(plan)])

    def path(self, member: Member, suffix: str) -> Path:
        return self.folder / (member.key + suffix)

    def append(self, member: Member, state: bytes, tracks: bytes, heights: bytes, *, first: bool) -> None:
        path = self.path(member, ".state")
        old = Header(self.plan.seed or 0) if first else peek(path)[0]
        for suffix, size, data in zip(GROWING, old[1::2], (tracks, heights), strict=True):
            if data:
                with self.path(member, suffix).open("r+b" if size else "wb") as file:
                    file.seek(size)
                    file.write(data)
        new = Header(
            old.seed,
            old.tracks_size + len(tracks),
            crc32(tracks, old.tracks_checksum),
            old.heights_size + len(heights),
            crc32(heights, old.heights_checksum),
        )
        body = _HEADER.pack(*new) + state
        replace_file(path, body + self._seal(member, body))

    def state(self, member: Member) -> bytes:
        """The last state, as the stepper packs it."""
        return self.sealed_state(member)[_HEADER.size : -_SEAL.size]

    def sealed_state(self, member: Member) -> bytes:
        """The whole `.state` file."""
        path, data = self.path(member, ".state"), b""
        with suppress(FileNotFoundError), path.open("rb") as file:
            data = file.read(sealed_size(member) + 1)
        if len(data) != sealed_size(member) or data[-_SEAL.size :] != self._seal(member, data[: -_SEAL.size]):
            raise DamagedCheckpoint(path)
        return data

    def verify(self, member: Member) -> int:
        """The step that the membrane has reached."""
        data = self.sealed_state(member)
        header = _HEADER.unpack_from(data)
        for suffix, size, checksum in zip(GROWING, header[1::2], header[2::2], strict=True):
            if size and _checksum_of_start(self.path(member, suffix), size) != checksum:
                raise DamagedCheckpoint(self.path(member, suffix))
        return step_of(data[_HEADER.size :])

    def tracks(self, member: Member) -> Array:
        """Of a finished membrane, as [frame, variable, particle], mapped and not yet read."""
        shape = self.plan.frames, len(self.plan.tracked), member.point.system.particles
        return np.memmap(self.path(member, ".tracks"), "<f8", "r", shape=shape)

    def heights(self, member: Member) -> Array:
        """Likewise, as [snapshot, row, column]."""
        shape = self.plan.snapshots, *2 * [member.point.system.sheet.lattice]
        return np.memmap(self.path(member, ".heights"), "<f4", "r", shape=shape)

    def discard(self, member: Member) -> None:
        for suffix in ".state", *GROWING:
            self.path(member, suffix).unlink(missing_ok=True)

    def _seal(self, member: Member, body: bytes) -> bytes:
        """It covers the run and the member too, so that a stray checkpoint of another does not pass."""
        scheme = member.point.scheme
        identity = f"{self._run} {member.key} {scheme.steps_per_frame} {scheme.warm_up_steps}"
        return _SEAL.pack(crc32(body, crc32(identity.encode())))


def sealed_size(member: Member) -> int:
    return _HEADER.size + state_size(member.point.system, member.point.scheme.sums_kicks) + _SEAL.size


def peek(path: Path) -> tuple[Header, int]:
    """The header and the step of a `.state` file, unverified."""
    with path.open("rb") as file:
        data = file.read(_HEADER.size + 8)
    if len(data) < _HEADER.size + 8:
        raise DamagedCheckpoint(path)
    return Header(*_HEADER.unpack_from(data)), step_of(data[_HEADER.size :])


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


def _checksum_of_start(path: Path, size: int) -> int | None:
    checksum = 0
    with suppress(FileNotFoundError), path.open("rb") as file:
        while size and (block := file.read(min(size, 2**20))):
            checksum, size = crc32(block, checksum), size - len(block)
    return None if size else checksum
