"""How much a plan must grow to meet its precision: by theory at first, and then by the measured noise."""

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import replace
from math import ceil, inf

import numpy as np

from ensemble import limits
from ensemble.description.bias import accuracy_of
from ensemble.errors import EnsembleError, warn
from ensemble.physics.accuracy import Accuracy, latest_start, margins
from ensemble.physics.timestep import MOST_STEPS
from ensemble.planning.costs import step_seconds
from ensemble.planning.plan import Plan, Point
from ensemble.wording import seconds_text

FEWEST_SAMPLES = 8  # with fewer, stopping on the measured noise would spoil the interval
LONG = 30 * 86400  # core-seconds, from which a precision gets a warning
MOST_DOUBLINGS = 16
GROWTHS = 1.05 ** np.arange(400)
USUAL_INTERVALS = 4000  # of a run; frozen membranes gain little from more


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
        elif samples(point, point.replicas) < FEWEST_SAMPLES:
            remedy = "so few replicas cannot tell their own error; leave them out"
        else:
            continue
        raise EnsembleError(f"precision: {plan.precision:g} is out of reach, as {remedy}, or ask for less")
    if not is_open(plan):
        return
    if not (whole := _by_theory(plan)):
        remedy = "leave replicas out" if "replicas" in plan.study else "raise particles.count"
        raise EnsembleError(
            f"precision: {plan.precision:g} is out of reach within {limits.MEMBRANES} membranes, "
            f"and as many frames as help; ask for less, or {remedy}"
        )
    if (seconds := _work(whole)) > LONG:
        warn(f"precision: {plan.precision:g} will take about {seconds_text(seconds)} of one core")


def is_open(plan: Plan) -> bool:
    return not {"replicas", "duration"} <= plan.study.keys()


def grown(plan: Plan, noises: Mapping[int, float], caution: float) -> Plan | None:
    """A plan that is expected to meet the precision at these points, or None if there is none.

    `noises` has the measured over the expected standard error, by the index of the point. Of a large growth,
    only the share `caution` is taken, since the noise will be known better after it.
    """
    if not is_open(plan):
        return None
    if "replicas" in plan.study:
        growth = max(_growth(plan, plan.points[index], noise, caution) for index, noise in noises.items())
        most = limits.FRAMES if all(is_ergodic(plan.points[index]) for index in noises) else USUAL_INTERVALS
        frames = (plan.frames - 1) * growth + 1
        return _if_it_fits(replace(plan, frames=ceil(frames))) if frames <= most else None
    # Longer runs allow a later window, and may be cheaper than more of them.
    best = None
    for doublings in range(1 if "duration" in plan.study else MOST_DOUBLINGS):
        larger = _with_replicas(replace(plan, frames=2**doublings * (plan.frames - 1) + 1), noises, caution)
        if best and not (larger and _work(larger) < 0.75 * _work(best)):
            break
        best = larger
        if best and not all(is_ergodic(plan.points[index]) for index in noises):
            break
    return best


def _with_replicas(plan: Plan, noises: Mapping[int, float], caution: float) -> Plan | None:
    points = list(plan.points)
    for index, noise in noises.items():
        if (growth := _growth(plan, points[index], noise, caution)) == inf:
            return None
        points[index] = replace(points[index], replicas=ceil(points[index].replicas * growth))
    return _if_it_fits(replace(plan, points=tuple(points)))


def _if_it_fits(plan: Plan) -> Plan | None:
    fits = plan.size <= limits.MEMBRANES and plan.frames <= limits.FRAMES
    return plan if fits and max(map(plan.end, plan.points)) < MOST_STEPS else None


def _work(plan: Plan) -> float:
    """In core-seconds, by a model that is the same on every machine."""
    return sum(
        point.replicas
        * (plan.end(point) + point.scheme.warm_up_steps)
        * step_seconds(point.system, point.scheme)
        for point in plan.points
    )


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


def _growth(plan: Plan, point: Point, noise: float, caution: float) -> float:
    """The factor on the replicas, or on the frames if those are given, that meets the precision."""
    found, by_replicas = accuracy(point, plan.save_every), "replicas" not in plan.study

    def suffices(growth: float) -> bool:
        replicas = point.replicas * growth if by_replicas else point.replicas
        frames = plan.frames if by_replicas else ceil((plan.frames - 1) * growth) + 1
        window, error = expected_error(found, frames, replicas * point.parameters.count)
        width = sum(margins(noise * error, samples(point, replicas), found.systematic(*window)))
        return width / 2 <= 0.98 * (plan.precision or 0)

    place = bisect_left(GROWTHS, True, key=suffices)
    growth = float(GROWTHS[place]) if place < len(GROWTHS) else inf
    return max(min(growth, 3), caution * growth)


def accuracy(point: Point, save_every: float) -> Accuracy:
    return accuracy_of(point.parameters, point.height_map, point.scheme, save_every)


def is_ergodic(point: Point) -> bool:
    """Frozen membranes differ, and no length of a run evens that out."""
    return point.system.sheet.moving or not point.system.sheet.membrane
