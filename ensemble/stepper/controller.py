"""Runs one membrane from observation to observation, for a bounded time."""

import threading
from time import monotonic
from typing import NamedTuple

import numpy as np

from ensemble.physics.modes import Array, to_heights
from ensemble.physics.system import System
from ensemble.stepper.base import OBSERVED, Scheme, Stepper
from ensemble.stepper.reference import NumpyStepper
from ensemble.stepper.state import State

SEGMENT_BYTES = 32 * 2**20  # of output, after which a segment ends
_last = threading.local()


class Segment(NamedTuple):
    state: State
    frames: Array  # (frames, OBSERVED, particles)
    heights: Array  # (snapshots, rows, columns)


def stepper_for(system: System, scheme: Scheme) -> Stepper:
    """A stepper of this thread. The last one is kept, because replicas follow each other."""
    if getattr(_last, "key", None) != (system, scheme):
        _last.key = _last.stepper = None
        if scheme.backend == "numpy":
            _last.stepper = NumpyStepper(system, scheme)
        else:
            from ensemble.stepper.compiled.stepper import NumbaStepper

            _last.stepper = NumbaStepper(system, scheme)
        _last.key = system, scheme
    return _last.stepper


def run_segment(
    stepper: Stepper,
    state: State,
    end: int,
    steps_per_snapshot: int | None,
    seconds: float,
    step_seconds: float,
) -> Segment:
    """Advance toward step `end` for about `seconds`. Where a run is cut has no effect on its result.

    `step_seconds` is a first guess at the cost of a step.
    """
    system, scheme = stepper.system, stepper.scheme
    frames: list[Array] = []
    heights, size = [], 0
    frame_bytes = 8 * (len(OBSERVED) + len(state.sums)) * max(1, system.particles)
    most_steps = scheme.steps_per_frame * max(1, SEGMENT_BYTES // frame_bytes // 2)
    steps_per_second = 0.25 / step_seconds
    first, began, elapsed = state.step, monotonic(), 0.0
    while state.step < end and (not frames or (elapsed < 0.9 * seconds and size < SEGMENT_BYTES)):
        steps = min(end - state.step, most_steps, 1 + int(steps_per_second * (seconds - elapsed)))
        if steps_per_snapshot:
            if state.step >= 0 and state.step % steps_per_snapshot == 0:
                heights.append(to_heights(state.coefficients, stepper.grid).astype(np.float32))
                size += heights[-1].nbytes
            steps = min(steps, steps_per_snapshot - state.step % steps_per_snapshot)
        state, taken = stepper.advance(state, max(1, steps))
        frames.append(taken)
        size += taken.nbytes
        elapsed = monotonic() - began
        steps_per_second = (state.step - first) / max(elapsed, 1e-6)
    return Segment(state, np.concatenate(frames), np.array(heights, np.float32))
