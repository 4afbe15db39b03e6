"""What runs on a worker: one segment of one membrane. It needs no files, and may safely run twice."""

import pickle
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from ensemble import __version__
from ensemble.physics.modes import Array
from ensemble.physics.system import Membrane, Sheet, System
from ensemble.planning.costs import step_seconds
from ensemble.stepper.base import OBSERVED, Scheme, Stepper
from ensemble.stepper.controller import Segment, run_segment, stepper_for
from ensemble.stepper.state import State

RUNAWAY_SLOPE = 1e4


class Order(NamedTuple):
    scheme: Scheme
    stream: tuple[int, int, int]  # the seed, the key of the point and the replica
    state: bytes | None  # None at the start
    end: int
    steps_per_snapshot: int | None
    saves_drift: bool
    spacing: float  # in µm
    mean_height: float  # in µm
    seconds: float


class Outcome(NamedTuple):
    state: bytes | None  # None if the membrane blew up
    tracks: bytes
    heights: bytes
    libraries: str


def advance(packed_system: bytes, packed_order: bytes) -> tuple[Any, ...]:
    system, order = pickle.loads(packed_system), pickle.loads(packed_order)
    # A threaded BLAS would compete with the other workers, and change the last bits.
    with _thread_pools().limit(limits=1), np.errstate(all="ignore"):
        stepper = stepper_for(system, order.scheme)
        if order.state is None:
            state = stepper.start(np.random.SeedSequence(order.stream[0], spawn_key=order.stream[1:]))
        else:
            state = State.from_bytes(order.state, system, order.scheme.sums_kicks)
        segment = run_segment(
            stepper,
            state,
            order.end,
            order.steps_per_snapshot,
            order.seconds,
            step_seconds(system, order.scheme),
        )
        if _blew_up(segment, system):
            return tuple(Outcome(None, b"", b"", libraries()))
    heights = (segment.heights * order.spacing).astype("<f4").tobytes()
    return tuple(
        Outcome(
            segment.state.to_bytes(), _tracks(stepper, segment.frames, order).tobytes(), heights, libraries()
        )
    )


def guarded_advance() -> Callable[[bytes, bytes], Any]:
    """`advance` for any worker. The answer is text if the worker lacks this release.

    A nested function is pickled by value and the arguments are plain bytes, so that neither such a worker
    nor the scheduler fails on the task before it runs.
    """
    wanted = __version__

    def advance_membrane(packed_system: bytes, packed_order: bytes) -> Any:
        from importlib import import_module

        try:
            found = getattr(import_module("ensemble"), "__version__", "an unknown version")
            if found == wanted:
                return import_module("ensemble.execution.tasks").advance(packed_system, packed_order)
            problem = f"has membrane-ensemble {found}"
        except ImportError as error:
            problem = f"cannot import membrane-ensemble ({error})"
        worker = import_module("distributed").get_worker().address
        return f"worker {worker} {problem}; install version {wanted} on every worker, then run again"

    return advance_membrane


def warm_up() -> None:
    """Load, or compile, all that a first task would."""
    stepper = stepper_for(System(Sheet(membrane=Membrane(3, 1.0, 0.0, 1.0)), 1, 1.0), Scheme(1.0))
    stepper.advance(stepper.start(np.random.SeedSequence(0)), 1)
    libraries()
    _thread_pools()


@cache
def libraries() -> str:
    """Those on which the last bits of a result depend."""
    return ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "pyfftw"))


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _blew_up(segment: Segment, system: System) -> bool:
    arrays = segment.frames, segment.state.positions, segment.state.coefficients
    steep = (
        system.sheet.membrane is not None and np.abs(segment.frames[:, 3:5]).max(initial=0) > RUNAWAY_SLOPE
    )
    return steep or not all(np.isfinite(array).all() for array in arrays)


def _tracks(stepper: Stepper, frames: Array, order: Order) -> Array:
    """[frame, variable, particle], in the units of the result"""
    tracks = frames[:, :3] * order.spacing
    tracks[:, 2] += order.mean_height
    parts = [tracks, stepper.drift(frames) / order.spacing] if order.saves_drift else [tracks]
    if order.scheme.sums_kicks:  # rounded here as the file will hold them
        units = order.spacing ** np.array([[1], [1], [2], [2], [2]])
        parts.append((frames[:, len(OBSERVED) :] * units).astype(np.float32))
    return np.concatenate(parts, axis=1).astype("<f8", copy=False)
