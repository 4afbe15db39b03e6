"""The tracks and snapshots of finished membranes, read from their checkpoints in tiles that fit in memory.

A member of the plan is one membrane, and one row of the result. Its particles may be split over several
strands, each with a checkpoint.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ensemble.arrays import Array, blocks
from ensemble.storage import layout
from ensemble.storage.checkpoints import Checkpoints, Saved
from ensemble.study.plan import Member, Strand


class Finished:
    """These are some finished membranes, with their checkpoints verified."""

    def __init__(self, checkpoints: Checkpoints, members: list[Member]) -> None:
        self._plan, self._rows = checkpoints.plan, len(members)
        self._strands = [
            _Placed(row, strand, checkpoints.finished(strand))
            for row, member in enumerate(members)
            for strand in member.strands
        ]

    def states(self) -> bytes:
        """Return the final state of each strand, with its header and checksum."""
        return b"".join(placed.saved.sealed for placed in self._strands)

    def tiles(self, bulk: dict[str, layout.Bulk]) -> Iterator[tuple[str, tuple[slice, ...], Array]]:
        """Yield a variable's name, a place within its rows, and these membranes' values there."""
        plan, (particles_at_once, frames_at_once) = self._plan, bulk["x"].chunk
        for frames in blocks(plan.frames, frames_at_once):
            for particles in blocks(plan.most_particles, particles_at_once):
                for name, values in zip(plan.tracked, self.tracks(particles, frames), strict=True):
                    yield name, (particles, frames), values
        if "height" in bulk:  # a membrane with snapshots is one strand
            shape = bulk["height"].shape
            for snapshots in blocks(plan.snapshots, bulk["height"].chunk[0]):
                heights = [placed.saved.heights.array("<f4", shape)[snapshots] for placed in self._strands]
                yield "height", (snapshots,), np.array(heights)

    def tracks(self, particles: slice, frames: slice) -> Array:
        """Return their tracks as [variable, membrane, particle, frame].

        Particles that a membrane lacks are NaN.
        """
        variables = len(self._plan.tracked)
        shape = variables, self._rows, particles.stop - particles.start, frames.stop - frames.start
        found = np.full(shape, np.nan)
        for row, strand, saved in self._strands:
            own = strand.particles
            first, last = max(own.start, particles.start), min(own.stop, particles.stop)
            if first < last:  # the strand has some of these particles, as [frame, variable, particle]
                stored = saved.tracks.array("<f8", (self._plan.frames, variables, len(own)))
                wanted = stored[frames, :, first - own.start : last - own.start]
                found[:, row, first - particles.start : last - particles.start] = wanted.transpose(1, 2, 0)
        return found


class _Placed(NamedTuple):
    row: int
    strand: Strand
    saved: Saved


def in_blocks(checkpoints: Checkpoints, indices: Array) -> Iterator[tuple[slice, Finished]]:
    """Yield the members with these indices, as many at once as are written together."""
    plan = checkpoints.plan
    for rows in blocks(len(indices), layout.rows_at_once(plan)):
        yield rows, Finished(checkpoints, [plan.member(index) for index in indices[rows]])


def tracks_of(checkpoints: Checkpoints, member: Member) -> dict[str, Array]:
    """Return the tracks of one finished membrane by variable, each as [particle, frame]."""
    plan, particles = checkpoints.plan, slice(0, member.point.geometry.count)
    tracks = Finished(checkpoints, [member]).tracks(particles, slice(0, plan.frames))
    return dict(zip(plan.tracked, tracks[:, 0], strict=True))
