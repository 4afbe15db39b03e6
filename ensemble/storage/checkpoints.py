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
from ensemble.storage.files import Extent, remove, replace_file, sync
from ensemble.storage.record import Record
from ensemble.study.plan import Plan, Point, Strand

NOT_STARTED = np.iinfo(np.int64).min
SMALL_BYTES = 2**22  # a finished strand up to this size is kept in the journal
MOST_SUPERSEDED = 64  # strands whose own files await the next sync of the journal
IN_OWN_FILES = 0  # in place of where a strand starts in the journal
GROWING = ".tracks", ".heights"
_HEADER = struct.Struct("<QQIQI")
_SEAL_BYTES = 4
PEEKED_BYTES = _HEADER.size + 8  # up to the end of the state's step


class DamagedCheckpoint(Exception):
    """A checkpoint has failed its checksum. The argument is the path of its file."""


class Header(NamedTuple):
    seed: int
    tracks_size: int = 0
    tracks_checksum: int = 0
    heights_size: int = 0
    heights_checksum: int = 0

    def extended(self, tracks: bytes, heights: bytes) -> "Header":
        return Header(
            self.seed,
            self.tracks_size + len(tracks),
            crc32(tracks, self.tracks_checksum),
            self.heights_size + len(heights),
            crc32(heights, self.heights_checksum),
        )


class Piece(NamedTuple):
    """A piece is what one task adds to a strand."""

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
        """Return the state as the stepper packs it."""
        return self.sealed[_HEADER.size : -_SEAL_BYTES]


class Seals:
    """A seal checksums a state with its run and its strand, so that a stray one of another does not pass."""

    def __init__(self, record: Record) -> None:
        self._run = _run_of(record)
        self._methods = {key: point.method() for key, point in record.points.items()}

    def of(self, point_key: str, number: int, body: bytes) -> bytes:
        identity = f"{self._run} {point_key}-{number} {self._methods[point_key]}"
        return crc32(body, crc32(identity.encode())).to_bytes(_SEAL_BYTES, "little")

    def holds(self, point_key: str, number: int, sealed: bytes) -> bool:
        return sealed[-_SEAL_BYTES:] == self.of(point_key, number, sealed[:-_SEAL_BYTES])


class Checkpoints:
    def __init__(self, folder: Path, plan: Plan) -> None:
        self.folder, self.plan = folder, plan
        record = Record.of(plan)
        self._seals, self._owners = Seals(record), owners_of(record)
        self._sizes = {point.key: sealed_size(point) for point in plan.points}
        self._journal = folder / journal.NAME
        # Where each strand starts in the journal.
        self._starts = {point.key: np.zeros(point.replicas * point.strands, int) for point in plan.points}
        self._superseded: list[Strand] = []

    def path(self, strand: Strand, suffix: str) -> Path:
        return self.folder / (strand.key + suffix)

    def store(self, pieces: list[Piece]) -> None:
        """Add to each strand what a task has computed. Those that are finished and small go in one write."""
        for_the_journal = []
        for piece in pieces:
            strand, step = piece.strand, step_of(piece.state)
            before = None if piece.is_first else self.saved(strand)
            old = peek(before.sealed)[0] if before else Header(self.plan.seed or 0)
            header = old.extended(piece.tracks, piece.heights)
            body = _HEADER.pack(*header) + piece.state
            sealed = body + self._seals.of(strand.point.key, strand.number, body)
            if step == self.plan.end(strand.point) and _is_small(sealed, header):
                if before and not self._start(strand):
                    self._superseded.append(strand)
                for_the_journal.append((strand, step, b"".join([sealed, *_whole(before, piece)])))
            elif self._start(strand):  # it was finished, and a longer run takes it out of the journal
                self._write_files(strand, sealed, [[data] for data in _whole(before, piece)], kept=(0, 0))
            else:
                kept = old.tracks_size, old.heights_size
                self._write_files(strand, sealed, [[piece.tracks], [piece.heights]], kept)
        self._write_journal(for_the_journal)

    def adopt(self, strand: Strand, sealed: bytes, tracks: Iterable[bytes], heights: Iterable[bytes]) -> None:
        """Take over a strand from a finished file. It is yet to be verified."""
        header, step = peek(sealed)
        if _is_small(sealed, header):
            self._write_journal([(strand, step, b"".join([sealed, *tracks, *heights]))])
        else:
            self._write_files(strand, sealed, [tracks, heights], (0, 0))

    def saved(self, strand: Strand) -> Saved:
        """Return a strand's checkpoint, with its state verified."""
        size = self._sizes[strand.point.key]
        start = self._start(strand)
        place = Extent(self._journal, start, size) if start else Extent(self.path(strand, ".state"), 0, size)
        data = place.read()
        if len(data) != size or not self._seals.holds(strand.point.key, strand.number, data):
            raise DamagedCheckpoint(place.path)
        _, tracks, _, heights, _ = _HEADER.unpack_from(data)
        if start:
            after = start + size
            return Saved(data, Extent(place.path, after, tracks), Extent(place.path, after + tracks, heights))
        paths = [self.path(strand, suffix) for suffix in GROWING]
        return Saved(data, Extent(paths[0], 0, tracks), Extent(paths[1], 0, heights))

    def finished(self, strand: Strand) -> Saved:
        """Return a finished strand's checkpoint, with its state and its frames verified."""
        if step_of((saved := self._verified(strand)).state) < self.plan.end(strand.point):
            raise DamagedCheckpoint(saved.tracks.path)
        return saved

    def _verified(self, strand: Strand) -> Saved:
        saved = self.saved(strand)
        header = peek(saved.sealed)[0]
        for extent, checksum in (
            (saved.tracks, header.tracks_checksum),
            (saved.heights, header.heights_checksum),
        ):
            if extent.checksum() != checksum:
                raise DamagedCheckpoint(extent.path)
        return saved

    def restore(self, steps: Array) -> dict[str, DamagedCheckpoint]:
        """Enter the step on disk of each strand that has none. What is damaged is dropped, and returned."""
        damaged = self._read_journal()
        with_files = {path.stem for path in self.folder.glob("*.state")}
        in_journal = np.concatenate(list(self._starts.values())) > 0
        for index in np.flatnonzero((steps == NOT_STARTED) & (in_journal | bool(with_files))):
            strand = self.plan.strand(index)
            steps[index] = self._choose_copy(strand, strand.key in with_files, damaged)
        return damaged

    def _choose_copy(self, strand: Strand, has_files: bool, damaged: dict[str, DamagedCheckpoint]) -> int:
        """Keep the whole copy that has come furthest, in the journal or in own files, and return its step."""
        copies = [self._start(strand)] if self._start(strand) else []
        if has_files:
            copies.append(IN_OWN_FILES)
        reached = {}
        for start in copies:
            self._place(strand, start)
            try:
                reached[start] = self._step(strand)
            except DamagedCheckpoint as error:
                damaged[strand.key] = error
        best = max(reached, key=reached.__getitem__, default=IN_OWN_FILES)
        self._place(strand, best)
        if has_files and (best != IN_OWN_FILES or not reached):
            self.discard(strand)
        return reached.get(best, NOT_STARTED)

    def discard(self, strand: Strand) -> None:
        """Remove a strand's own files, but not its entry in the journal."""
        for suffix in ".state", *GROWING:
            remove(self.path(strand, suffix))

    def _step(self, strand: Strand) -> int:
        if (step := step_of(self._verified(strand).state)) > self.plan.end(strand.point):
            raise DamagedCheckpoint(self._journal if self._start(strand) else self.path(strand, ".state"))
        return step

    def _start(self, strand: Strand) -> int:
        return int(self._starts[strand.point.key][strand.number])

    def _place(self, strand: Strand, start: int) -> None:
        self._starts[strand.point.key][strand.number] = start

    def _write_files(
        self, strand: Strand, sealed: bytes, added: list[Iterable[bytes]], kept: tuple[int, int]
    ) -> None:
        for suffix, blocks, size in zip(GROWING, added, kept, strict=True):
            for data in filter(None, blocks):
                with self.path(strand, suffix).open("r+b" if size else "wb") as file:
                    file.seek(size)
                    size += file.write(data)
        replace_file(self.path(strand, ".state"), sealed)
        self._place(strand, IN_OWN_FILES)

    def _write_journal(self, small: list[tuple[Strand, int, bytes]]) -> None:
        if not small:
            return
        entries = [
            (journal.Label(self._owners[strand.point.key], strand.number, step, len(data)), data)
            for strand, step, data in small
        ]
        for (strand, *_), start in zip(small, journal.append(self._journal, entries), strict=True):
            self._place(strand, start)
        if len(self._superseded) >= MOST_SUPERSEDED:
            sync(self._journal)
            while self._superseded:
                self.discard(self._superseded.pop())

    def _read_journal(self) -> dict[str, DamagedCheckpoint]:
        """Note where each strand is in the journal, and return what is damaged.

        A later entry replaces an earlier one, and a damaged end is cut off.
        """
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


def _is_small(sealed: bytes, header: Header) -> bool:
    return len(sealed) + header.tracks_size + header.heights_size <= SMALL_BYTES


def _whole(before: Saved | None, piece: Piece) -> tuple[bytes, bytes]:
    """Return a strand's tracks and heights from its beginning."""
    if not before:
        return piece.tracks, piece.heights
    return before.tracks.read() + piece.tracks, before.heights.read() + piece.heights


def sealed_size(point: Point) -> int:
    """Return the size of one strand's state, with its header and its seal."""
    return _HEADER.size + point.state_bytes + _SEAL_BYTES


def owners_of(record: Record) -> dict[str, int]:
    """Return the number by which the journal names each point, by the point's key."""
    run = _run_of(record)
    return {key: journal.owner_of(run, key, point.method()) for key, point in record.points.items()}


def step_of(state: bytes) -> int:
    """Return the step of a packed state, which begins with it on every geometry."""
    return int.from_bytes(state[:8], "little", signed=True)


def peek(sealed: bytes) -> tuple[Header, int]:
    """Read the header and the step of a sealed state, without verifying them."""
    sealed = sealed.ljust(PEEKED_BYTES, b"\0")
    return Header(*_HEADER.unpack_from(sealed)), step_of(sealed[_HEADER.size : PEEKED_BYTES])


def _run_of(record: Record) -> str:
    return json.dumps([record.seed, record.settings])
