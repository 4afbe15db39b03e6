"""What a `precision` asks of the step, the frames and the first round.

The half-width of the interval is about 1.7 standard errors plus half the range of the bias. The work grows
as 1/(bias · error²), and is near its least where that range is as large as the error. Theory chooses the
step and the frames. The noise is then measured, and `growth` adds what is lacking.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import ceil, isclose
from typing import NamedTuple

import numpy as np

from ensemble.planning.growth import USUAL_INTERVALS, accuracy, expected_error, is_ergodic
from ensemble.planning.plan import Plan, Point
from ensemble.planning.steps import with_steps
from ensemble.planning.timing import Times, fitting_interval
from ensemble.stepper.base import Scheme

# Shares of the precision. A finer lattice costs far more than the membranes that make up for averaging.
ERROR, STEP, WINDOW, AVERAGING = 0.45, 0.3, 0.15, 0.5
WORTH_KEEPING = 1.2  # the widest range of a stored step's bias; beyond it, a finer step is cheaper
FIRST_MEMBRANES, FIRST_TRACKS = 24, 96  # enough to tell the noise: membranes, or tracks on a fixed surface
FEWEST_INTERVALS = 64
LAGS_PER_RUN = 32  # of the window's start


class Needs(NamedTuple):
    aim: float  # the precision that the bias is cut to
    lag: float  # from which the MSD is linear enough, in s
    interval: float  # the best time between frames, in s


def choose_times(
    points: Sequence[Point], times: Times, replicas: int | None, walk: str, precision: float
) -> Times:
    """With the duration and the time between frames of the first round."""
    needs = [_needs(point, times.time_step, walk, precision) for point in points]
    lag = max(each.lag for each in needs)
    interval = times.save_every or max(min(each.interval for each in needs), lag / 64)
    lengths = []  # in intervals, for an error twice that which is needed
    for point, each in zip(points, needs, strict=True):
        draft = with_steps(point, interval, times.time_step, walk, STEP * each.aim)
        variance = accuracy(draft, interval).variance(max(1, ceil(each.lag / interval)), quiet=True)
        tracks = (replicas or first_replicas(point)) * point.parameters.count
        lengths.append(variance / (2 * ERROR * precision) ** 2 / tracks if is_ergodic(point) else 0)
    if times.duration:  # it takes no more frames than the precision can use
        interval = max(interval, times.duration / max(USUAL_INTERVALS, 8 * max(lengths)))
    save_every = times.save_every or fitting_interval(interval, times, FEWEST_INTERVALS)
    snapshot = (times.save_height_every or 0) / save_every
    intervals = ceil(
        max(FEWEST_INTERVALS, LAGS_PER_RUN * ceil(lag / save_every), snapshot, min(*lengths, USUAL_INTERVALS))
    )
    return times._replace(duration=times.duration or intervals * save_every, save_every=save_every)


def stepped(point: Point, save_every: float, asked: float | None, walk: str, precision: float) -> Point:
    return with_steps(point, save_every, asked, walk, STEP * _needs(point, asked, walk, precision).aim)


def first_replicas(point: Point) -> int:
    return FIRST_MEMBRANES if point.parameters.membrane else ceil(FIRST_TRACKS / point.parameters.count)


def continued(plan: Plan, save_every: float, frames: int, stored: Mapping[str, tuple[Scheme, int]]) -> Plan:
    """The plan with whatever it leaves open taken from a stored run, apart from steps that are too coarse."""
    precision = plan.precision
    assert precision
    intervals = (plan.frames - 1) * plan.save_every / save_every
    snapshots = (plan.frames_per_snapshot or 0) * plan.save_every / save_every
    fits = isclose(snapshots, round(snapshots)) and (
        "duration" not in plan.study or isclose(intervals, round(intervals))
    )
    if not fits or ("save_every" in plan.study and not isclose(save_every, plan.save_every)):
        return plan

    def adopted(point: Point) -> Point:
        if point.key in stored:
            scheme, replicas = stored[point.key]
            kept = replace(
                point, scheme=scheme, replicas=point.replicas if "replicas" in plan.study else replicas
            )
            if scheme.sums_kicks and np.ptp(accuracy(kept, save_every).bias) <= WORTH_KEEPING * precision:
                return kept
        return stepped(point, save_every, plan.time_step, plan.study["numerics"]["walk"], precision)

    return replace(
        plan,
        points=tuple(map(adopted, plan.points)),
        save_every=save_every,
        frames=round(intervals) + 1 if "duration" in plan.study else frames,
        frames_per_snapshot=round(snapshots) or None,
    )


def _needs(point: Point, asked: float | None, walk: str, precision: float) -> Needs:
    """Where the first round alone does better than is asked, the bias is cut to match, up to eightfold.

    Otherwise the interval would be all allowance for bias, and say little.
    """
    system, aim = point.system, precision
    side = max(system.sheet.lattice, *(system.sheet.surface.grid[2:] if system.sheet.surface else [0]))
    crossing = side**2 / system.diffusion
    lags = crossing * np.geomspace(1e-12, 1e3, 400)
    for _ in range(3):
        draft = with_steps(point, asked or crossing / 100, asked, walk, STEP * aim)
        settled = accuracy(draft, 1.0).unsettled(lags, 2 * lags) <= WINDOW * aim
        lag = lags[np.argmax(settled) if settled.any() else -1]
        needs = Needs(aim, lag, max(lag / 2, 4 * draft.scheme.time_step))
        tracks = first_replicas(point) * point.parameters.count
        error = expected_error(accuracy(draft, needs.interval), FEWEST_INTERVALS + 1, tracks)[1]
        if (aim := max(precision / 8, error / ERROR)) >= needs.aim:
            break
    return needs
