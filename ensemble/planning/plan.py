"""A checked study, resolved into the membranes to run."""

import json
from dataclasses import dataclass, field, replace
from functools import cached_property
from hashlib import sha256
from math import ceil
from typing import NamedTuple, SupportsInt

from ensemble.description.parameters import Parameters, Value
from ensemble.description.result import DRIFTS, KICKS, POSITIONS
from ensemble.description.surface import HeightMap
from ensemble.description.systems import build_system, resolved_spacing
from ensemble.physics.system import System
from ensemble.stepper.base import Scheme


@dataclass(frozen=True)
class Point:
    """One point of the sweep."""

    parameters: Parameters
    scheme: Scheme
    height_map: HeightMap | None = field(compare=False, repr=False)  # its digest is among the parameters

    @cached_property
    def system(self) -> System:
        """As it is stepped, in units of `spacing`."""
        return build_system(self.parameters, self.height_map, self.scheme.resolved_lattice)

    @property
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


class Member(NamedTuple):
    """One membrane of the ensemble."""

    point: Point
    replica: int

    @property
    def key(self) -> str:
        return f"{self.point.key}-{self.replica}"


@dataclass(frozen=True)
class Plan:
    study: dict  # as written, for the record
    points: tuple[Point, ...]
    swept: list[str]
    replicas: int
    save_every: float
    frames: int
    frames_per_snapshot: int | None
    saves_drift: bool
    time_step: float | None  # as asked for; None is automatic
    height_map: HeightMap | None
    seed: int | None

    def member(self, index: SupportsInt) -> Member:
        """By its place in the result."""
        point, replica = divmod(int(index), self.replicas)
        return Member(self.points[point], replica)

    @cached_property
    def most_particles(self) -> int:
        return max(point.parameters.count for point in self.points)

    @property
    def size(self) -> int:
        return len(self.points) * self.replicas

    @property
    def snapshots(self) -> int:
        return ceil(self.frames / self.frames_per_snapshot) if self.frames_per_snapshot else 0

    @property
    def tracked(self) -> tuple[str, ...]:
        return *POSITIONS, *(DRIFTS if self.saves_drift else ()), *(KICKS if self.saves_kicks else ())

    @property
    def saves_kicks(self) -> bool:
        return self.points[0].scheme.sums_kicks

    def end(self, point: Point) -> int:
        return end_step(self.frames, point.scheme.steps_per_frame)

    def label(self, point: Point) -> str:
        return point.parameters.text(self.swept or ["kappa", "diffusion"])

    def with_steps(self, steps: dict[str, list[int]], sums_kicks: bool) -> "Plan":
        """With the steps per frame and the warm-up that points already have on disk, by key."""

        def adopt(point: Point) -> Point:
            point = replace(point, scheme=replace(point.scheme, sums_kicks=sums_kicks))
            if point.key not in steps:
                return point
            per_frame, warm_up = steps[point.key]
            changes = {
                "time_step": self.save_every / per_frame,
                "steps_per_frame": per_frame,
                "warm_up_steps": warm_up,
            }
            return replace(point, scheme=replace(point.scheme, **changes))  # type: ignore[arg-type]

        return replace(self, points=tuple(map(adopt, self.points)))


def end_step(frames: int, steps_per_frame: int) -> int:
    """The step at which a membrane is finished: one past its last frame, which that step records."""
    return (frames - 1) * steps_per_frame + 1
