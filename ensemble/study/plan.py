"""A checked study, resolved into the membranes to run."""

import json
from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import sha256
from math import ceil, isclose
from typing import NamedTuple, SupportsInt

import numpy as np

from ensemble import limits
from ensemble.errors import EnsembleError, warn
from ensemble.physics.system import Membrane, Surface, System
from ensemble.physics.timestep import MOST_STEPS, TOLERATED_BIAS, StepRule
from ensemble.stepper.base import Scheme
from ensemble.study.checks import doubts, require_stable
from ensemble.study.parameters import HeightMap, Values, build_system, describe
from ensemble.study.sections import NumericsSection, Sections
from ensemble.study.surface import prepare_surface
from ensemble.study.sweep import sweep_points
from ensemble.units import parse_quantity

DEFAULT_INTERVALS = 1000


@dataclass(frozen=True)
class Point:
    """One point of the sweep."""

    values: Values
    system: System
    scheme: Scheme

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
        return max(point.system.particles for point in self.points)

    @property
    def size(self) -> int:
        return len(self.points) * self.replicas

    @property
    def snapshots(self) -> int:
        return ceil(self.frames / self.frames_per_snapshot) if self.frames_per_snapshot else 0

    @property
    def tracked(self) -> tuple[str, ...]:
        return ("x", "y", "z", "drift_x", "drift_y")[: 5 if self.saves_drift else 3]

    def end(self, point: Point) -> int:
        return end_step(self.frames, point.scheme.steps_per_frame)

    def label(self, point: Point) -> str:
        return describe(point.values, self.swept or ["kappa", "diffusion"])

    def with_steps(self, steps: dict[str, list[int]]) -> "Plan":
        """With the steps per frame and the warm-up that points already have on disk, by key."""

        def adopt(point: Point) -> Point:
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


def make_plan(study: Sections) -> Plan:
    _check_sections(study)
    duration = _seconds(study.duration, "duration")
    save_every = _seconds(study.save_every or f"{duration / DEFAULT_INTERVALS} s", "save_every")
    intervals, divides = _nearest_multiple(duration, save_every)
    if not divides:
        raise EnsembleError(
            f"save_every: {save_every:g} s does not divide the duration of {duration:g} s; "
            f'"{duration / intervals:.12g} s" does'
        )
    if intervals > limits.FRAMES:
        raise EnsembleError(
            f"save_every: this makes {intervals} frames; the limit is {limits.FRAMES}, so save less often"
        )
    height_map = prepare_surface(study.surface) if study.surface else None
    surface = height_map.in_lattice_units() if height_map else None
    sweep, swept = sweep_points(study, height_map)
    asked = (
        None
        if study.numerics.time_step == "auto"
        else _seconds(study.numerics.time_step, "numerics.time_step")
    )

    warnings: dict[str, str] = {}
    points = []
    for values in sweep:
        place = f" (at {describe(values, swept)})" if swept else ""
        try:
            point, found = _make_point(values, surface, study.numerics, save_every, intervals, asked)
        except EnsembleError as error:
            raise EnsembleError(f"{error}{place}") from None
        warnings = {key: f"{key}: {doubt}{place}" for key, doubt in found} | warnings
        points.append(point)
    plan = Plan(
        study=study.model_dump(mode="json", exclude_none=True),
        points=tuple(points),
        swept=swept,
        replicas=study.replicas,
        save_every=save_every,
        frames=intervals + 1,
        frames_per_snapshot=_frames_per_snapshot(study, swept, save_every, intervals),
        saves_drift="drift" in study.save,
        time_step=asked,
        height_map=height_map,
        seed=study.seed,
    )
    for message in warnings.values():
        warn(message)
    return plan


def _make_point(
    values: Values,
    surface: Surface | None,
    numerics: NumericsSection,
    save_every: float,
    intervals: int,
    asked: float | None,
) -> tuple[Point, list[tuple[str, str]]]:
    system = build_system(values, surface)
    found: list[tuple[str, str]] = []
    if isinstance(system.sheet, Membrane):
        require_stable(system.sheet, values)
        found += doubts(system.sheet, system.particles)
    with np.errstate(all="ignore"):
        rule = StepRule(system, numerics.integrator)
        count = rule.steps_per(save_every) if asked is None else _given_steps(rule, save_every, asked, found)
        warm_up = rule.warm_up_steps(save_every / count)
    if count * intervals + warm_up >= MOST_STEPS:
        raise EnsembleError(
            f"duration: this takes over {MOST_STEPS:.0e} steps; shorten it, or check the other units"
        )
    scheme = Scheme(
        save_every / count, count, warm_up, numerics.integrator, numerics.interpolation, numerics.backend
    )
    return Point({**values, "surface": surface.digest} if surface else values, system, scheme), found


def _given_steps(rule: StepRule, save_every: float, asked: float, found: list[tuple[str, str]]) -> int:
    if asked >= rule.divergent_step():
        raise EnsembleError(
            f"numerics.time_step: Euler's update diverges from {rule.divergent_step():.3g} s; "
            'take a shorter step, "auto", or integrator = "exact"'
        )
    count = ceil(save_every / asked * (1 - 1e-9))
    step = save_every / count
    if not isclose(step, asked, rel_tol=1e-6):
        found.append(("save_every", f"time_step is shortened to {step:.6g} s, so that it divides save_every"))
    if rule.bias(step) > TOLERATED_BIAS or not rule.resolves_springs(step):
        good = save_every / rule.steps_per(save_every)
        doubt = f"{step:.3g} s is too coarse, and may bias D_proj/D by {rule.bias(step):.1g}"
        found.append(("numerics.time_step", f'{doubt}; "auto" takes {good:.3g} s'))
    return count


def _check_sections(study: Sections) -> None:
    particles, tethers = study.particles, study.tethers
    protein_keys = [particles.spontaneous_curvature, particles.rigidity, particles.back_reaction]
    problems = {
        "membrane: the study has no [membrane] and no [surface]; add one": not study.membrane
        and not study.surface,
        "surface: a height map takes the place of [membrane]; remove one of them": study.membrane
        and study.surface,
        "tethers: a measured surface cannot be tethered; remove [tethers]": study.surface and tethers,
        "particles.radius: proteins couple to a [membrane], not to a [surface]; remove it": study.surface
        and particles.radius,
        "save_height_every: a measured surface is saved once anyway; remove it": study.surface
        and study.save_height_every,
        'particles.diffusion: this key is missing; add it, as in "10 um^2/s"': particles.count
        and not particles.diffusion,
        'particles.radius: a protein needs one, as in "5 nm"; add it': not particles.radius
        and protein_keys != [None] * 3,
        "tethers: give either spacing or positions": tethers
        and bool(tethers.spacing) == bool(tethers.positions),
    }
    for message, applies in problems.items():
        if applies:
            raise EnsembleError(message)


def _frames_per_snapshot(study: Sections, swept: list[str], save_every: float, intervals: int) -> int | None:
    if not study.save_height_every:
        return None
    if clash := [name for name in ("lattice", "spacing") if name in swept]:
        raise EnsembleError(
            "save_height_every: snapshots on different lattices cannot share one dataset; "
            f"run each {clash[0]} "
            "as a study of its own, or save no heights"
        )
    every = _seconds(study.save_height_every, "save_height_every")
    frames, divides = _nearest_multiple(every, save_every)
    if not divides:
        raise EnsembleError(
            f"save_height_every: {every:g} s is not a multiple of save_every, {save_every:g} s; "
            f'"{frames * save_every:.12g} s" is'
        )
    if frames > intervals:
        raise EnsembleError(f"save_height_every: {every:g} s is longer than the duration; shorten it")
    return frames


def _seconds(text: str, key: str) -> float:
    seconds = parse_quantity(text).in_unit("s")
    if not 1 / limits.MAGNITUDE < seconds < limits.MAGNITUDE:
        raise EnsembleError(
            f"{key}: {text!r} is far outside any physical range; check the number and its unit"
        )
    return seconds


def _nearest_multiple(whole: float, part: float) -> tuple[int, bool]:
    """How often the part goes into the whole, and whether it does so exactly."""
    count = max(1, round(whole / part))
    return count, isclose(count * part, whole, rel_tol=1e-9)
