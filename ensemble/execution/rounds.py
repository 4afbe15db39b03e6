"""Whether a run has met its precision, and what its next round adds if it has not.

The decision rests on the plan and its finished membranes alone, so it is the same after any restart.
"""

from collections.abc import Callable, Mapping

import numpy as np

from ensemble.description.result import KICKS
from ensemble.errors import warn
from ensemble.physics.accuracy import margins
from ensemble.physics.estimator import second_moments
from ensemble.physics.modes import Array
from ensemble.planning.growth import accuracy, expected_error, grown, samples
from ensemble.planning.plan import Plan

Reader = Callable[[int, int], Mapping[str, Array] | None]  # [particle, frame] by name; None if it blew up
CAUTION = 0.7
AIM = 0.995  # of the precision, so that the analysis finds it met in spite of its rounding


def next_plan(plan: Plan, read: Reader) -> Plan | None:
    if not plan.precision:
        return None
    reached, noises = {}, {}
    for index in range(len(plan.points)):
        if not (found := _measured(plan, index, read)):
            return None  # the run ends with that failure
        if not found[0] <= AIM * plan.precision:
            reached[index], noises[index] = found
    if not reached:
        return None
    if (larger := grown(plan, noises, CAUTION)) and (larger.size, larger.frames) != (plan.size, plan.frames):
        return larger
    worst = max(reached, key=reached.__getitem__)
    warn(
        f"precision: {plan.precision:g} was not reached; the half-width is {reached[worst]:.2g} at "
        f"{plan.label(plan.points[worst])}; ask for less, or leave more of the study open"
    )
    return None


def _measured(plan: Plan, index: int, read: Reader) -> tuple[float, float] | None:
    """The half-width as `analysis.diffusion` will find it, and the standard error over the expected one."""
    point = plan.points[index]
    found, flat = accuracy(point, plan.save_every), 2 * point.parameters.diffusion * plan.save_every
    (first, last), expected = expected_error(found, plan.frames, point.replicas * point.parameters.count)
    slopes = []
    for replica in range(point.replicas):
        if (arrays := read(index, replica)) is None:
            return None
        values = np.array([arrays[name] for name in ("x", "y", *KICKS)], float)
        early, late = (np.divide(*second_moments(values, lag, flat, found.weight)) for lag in (first, last))
        of_tracks = (late - early)[:2].mean(axis=0) / (flat * (last - first))
        slopes.append([of_tracks.mean()] if point.parameters.membrane else of_tracks)
    count = samples(point, point.replicas)
    error = float(np.std(np.concatenate(slopes), ddof=1) / np.sqrt(count)) if count > 1 else np.inf
    return sum(margins(error, count, found.systematic(first, last))) / 2, error / max(expected, 1e-300)
