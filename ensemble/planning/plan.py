"""A checked study, resolved into the membranes to run."""

import json
from bisect import bisect_right
from dataclasses import dataclass, field, replace
from functools import cached_property
from hashlib import sha256
from itertools import accumulate
from math import ceil
from typing import NamedTuple, SupportsInt

from ensemble.description.parameters import Parameters, Value
from ensemble.description.result import DRIFTS, KICKS, POSITIONS
from ensemble.description.surface import HeightMap
from ensemble.description.systems import build_system, resolved_spacing
from ensemble.physics.system import System
from ensemble.stepper.base import Scheme
from ensemble.stepper.noise import LANES

MOST_STRANDS = 1024


@dataclass(frozen=True)
class Point:
    """One point of the sweep."""

    parameters: Parameters
    scheme: Scheme
    height_map: HeightMap | None = field(compare=False, repr=False)  # its digest is among the parameters
    replicas: int
    stored_strand_width: int | None = None  # a stored run keeps its own

    @cached_property
    def system(self) -> System:
        """As it is stepped, in units of `spacing`."""
        return build_system(self.parameters, self.height_map, self.scheme.resolved_lattice)

    @cached_property
    def strand_width(self) -> int:
        """How many particles are stepped together. Only a membrane ties them to each other."""
        count = self.parameters.count
        if self.stored_strand_width:
            return self.stored_strand_width
        return count if self.parameters.membrane else min(count, LANES * ceil(count / LANES / MOST_STRANDS))

    @cached_property
    def strands(self) -> int:
        """Of each membrane."""
        return strand_count(self.parameters.count, self.strand_width)

    @cached_property
    def strand_system(self) -> System:
        """The last strand is filled up with particles that are not saved, so that one stepper serves all."""
        return replace(self.system, particles=self.strand_width)

    @cached_property
    def spacing(self) -> float:
        """Of the lattice that is stepped, in nm."""
        return resolved_spacing(self.parameters, self.scheme.resolved_lattice)

    @cached_property
    def values(self) -> dict[str, Value]:
        return self.parameters.flat()

    @cached_property
    def key(self) -> str:
        """A digest of the physical parameters alone. It names checkpoints and selects the random streams."""
        return sha256(json.dumps(self.values, sort_keys=True).encode()).hexdigest()[:16]


class Strand(NamedTuple):
    """What has one random stream, one state and one chain of tasks: a membrane, or part of its particles."""

    point: Point
    number: int  # within the point, by replica and then by particle

    @property
    def key(self) -> str:
        return f"{self.point.key}-{self.number}"

    @property
    def replica(self) -> int:
        return self.number // self.point.strands

    @property
    def particles(self) -> range:
        first = self.number % self.point.strands * self.point.strand_width
        return range(first, min(first + self.point.strand_width, self.point.parameters.count))

    @property
    def stream(self) -> tuple[int, ...]:
        """With the seed, it selects the random numbers."""
        place = divmod(self.number, self.point.strands) if self.point.strands > 1 else (self.number,)
        return int(self.point.key, 16), *place


class Member(NamedTuple):
    """One membrane of the ensemble."""

    point: Point
    replica: int

    @property
    def strands(self) -> list[Strand]:
        first = self.replica * self.point.strands
        return [Strand(self.point, number) for number in range(first, first + self.point.strands)]


@dataclass(frozen=True)
class Plan:
    study: dict  # as written, for the record
    points: tuple[Point, ...]
    swept: list[str]
    save_every: float
    frames: int
    frames_per_snapshot: int | None
    saves_drift: bool
    time_step: float | None  # as asked for; None is automatic
    height_map: HeightMap | None
    seed: int | None
    precision: float | None = None  # with it, the plan grows in rounds

    @cached_property
    def first_members(self) -> list[int]:
        """Where each point begins in the result, and where the last one ends."""
        return [0, *accumulate(point.replicas for point in self.points)]

    @cached_property
    def first_strands(self) -> list[int]:
        """Likewise among all strands."""
        return [0, *accumulate(point.replicas * point.strands for point in self.points)]

    def member(self, index: SupportsInt) -> Member:
        return Member(*self._locate(self.first_members, int(index)))

    def strand(self, index: SupportsInt) -> Strand:
        return Strand(*self._locate(self.first_strands, int(index)))

    def _locate(self, firsts: list[int], index: int) -> tuple[Point, int]:
        place = bisect_right(firsts, index) - 1
        return self.points[place], index - firsts[place]

    @cached_property
    def most_particles(self) -> int:
        return max(point.parameters.count for point in self.points)

    @property
    def size(self) -> int:
        return self.first_members[-1]

    @property
    def snapshots(self) -> int:
        return ceil(self.frames / self.frames_per_snapshot) if self.frames_per_snapshot else 0

    @cached_property
    def tracked(self) -> tuple[str, ...]:
        return *POSITIONS, *(DRIFTS if self.saves_drift else ()), *(KICKS if self.saves_kicks else ())

    @property
    def saves_kicks(self) -> bool:
        return self.points[0].scheme.sums_kicks

    def end(self, point: Point) -> int:
        return end_step(self.frames, point.scheme.steps_per_frame)

    def label(self, point: Point) -> str:
        return point.parameters.text(self.swept or ["kappa", "diffusion"])


def end_step(frames: int, steps_per_frame: int) -> int:
    """The step at which a membrane is finished: one past its last frame, which that step records."""
    return (frames - 1) * steps_per_frame + 1


def strand_count(particles: int, width: int) -> int:
    return ceil(particles / width) if particles else 1
