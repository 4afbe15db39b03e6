"""The time step of a point, and the walk that takes it."""

from collections.abc import Iterator
from dataclasses import replace
from math import ceil, inf, isclose

import numpy as np

from ensemble.errors import EnsembleError
from ensemble.physics.timestep import MOST_STEPS, TOLERATED_BIAS, StepRule, best_walk
from ensemble.planning.plan import Point


def with_steps(point: Point, save_every: float, asked: float | None, walk: str, spread: float = inf) -> Point:
    """With the step asked for, or the longest that divides `save_every` and is good enough.

    `spread` is the widest range of the bias that a precision can bear.
    """
    system, scheme = point.system, point.scheme
    with np.errstate(all="ignore"):
        rule = StepRule(system, scheme.integrator)
        count = _count(rule, save_every, asked, spread)
        if (
            walk == "auto"
            and (best := best_walk(system, scheme.interpolation, save_every / count)) != rule.walk
        ):
            rule = StepRule(system, scheme.integrator, best)
            count = _count(rule, save_every, asked, spread)
        step = save_every / count
        chosen = replace(
            scheme,
            time_step=step,
            steps_per_frame=count,
            warm_up_steps=rule.warm_up_steps(step),
            walk=rule.walk,
        )
    return replace(point, scheme=chosen)


def step_doubts(point: Point, save_every: float, asked: float) -> Iterator[tuple[str, str]]:
    """Pairs of a key and what is doubtful about the step that was asked for."""
    rule, step = StepRule(point.system, point.scheme.integrator, point.scheme.walk), point.scheme.time_step
    if not isclose(step, asked, rel_tol=1e-6):
        yield "save_every", f"time_step is shortened to {step:.6g} s, so that it divides save_every"
    if rule.bias(step) > TOLERATED_BIAS or not rule.resolves_springs(step):
        good = save_every / rule.steps_per(save_every)
        doubt = f"{step:.3g} s is too coarse, and may bias D_proj/D by {rule.bias(step):.1g}"
        yield "numerics.time_step", f'{doubt}; "auto" takes {good:.3g} s'


def _count(rule: StepRule, save_every: float, asked: float | None, spread: float) -> int:
    if asked is not None:
        if asked >= rule.divergent_step():
            raise EnsembleError(
                f"numerics.time_step: Euler's update diverges from {rule.divergent_step():.3g} s; "
                'take a shorter step, "auto", or integrator = "exact"'
            )
        return ceil(save_every / asked * (1 - 1e-9))
    count = rule.steps_per(save_every)
    while (
        spread < inf
        and count < MOST_STEPS
        and (width := np.ptp(rule.bias_range(save_every / count))) > spread
    ):
        count = ceil(count * max(1.03, np.sqrt(width / spread)))
    return count
