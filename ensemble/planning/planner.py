"""Makes the plan of a study: checks it whole, and chooses what it leaves open."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import inf
from typing import cast

from ensemble.description.checks import doubts, require_stable
from ensemble.description.keys import in_unit
from ensemble.description.parameters import MapLabel, Parameters
from ensemble.description.sections import StudyKeys
from ensemble.description.surface import HeightMap, SurfaceKeys, prepare_surface
from ensemble.description.systems import build_system
from ensemble.errors import EnsembleError, warn
from ensemble.physics.timestep import MOST_STEPS
from ensemble.planning import growth, precision, resolution
from ensemble.planning.combinations import require_compatible
from ensemble.planning.plan import Plan, Point, end_step
from ensemble.planning.steps import step_doubts, with_steps
from ensemble.planning.sweep import sweep_points
from ensemble.planning.timing import Times, count_intervals, frames_per_snapshot
from ensemble.stepper.base import Scheme

DEFAULT_INTERVALS = 1000


def make_plan(study: StudyKeys, record: dict) -> Plan:
    """`study` is checked key by key, and has its defaults. `record` is the same in the form of JSON."""
    require_compatible(study)
    times, asked, walk = _times(study), study.get("precision"), study["numerics"]["walk"]
    height_map = prepare_surface(cast(SurfaceKeys, study["surface"])) if "surface" in study else None
    sweep, swept = sweep_points(study, _label(height_map) if height_map else None)
    remarks = _Remarks(swept)
    points = [_without_steps(parameters, height_map, study, remarks) for parameters in sweep]
    if times.save_height_every:
        points = _on_one_lattice(points, swept)
    if asked:
        times = precision.choose_times(points, times, study.get("replicas"), walk, asked)
    assert times.duration
    save_every = times.save_every or _seconds(f"{times.duration / DEFAULT_INTERVALS} s", "save_every")
    intervals = count_intervals(times.duration, save_every)

    def finished(point: Point) -> Point:
        with remarks.at(point.parameters):
            if asked:
                point = precision.stepped(point, save_every, times.time_step, walk, asked)
            else:
                point = with_steps(point, save_every, times.time_step, walk)
            if (
                end_step(intervals + 1, point.scheme.steps_per_frame) + point.scheme.warm_up_steps
                > MOST_STEPS
            ):
                raise EnsembleError(
                    f"duration: this takes over {MOST_STEPS:.0e} steps; shorten it, or check the other units"
                )
        if times.time_step:
            remarks.add(point.parameters, step_doubts(point, save_every, times.time_step))
        return replace(point, replicas=study.get("replicas") or precision.first_replicas(point))

    plan = Plan(
        study=record,
        points=tuple(map(finished, points)),
        swept=swept,
        save_every=save_every,
        frames=intervals + 1,
        frames_per_snapshot=frames_per_snapshot(times.save_height_every, save_every, intervals),
        saves_drift="drift" in study["save"],
        time_step=times.time_step,
        height_map=height_map,
        seed=study.get("seed"),
        precision=asked,
    )
    if asked:
        growth.require_reachable(plan)
    for message in remarks.warnings.values():
        warn(message)
    return plan


class _Remarks:
    """Errors and doubts, with the point of the sweep at which they arose. Each key is doubted once."""

    def __init__(self, swept: list[str]) -> None:
        self._swept, self.warnings = swept, dict[str, str]()

    @contextmanager
    def at(self, parameters: Parameters) -> Iterator[None]:
        try:
            yield
        except EnsembleError as error:
            raise EnsembleError(f"{error}{self._place(parameters)}") from None

    def add(self, parameters: Parameters, found: Iterable[tuple[str, str]]) -> None:
        for key, doubt in found:
            self.warnings.setdefault(key, f"{key}: {doubt}{self._place(parameters)}")

    def _place(self, parameters: Parameters) -> str:
        return f" (at {parameters.text(self._swept)})" if self._swept else ""


def _without_steps(
    parameters: Parameters, height_map: HeightMap | None, study: StudyKeys, remarks: _Remarks
) -> Point:
    numerics, tolerated = study["numerics"], precision.AVERAGING * study.get("precision", inf)
    with remarks.at(parameters):
        if "precision" in study and not parameters.count:
            raise EnsembleError("precision: it is that of D_proj/D, and needs [particles]; add some")
        if "precision" in study and numerics["interpolation"] == "bilinear":
            doubt = (
                "it is that of the bilinear sheet, whose D_proj/D lacks a tenth or more of the true effect"
            )
            remarks.add(parameters, [("precision", doubt)])
        if membrane := build_system(parameters).sheet.membrane:
            require_stable(membrane, parameters.scales)
            remarks.add(parameters, doubts(membrane, parameters.count))
        lattice = resolution.resolved_lattice(
            parameters, height_map, numerics["interpolation"], min(resolution.TOLERATED, tolerated)
        )
    choices = numerics["integrator"], numerics["interpolation"], numerics["backend"]
    scheme = Scheme(0.0, 0, 0, *choices, sums_kicks=True, tiles_map=True, resolved_lattice=lattice)
    return Point(parameters, scheme, height_map, replicas=0)


def _on_one_lattice(points: list[Point], swept: list[str]) -> list[Point]:
    """Snapshots share one grid."""
    if clash := [name for name in ("lattice", "spacing", "patch", "cutoff") if name in swept]:
        raise EnsembleError(
            "save_height_every: snapshots on different lattices cannot share one dataset; "
            f"run each {clash[0]} as a study of its own, or save no heights"
        )
    finest = max(point.scheme.resolved_lattice or 0 for point in points) or None
    return [replace(point, scheme=replace(point.scheme, resolved_lattice=finest)) for point in points]


def _label(height_map: HeightMap) -> MapLabel:
    return MapLabel(height_map.heights.shape[1], height_map.pixel_x, height_map.in_lattice_units().digest)


def _times(study: StudyKeys) -> Times:
    step = study["numerics"]["time_step"]
    written = {key: study.get(key) for key in Times._fields[:-1]}
    written["numerics.time_step"] = None if step == "auto" else step
    return Times(*(None if text is None else _seconds(text, key) for key, text in written.items()))


def _seconds(text: object, key: str) -> float:
    return in_unit(str(text), "s", key)
