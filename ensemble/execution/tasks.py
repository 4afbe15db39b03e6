"""What runs on a worker: a segment of one strand, or many short ones whole.

It needs no files, and may safely run twice.
"""

import pickle
from collections.abc import Callable, Iterator
from functools import cache
from importlib.metadata import version
from time import monotonic
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from ensemble import __version__
from ensemble.execution.settings import Borrowed
from ensemble.physics.modes import Array
from ensemble.physics.system import Membrane, Sheet, System
from ensemble.stepper.base import OBSERVED, Scheme, Stepper
from ensemble.stepper.controller import Segment, run_segment, stepper_for
from ensemble.stepper.state import State

RUNAWAY_SLOPE = 1e4


class Start(NamedTuple):
    stream: tuple[int, ...]
    state: bytes | None  # None at the beginning
    saved_particles: int


class Order(NamedTuple):
    """For some strands of one point."""

    scheme: Scheme
    seed: int
    starts: list[Start]
    end: int
    steps_per_snapshot: int | None
    saves_drift: bool
    spacing: float  # in µm
    mean_height: float  # in µm
    step_seconds: float  # a first guess


Outcome = tuple[bytes, bytes, bytes] | None  # the state, the tracks and the heights; None if it blew up


class Report(NamedTuple):
    outcomes: list[Outcome]  # for the strands that there was time to begin, in order
    seconds: float
    libraries: str


def advance(packed_systems: list[bytes], packed_orders: bytes, seconds: float) -> tuple[Any, ...]:
    """No strand is begun after so many seconds, and none takes much longer by itself."""
    began = monotonic()
    seconds = min(seconds, max(1.0, began - _first_task()))  # a young worker may not live for long
    outcomes = []
    with _ONE_THREAD, np.errstate(all="ignore"):
        for outcome in _outcomes(packed_systems, pickle.loads(packed_orders), seconds):
            outcomes.append(outcome)
            if monotonic() - began >= seconds:
                break
    return tuple(Report(outcomes, monotonic() - began, libraries()))


def _outcomes(packed_systems: list[bytes], orders: list[Order], seconds: float) -> Iterator[Outcome]:
    for system, order in zip(map(pickle.loads, packed_systems), orders, strict=True):
        stepper = stepper_for(system, order.scheme)
        for stream, packed, saved_particles in order.starts:
            if packed is None:
                state = stepper.start(np.random.SeedSequence(order.seed, spawn_key=stream))
            else:
                state = State.from_bytes(packed, system, order.scheme.sums_kicks)
            segment = run_segment(
                stepper, state, order.end, order.steps_per_snapshot, seconds, order.step_seconds
            )
            if _blew_up(segment, system):
                yield None
                continue
            tracks = _tracks(stepper, segment.frames, order)[..., :saved_particles]
            heights = (segment.heights * order.spacing).astype("<f4")
            yield segment.state.to_bytes(), tracks.tobytes(), heights.tobytes()


def guarded_advance() -> Callable[..., Any]:
    """`advance` for any worker. The answer is text if the worker lacks this release.

    A nested function is pickled by value and the arguments are plain bytes, so that neither such a worker
    nor the scheduler fails on the task before it runs.
    """
    wanted = __version__

    def advance_membrane(*arguments: Any) -> Any:
        from importlib import import_module

        try:
            found = getattr(import_module("ensemble"), "__version__", "an unknown version")
            if found == wanted:
                return import_module("ensemble.execution.tasks").advance(*arguments)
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


@cache
def _first_task() -> float:
    return monotonic()


# A threaded BLAS would compete with the other workers, and change the last bits.
_ONE_THREAD = Borrowed(lambda: _thread_pools().limit(limits=1))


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
