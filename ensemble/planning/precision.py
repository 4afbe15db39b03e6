"""What a `precision` asks of the step, the frames and the number of membranes.

The half-width of the interval is about 1.7 standard errors plus half the range of the bias. The work grows
as 1/(bias · error²), and is near its least where that range is as large as the error. Theory chooses the
step and the frames. The noise is then measured, and `grown` adds what is lacking.
"""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import ceil, floor, inf, isclose, log10
from typing import NamedTuple

import numpy as np

from ensemble import limits
from ensemble.description.bias import accuracy_of
from ensemble.errors import EnsembleError
from ensemble.physics.accuracy import Accuracy, latest_start, margins
from ensemble.physics.timestep import MOST_STEPS
from ensemble.planning.plan import Plan, Point
from ensemble.planning.steps import with_steps
from ensemble.planning.timing import Times
from ensemble.stepper.base import Scheme

# Shares of the precision.
ERROR, STEP, WINDOW, AVERAGING = 0.45, 0.3, 0.15, 0.05
WORTH_KEEPING = 1.2  # the widest range of a stored step's bias; beyond it, a finer step is cheaper
FIRST_MEMBRANES, FIRST_TRACKS = 24, 96  # enough to tell the noise: membranes, or tracks on a fixed surface
FEWEST_INTERVALS, USUAL_INTERVALS = 64, 4000
LAGS_PER_RUN = 32  # of the window's start
GROWTHS = 1.05 ** np.arange(400)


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
    save_every = times.save_every or _rounded(max(min(each.interval for each in needs), lag / 64), times)
    if times.duration:
        return times._replace(save_every=save_every)
    lengths = []
    for point, each in zip(points, needs, strict=True):
        draft = with_steps(point, save_every, times.time_step, walk, STEP * each.aim)
        variance = accuracy(draft, save_every).variance(max(1, ceil(each.lag / save_every)), quiet=True)
        tracks = (replicas or first_replicas(point)) * point.parameters.count
        # Frozen membranes differ, and no length of a run evens that out.
        is_ergodic = point.system.sheet.moving or not point.system.sheet.membrane
        lengths.append(variance / (2 * ERROR * precision) ** 2 / tracks if is_ergodic else 0)
    fewest = max(
        FEWEST_INTERVALS, LAGS_PER_RUN * ceil(lag / save_every), (times.save_height_every or 0) / save_every
    )
    intervals = ceil(max(fewest, min(*lengths, USUAL_INTERVALS)))
    return times._replace(duration=intervals * save_every, save_every=save_every)


def stepped(point: Point, save_every: float, asked: float | None, walk: str, precision: float) -> Point:
    return with_steps(point, save_every, asked, walk, STEP * _needs(point, asked, walk, precision).aim)


def first_replicas(point: Point) -> int:
    return FIRST_MEMBRANES if point.parameters.membrane else ceil(FIRST_TRACKS / point.parameters.count)


def accuracy(point: Point, save_every: float) -> Accuracy:
    return accuracy_of(point.parameters, point.height_map, point.scheme, save_every)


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


def expected(plan: Plan) -> Plan:
    """With the membranes and frames that theory expects it to have in the end."""
    return (_by_theory(plan) if plan.precision else None) or plan


def require_reachable(plan: Plan) -> None:
    """As far as theory can tell. Where the study leaves nothing open, the run reports what it reached."""
    assert plan.precision
    for point in plan.points:
        found, place = accuracy(point, plan.save_every), f" at {plan.label(point)}"
        start = latest_start(plan.frames)
        if (width := found.bias[1] - found.bias[0]) > 1.6 * plan.precision and plan.time_step:
            remedy = f"numerics.time_step may bias D_proj/D by {width:.1g}{place}; leave it out"
        elif "duration" in plan.study and np.ptp(found.systematic(start, 2 * start)) > 1.6 * plan.precision:
            remedy = f"the MSD is still falling in so short a duration{place}; leave it out"
        elif point.parameters.membrane and point.replicas < 4:
            remedy = "so few replicas cannot tell their own error; leave them out"
        else:
            continue
        raise EnsembleError(f"precision: {plan.precision:g} is out of reach, as {remedy}, or ask for less")
    if is_open(plan) and not _by_theory(plan):
        raise EnsembleError(
            f"precision: {plan.precision:g} is out of reach within {limits.MEMBRANES} membranes "
            f"and {limits.FRAMES} frames; ask for less, or raise particles.count"
        )


def is_open(plan: Plan) -> bool:
    return not {"replicas", "duration"} <= plan.study.keys()


def grown(plan: Plan, noises: Mapping[int, float], caution: float) -> Plan | None:
    """A plan that is expected to meet the precision at these points, or None if there is none.

    `noises` has the measured over the expected standard error, by the index of the point. Of a large growth,
    only the share `caution` is taken, since the noise will be known better after it.
    """
    if not is_open(plan):
        return None
    by_replicas, growths = "replicas" not in plan.study, {}
    for index, noise in noises.items():
        growth = _growth(plan, plan.points[index], noise, by_replicas)
        growths[index] = max(min(growth, 3), caution * growth)
    frames, points = plan.frames, list(plan.points)
    if (most := max(growths.values())) == inf and by_replicas and "duration" not in plan.study:
        longer = replace(plan, frames=2 * plan.frames - 1)  # for a later window
        return grown(longer, noises, caution) if longer.frames <= limits.FRAMES else None
    if most == inf:
        return None
    if by_replicas:
        for index, growth in growths.items():
            points[index] = replace(points[index], replicas=ceil(points[index].replicas * growth))
    else:
        frames = ceil((frames - 1) * most) + 1
    larger = replace(plan, points=tuple(points), frames=frames)
    fits = larger.size <= limits.MEMBRANES and frames <= limits.FRAMES
    return larger if fits and max(map(larger.end, points)) < MOST_STEPS else None


def samples(point: Point, replicas: float) -> int:
    """How many independent ones the error comes from."""
    return round(replicas if point.parameters.membrane else replicas * point.parameters.count)


def expected_error(found: Accuracy, frames: int, tracks: float) -> tuple[tuple[int, int], float]:
    """The default window, and the standard error that theory expects in it."""
    first, last = found.window(frames, tracks, quiet=True)
    return (first, last), float(
        np.sqrt(found.variance(max(1, first), quiet=True) / (tracks * (frames - last)))
    )


def _by_theory(plan: Plan) -> Plan | None:
    return grown(plan, dict.fromkeys(range(len(plan.points)), 1.0), caution=1.0)


def _growth(plan: Plan, point: Point, noise: float, by_replicas: bool) -> float:
    """The least factor on the replicas, or else on the frames, that meets the precision."""
    found = accuracy(point, plan.save_every)

    def suffices(growth: float) -> bool:
        replicas = point.replicas * growth if by_replicas else point.replicas
        frames = plan.frames if by_replicas else ceil((plan.frames - 1) * growth) + 1
        window, error = expected_error(found, frames, replicas * point.parameters.count)
        width = sum(margins(noise * error, samples(point, replicas), found.systematic(*window)))
        return width / 2 <= 0.98 * (plan.precision or 0)

    place = bisect_left(GROWTHS, True, key=suffices)
    return float(GROWTHS[place]) if place < len(GROWTHS) else inf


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


def _rounded(interval: float, times: Times) -> float:
    """A time near this one that goes with the others that the study gives."""
    if whole := times.save_height_every or times.duration:
        fewest = 1 if times.save_height_every else FEWEST_INTERVALS
        return whole / min(max(fewest, ceil(whole / interval)), limits.FRAMES // 100)
    if times.time_step:
        return times.time_step * ceil(interval / times.time_step)
    decade = 10.0 ** floor(log10(interval))
    return float(
        f"{max(digit for digit in (1, 2, 3, 5, 7) if digit * decade <= interval * 1.001) * decade:.1g}"
    )
