"""The work of an unfinished run, strand by strand.

A strand has up to three files. `.tracks` and `.heights` only grow. `.state` is replaced after them, and says
how much of them counts, so a write that is cut short loses only itself. Checksums catch the rest, a crash of
the machine included. A strand that is finished and small has the same three in the journal instead.
"""

import json
import os
import struct
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple
from zlib import crc32

import numpy as np

from ensemble.arrays import Array
from ensemble.storage import journal
from ensemble.storage.files import Extent, replace_file, sync
from ensemble.storage.record import Record
from ensemble.study.plan import Plan, Point, Strand

NOT_STARTED = np.iinfo(np.int64).min
SMALL_BYTES = 2**22
MOST_SUPERSEDED = 64  # strands whose own files await the next sync of the journal
GROWING = ".tracks", ".heights"
_HEADER = struct.Struct("<QQIQI")
_SEAL_BYTES = 4
PEEKED_BYTES = _HEADER.size + 8


class DamagedCheckpoint(Exception):
    """Holds the path of the file."""


class Header(NamedTuple):
    seed: int
    tracks_size: int = 0
    tracks_checksum: int = 0
    heights_size: int = 0
    heights_checksum: int = 0


class Piece(NamedTuple):
    """What one task adds to a strand."""

    strand: Strand
    is_first: bool
    state: bytes
    tracks: bytes  # float64 as [frame, variable, particle]
    heights: bytes  # float32 as [snapshot, row, column]


class Saved(NamedTuple):
    sealed: bytes  # the header, the state and the seal
    tracks: Extent
    heights: Extent

    @property
    def state(self) -> bytes:
        """As the stepper packs it."""
        return self.sealed[_HEADER.size : -_SEAL_BYTES]


class Checkpoints:
    def __init__(self, folder: Path, plan: Plan) -> None:
        self.folder, self.plan = folder, plan
        record = Record.of(plan)
        self._run, self._owners = _run_of(record), owners_of(record)
        self._methods = {key: point.method() for key, point in record.points.items()}
        self._sizes = {point.key: sealed_size(point) for point in plan.points}
        self._journal = folder / journal.NAME
        # Where each strand is in the journal, or 0.
        self._starts = {point.key: np.zeros(point.replicas * point.strands, int) for point in plan.points}
        self._superseded: list[Strand] = []

    def path(self, strand: Strand, suffix: str) -> Path:
        return self.folder / (strand.key + suffix)

    def store(self, pieces: list[Piece]) -> None:
        small = []
        for strand, is_first, state, *added in pieces:
            before = None if is_first else self.saved(strand)
            old = Header(*_HEADER.unpack_from(before.sealed)) if before else Header(self.plan.seed or 0)
            sizes = old.tracks_size + len(added[0]), old.heights_size + len(added[1])
            checksums = crc32(added[0], old.tracks_checksum), crc32(added[1], old.heights_checksum)
            body = _HEADER.pack(old.seed, sizes[0], checksums[0], sizes[1], checksums[1]) + state
            sealed = body + self._seal(strand, body)
            is_small = (
                step_of(state) == self.plan.end(strand.point) and len(sealed) + sum(sizes) <= SMALL_BYTES
            )
            kept = old.tracks_size, old.heights_size
            if before and (is_small or self._start(strand)):  # it moves into the journal, or out of it
                added, kept = [before.tracks.read() + added[0], before.heights.read() + added[1]], (0, 0)
                if not self._start(strand):
                    self._superseded.append(strand)
            if is_small:
                small.append((strand, step_of(state), b"".join([sealed, *added])))
            else:
                self._write_files(strand, sealed, [[data] for data in added], kept)
        self._write_journal(small)

    def adopt(self, strand: Strand, sealed: bytes, tracks: Iterable[bytes], heights: Iterable[bytes]) -> None:
        """Take over a strand from a finished file. It is yet to be verified."""
        header, step = peek(sealed)
        if len(sealed) + header.tracks_size + header.heights_size <= SMALL_BYTES:
            self._write_journal([(strand, step, b"".join([sealed, *tracks, *heights]))])
        else:
            self._write_files(strand, sealed, [tracks, heights], (0, 0))

    def saved(self, strand: Strand) -> Saved:
        """With its state verified."""
        size = self._sizes[strand.point.key]
        start = self._start(strand)
        place = Extent(self._journal, start, size) if start else Extent(self.path(strand, ".state"), 0, size)
        data = place.read()
        if len(data) != size or data[-_SEAL_BYTES:] != self._seal(strand, data[:-_SEAL_BYTES]):
            raise DamagedCheckpoint(place.path)
        _, tracks, _, heights, _ = _HEADER.unpack_from(data)
        if start:
            after = start + size
            return Saved(data, Extent(place.path, after, tracks), Extent(place.path, after + tracks, heights))
        paths = [self.path(strand, suffix) for suffix in GROWING]
        return Saved(data, Extent(paths[0], 0, tracks), Extent(paths[1], 0, heights))

    def finished(self, strand: Strand) -> Saved:
        """With its frames verified too."""
        if step_of((saved := self._verified(strand)).state) < self.plan.end(strand.point):
            raise DamagedCheckpoint(saved.tracks.path)
        return saved

    def _verified(self, strand: Strand) -> Saved:
        saved = self.saved(strand)
        checksums = _HEADER.unpack_from(saved.sealed)[2::2]
        for extent, checksum in zip((saved.tracks, saved.heights), checksums, strict=True):
            if extent.checksum() != checksum:
                raise DamagedCheckpoint(extent.path)
        return saved

    def restore(self, steps: Array) -> dict[str, DamagedCheckpoint]:
        """Enter the step on disk of each strand that has none. What is damaged is dropped, and returned."""
        damaged = self._read_journal()
        with_files = {path.stem for path in self.folder.glob("*.state")}
        journalled = np.concatenate(list(self._starts.values()))
        for index in np.flatnonzero((steps == NOT_STARTED) & (bool(with_files) | (journalled > 0))):
            strand = self.plan.strand(index)
            reached = {}
            places = [journalled[index]] if journalled[index] else []
            for start in [*places, 0] if strand.key in with_files else places:
                self._starts[strand.point.key][strand.number] = start
                try:
                    reached[start] = self._step(strand)
                except DamagedCheckpoint as error:
                    damaged[strand.key] = error
            start = max(reached, key=reached.__getitem__, default=0)
            self._starts[strand.point.key][strand.number] = start
            steps[index] = reached.get(start, NOT_STARTED)
            if strand.key in with_files and (start or not reached):
                self.discard(strand)
        return damaged

    def discard(self, strand: Strand) -> None:
        """Its own files."""
        for suffix in ".state", *GROWING:
            self.path(strand, suffix).unlink(missing_ok=True)

    def _step(self, strand: Strand) -> int:
        if (step := step_of(self._verified(strand).state)) > self.plan.end(strand.point):
            raise DamagedCheckpoint(self._journal if self._start(strand) else self.path(strand, ".state"))
        return step

    def _start(self, strand: Strand) -> int:
        return int(self._starts[strand.point.key][strand.number])

    def _write_files(
        self, strand: Strand, sealed: bytes, added: list[Iterable[bytes]], kept: tuple[int, int]
    ) -> None:
        for suffix, blocks, size in zip(GROWING, added, kept, strict=True):
            for data in filter(None, blocks):
                with self.path(strand, suffix).open("r+b" if size else "wb") as file:
                    file.seek(size)
                    size += file.write(data)
        replace_file(self.path(strand, ".state"), sealed)
        self._starts[strand.point.key][strand.number] = 0

    def _write_journal(self, small: list[tuple[Strand, int, bytes]]) -> None:
        if not small:
            return
        entries = [
            (journal.Label(self._owners[strand.point.key], strand.number, step, len(data)), data)
            for strand, step, data in small
        ]
        for (strand, *_), start in zip(small, journal.append(self._journal, entries), strict=True):
            self._starts[strand.point.key][strand.number] = start
        if len(self._superseded) >= MOST_SUPERSEDED:
            sync(self._journal)
            while self._superseded:
                self.discard(self._superseded.pop())

    def _read_journal(self) -> dict[str, DamagedCheckpoint]:
        """A later entry replaces an earlier one, and a damaged end is cut off."""
        starts = {self._owners[key]: starts for key, starts in self._starts.items()}
        damaged, whole = {}, 0
        for start, label in journal.scan(self._journal):
            if not label:
                damaged[f"byte {start}"] = DamagedCheckpoint(self._journal)
                continue
            whole = start + label.size
            if label.number < len(starts.get(label.owner, ())):
                starts[label.owner][label.number] = start
        if damaged:
            os.truncate(self._journal, whole)
        return damaged

    def _seal(self, strand: Strand, body: bytes) -> bytes:
        """It covers the run and the strand too, so that a stray checkpoint of another does not pass."""
        identity = f"{self._run} {strand.key} {self._methods[strand.point.key]}"
        return crc32(body, crc32(identity.encode())).to_bytes(_SEAL_BYTES, "little")


def sealed_size(point: Point) -> int:
    """For one strand."""
    return _HEADER.size + point.state_bytes + _SEAL_BYTES


def owners_of(record: Record) -> dict[str, int]:
    """How the journal names each point, by its key."""
    run = _run_of(record)
    return {key: journal.owner_of(run, key, point.method()) for key, point in record.points.items()}


def step_of(state: bytes) -> int:
    """Return the step of a packed state, which begins with it on every geometry."""
    return int.from_bytes(state[:8], "little", signed=True)


def peek(sealed: bytes) -> tuple[Header, int]:
    """The header and the step, unverified."""
    sealed = sealed.ljust(PEEKED_BYTES, b"\0")
    return Header(*_HEADER.unpack_from(sealed)), step_of(sealed[_HEADER.size : PEEKED_BYTES])


def _run_of(record: Record) -> str:
    return json.dumps([record.seed, record.settings])
