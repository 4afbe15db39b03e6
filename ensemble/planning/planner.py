"""Makes the plan of a study: checks it whole, and chooses its steps."""

from math import ceil, isclose
from typing import cast

import numpy as np

from ensemble import limits
from ensemble.description.checks import doubts, require_stable
from ensemble.description.keys import in_unit
from ensemble.description.parameters import MapLabel, Parameters
from ensemble.description.sections import NumericsKeys, StudyKeys
from ensemble.description.surface import HeightMap, SurfaceKeys, prepare_surface
from ensemble.description.systems import build_system
from ensemble.errors import EnsembleError, warn
from ensemble.physics.timestep import MOST_STEPS, TOLERATED_BIAS, StepRule
from ensemble.planning.plan import Plan, Point
from ensemble.planning.sweep import sweep_points
from ensemble.stepper.base import Scheme

DEFAULT_INTERVALS = 1000


def make_plan(study: StudyKeys, record: dict) -> Plan:
    """`study` is checked key by key, and has its defaults. `record` is the same in the form of JSON."""
    _check_sections(study)
    duration = _seconds(study["duration"], "duration")
    save_every = _seconds(study.get("save_every", f"{duration / DEFAULT_INTERVALS} s"), "save_every")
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
    height_map = prepare_surface(cast(SurfaceKeys, study["surface"])) if "surface" in study else None
    sweep, swept = sweep_points(study, _label(height_map) if height_map else None)
    numerics = study["numerics"]
    asked = None if numerics["time_step"] == "auto" else _seconds(numerics["time_step"], "numerics.time_step")

    warnings: dict[str, str] = {}
    points = []
    for parameters in sweep:
        place = f" (at {parameters.text(swept)})" if swept else ""
        try:
            point, found = _make_point(
                parameters, height_map, numerics, save_every, intervals, asked, study["replicas"]
            )
        except EnsembleError as error:
            raise EnsembleError(f"{error}{place}") from None
        warnings = {key: f"{key}: {doubt}{place}" for key, doubt in found} | warnings
        points.append(point)
    plan = Plan(
        study=record,
        points=tuple(points),
        swept=swept,
        save_every=save_every,
        frames=intervals + 1,
        frames_per_snapshot=_frames_per_snapshot(study, swept, save_every, intervals),
        saves_drift="drift" in study["save"],
        time_step=asked,
        height_map=height_map,
        seed=study.get("seed"),
    )
    for message in warnings.values():
        warn(message)
    return plan


def _label(height_map: HeightMap) -> MapLabel:
    return MapLabel(height_map.heights.shape[1], height_map.pixel_x, height_map.in_lattice_units().digest)


def _make_point(
    parameters: Parameters,
    height_map: HeightMap | None,
    numerics: NumericsKeys,
    save_every: float,
    intervals: int,
    asked: float | None,
    replicas: int,
) -> tuple[Point, list[tuple[str, str]]]:
    system = build_system(parameters, height_map)
    found: list[tuple[str, str]] = []
    if membrane := system.sheet.membrane:
        require_stable(membrane, parameters.scales)
        found += doubts(membrane, system.particles)
    with np.errstate(all="ignore"):
        rule = StepRule(system, numerics["integrator"])
        count = rule.steps_per(save_every) if asked is None else _given_steps(rule, save_every, asked, found)
        warm_up = rule.warm_up_steps(save_every / count)
    if count * intervals + warm_up >= MOST_STEPS:
        raise EnsembleError(
            f"duration: this takes over {MOST_STEPS:.0e} steps; shorten it, or check the other units"
        )
    choices = numerics["integrator"], numerics["interpolation"], numerics["backend"]
    scheme = Scheme(save_every / count, count, warm_up, *choices, sums_kicks=True)
    return Point(parameters, scheme, height_map, replicas), found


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


def _check_sections(study: StudyKeys) -> None:
    particles, tethers = study["particles"], study.get("tethers", {})
    has_membrane, has_surface = "membrane" in study, "surface" in study
    problems = {
        "membrane: the study has no [membrane] and no [surface]; add one": not (has_membrane or has_surface),
        "tethers: they hold a [membrane]; add one, or remove them": tethers and not has_membrane,
        "particles.radius: proteins do not couple to the curvature of a [surface]; remove one of them": (
            has_surface and "radius" in particles
        ),
        "save_height_every: a measured surface is saved once anyway; remove it": (
            "save_height_every" in study and not has_membrane
        ),
        'particles.diffusion: this key is missing; add it, as in "10 um^2/s"': (
            particles["count"] and "diffusion" not in particles
        ),
        'particles.radius: a protein needs one, as in "5 nm"; add it': (
            "radius" not in particles and particles.keys() - {"count", "diffusion"}
        ),
        "tethers: give either spacing or positions": (
            tethers and ("spacing" in tethers) == ("positions" in tethers)
        ),
    }
    for message, applies in problems.items():
        if applies:
            raise EnsembleError(message)


def _frames_per_snapshot(study: StudyKeys, swept: list[str], save_every: float, intervals: int) -> int | None:
    if "save_height_every" not in study:
        return None
    if clash := [name for name in ("lattice", "spacing") if name in swept]:
        raise EnsembleError(
            "save_height_every: snapshots on different lattices cannot share one dataset; "
            f"run each {clash[0]} "
            "as a study of its own, or save no heights"
        )
    every = _seconds(study["save_height_every"], "save_height_every")
    frames, divides = _nearest_multiple(every, save_every)
    if not divides:
        raise EnsembleError(
            f"save_height_every: {every:g} s is not a multiple of save_every, {save_every:g} s; "
            f'"{frames * save_every:.12g} s" is'
        )
    if frames > intervals:
        raise EnsembleError(f"save_height_every: {every:g} s is longer than the duration; shorten it")
    return frames


def _seconds(text: object, key: str) -> float:
    return in_unit(str(text), "s", key)


def _nearest_multiple(whole: float, part: float) -> tuple[int, bool]:
    """How often the part goes into the whole, and whether it does so exactly."""
    count = max(1, round(whole / part))
    return count, isclose(count * part, whole, rel_tol=1e-9)
