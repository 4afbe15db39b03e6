"""Whether a run has met its precision, and what its next round adds if it has not.

The decision rests on the plan and its finished membranes alone, so it is the same after any restart.
"""

from collections.abc import Callable, Mapping

import numpy as np

from ensemble.arrays import Array
from ensemble.errors import warn
from ensemble.formats.result import KICKS
from ensemble.numerics.estimator import SlopeEstimator
from ensemble.numerics.statistics import Batches
from ensemble.study.plan import Member, Plan, Point
from ensemble.study.precision import accuracy, grown, samples

Reader = Callable[[Member], Mapping[str, Array]]  # gives each variable as [particle, frame]
CAUTION = 0.7  # the share of a large growth that one round takes
AIM = 0.995  # of the precision, so that the analysis finds it met in spite of its rounding


def next_plan(plan: Plan, read: Reader) -> Plan | None:
    """Return the larger plan of another round, or None if the run is over."""
    if not plan.precision:
        return None
    half_widths, noises = {}, {}
    for index, point in enumerate(plan.points):
        half_width, noise = _measured(plan, point, read)
        if not half_width <= AIM * plan.precision:
            half_widths[index], noises[index] = half_width, noise
    if not half_widths:
        return None
    if (larger := grown(plan, noises, CAUTION)) and (larger.size, larger.frames) != (plan.size, plan.frames):
        return larger
    worst = max(half_widths, key=half_widths.__getitem__)
    warn(
        f"precision: {plan.precision:g} was not reached; the half-width is {half_widths[worst]:.2g} at "
        f"{plan.label(plan.points[worst])}; ask for less, or leave more of the study open"
    )
    return None


def _measured(plan: Plan, point: Point, read: Reader) -> tuple[float, float]:
    """Return the half-width of the interval at a point, and its standard error over the expected one."""
    geometry, theory, count = point.geometry, accuracy(point, plan.save_every), samples(point, point.replicas)
    window, expected_error = theory.expected_error(plan.frames, point.replicas * geometry.count)
    estimator = SlopeEstimator(window, geometry.diffusion, plan.save_every, theory.weight)
    batches = Batches(count, estimator.shape)
    for replica in range(point.replicas):
        tracks = read(Member(point, replica))
        particles = replica * geometry.count + np.arange(geometry.count)
        units = np.full(geometry.count, replica) if geometry.couples_particles else particles
        batches.add(units, estimator.measure(np.array([tracks[name] for name in ("x", "y", *KICKS)])))
    error = float(batches.estimate(lambda means: estimator.ratio(means, *window))[1])
    return theory.half_width(error, count, window), error / max(expected_error, np.finfo(float).tiny)
