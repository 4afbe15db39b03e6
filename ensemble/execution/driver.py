"""Keeps a bounded window of tasks on the cluster, and streams what they return to the checkpoints.

The driver submits a strand's next segment only after it has stored the last one. So no task depends on
another, and a lost worker costs one task.
"""

import asyncio
import pickle
from collections import Counter
from collections.abc import Callable
from concurrent.futures import CancelledError
from itertools import groupby
from time import monotonic
from typing import Any

import numpy as np
from distributed import Future, KilledWorker

from ensemble.arrays import Array
from ensemble.errors import EnsembleError, warn
from ensemble.execution.backlog import Backlog
from ensemble.execution.costs import task_bytes
from ensemble.execution.pools import Pool
from ensemble.execution.progress import Progress
from ensemble.execution.tasks import Order, Report, advance, guarded, libraries, packed_geometry
from ensemble.execution.window import FETCHED_AT_ONCE, Window
from ensemble.storage.checkpoints import NOT_STARTED, Checkpoints, Piece, step_of

TICK = 0.2  # seconds between looks at the user and the cluster
TASK_SECONDS = 1.0
TASKS_PER_SECOND = 40  # that the driver takes with ease; on a larger cluster a task lasts longer
LONGEST_SECONDS = 30.0
# An adaptive cluster asks for a worker for each 5 s of tasks that it sees.
ADAPTIVE_SECONDS = 6.0
ATTEMPTS = 4  # at one segment, while nothing else succeeds
SHARED_BYTES = 100_000  # a larger geometry is sent to the cluster once, not with each task


class Driver:
    def __init__(
        self, checkpoints: Checkpoints, progress: Progress, pool: Pool, tick: Callable[[], None]
    ) -> None:
        """Connect to the pool. `tick` is called several times a second, and may raise to stop the work."""
        self._checkpoints, self._plan, self._progress = checkpoints, checkpoints.plan, progress
        self._pool, self._user_tick = pool, tick
        self._backlog = Backlog(self._plan, progress)
        self._client = pool.connect(len(self._backlog), task_bytes(self._plan))
        self._window = Window(self._client)
        self._attempts: Counter[int] = Counter()
        self._cancelled_fetches = 0  # since the last answer
        self._function, self._libraries = guarded(advance), {libraries()}
        self._sent: bytes | Future | None = None  # the geometry
        self._threads, self._began, self._ticked = 0, monotonic(), -TICK

    def run(self) -> None:
        try:
            while len(self._window) or len(self._backlog):
                self._tick()
                room = self._pool.room
                while len(self._backlog) and len(self._window) < room:
                    self._submit(self._backlog.take(self._task_seconds(), room))
                for indices, answer in self._window.answers(TICK):
                    self._receive(indices, answer)
        except Exception:
            self._pool.require_scheduler()
            raise
        finally:
            self._window.close()
            self._sent = None

    def _task_seconds(self) -> float:
        visible = min(ADAPTIVE_SECONDS, (monotonic() - self._began) / 2) if self._pool.may_adapt else 0
        return TASK_SECONDS * min(LONGEST_SECONDS, max(1, visible, self._threads / TASKS_PER_SECOND))

    def _tick(self) -> None:
        if monotonic() - self._ticked >= TICK:
            self._pool.require_scheduler()
            self._threads = self._pool.tend(self._window.strands + len(self._backlog))
            if self._pool.stuck and self._pool.able:
                self._rescue()
            self._progress.phase = self._pool.phase
            self._user_tick()
            self._ticked = monotonic()

    def _rescue(self) -> None:
        """Give others a copy of what stuck workers hold. It is not taken from them, as they may yet do it."""
        held = self._window.held_by(self._pool.stuck)
        if held:
            self._sent = None
        for indices in held:
            self._submit(indices, workers=self._pool.able, allow_other_workers=True)

    def _submit(self, indices: Array, state: bytes | None = None, **options: Any) -> None:
        """Send a task for these strands. `state` is that of a lone strand, if it is at hand."""
        strands, steps = [self._plan.strand(index) for index in indices], self._progress.steps[indices]
        states = [
            None if step == NOT_STARTED else state or self._checkpoints.saved(strand).state
            for strand, step in zip(strands, steps.tolist(), strict=True)
        ]
        orders = []
        for _, of_one_point in groupby(zip(strands, states, strict=True), lambda pair: pair[0].point.key):
            own_strands, own_states = zip(*of_one_point, strict=True)
            orders.append(Order.of(self._plan, own_strands, own_states))
        geometry, packed = self._geometry(**options), pickle.dumps(orders)
        key = "membrane", self._plan.label(strands[0].point), strands[0].replica, max(int(steps[0]), 0)
        size = len(packed) + SHARED_BYTES
        arguments = geometry, packed, self._task_seconds()
        try:
            future = self._window.send(self._function, *arguments, key=key, size=size, **options)
        except (CancelledError, asyncio.CancelledError):  # a restart of the cluster took the geometry
            return self._submit(indices, state, **options)
        self._window.add(indices, future, [geometry] if isinstance(geometry, Future) else [])

    def _geometry(self, **options: Any) -> bytes | Future:
        """A future here is a task, which the scheduler can run again. Scattered data dies with its worker."""
        if self._sent is None or (
            isinstance(self._sent, Future) and self._sent.status in ("cancelled", "error")
        ):
            self._sent = packed = packed_geometry(self._plan)
            if len(packed) >= SHARED_BYTES:
                self._sent = self._window.send(bytes, packed, key=("surface",), size=len(packed), **options)
        return self._sent

    def _receive(self, indices: Array, answer: Any) -> None:
        if isinstance(answer, str):
            raise EnsembleError(answer)
        if isinstance(answer, BaseException):
            return self._retry(indices, answer)
        report = Report(*answer)
        self._attempts.clear()
        self._cancelled_fetches = 0
        if report.libraries not in self._libraries:
            self._libraries.add(report.libraries)
            warn(f"a worker has {report.libraries}, unlike {libraries()} here; the last bits may differ")
        self._backlog.put_back(indices[len(report.outcomes) :])
        pieces = {}
        for index, outcome in zip(indices.tolist(), report.outcomes, strict=False):
            if outcome is None:
                self._progress.failed.append(index)
            else:
                is_first = self._progress.steps[index] == NOT_STARTED
                pieces[index] = Piece(self._plan.strand(index), is_first, *outcome)
        self._checkpoints.store(list(pieces.values()))
        stored = np.array(list(pieces), int)
        before = self._progress.seconds(stored)
        self._progress.advance(stored, np.array([step_of(piece.state) for piece in pieces.values()], int))
        after = self._progress.seconds(stored)
        self._backlog.learn(np.sum(before - after), report.seconds)
        for index in stored[after > 0]:
            self._submit(np.array([index]), pieces[index].state)

    def _retry(self, indices: Array, error: BaseException) -> None:
        self._pool.require_scheduler()
        if isinstance(error, CancelledError):  # by a restart of the cluster, and through no fault of the task
            return self._backlog.put_back(indices)
        if isinstance(error, asyncio.CancelledError):
            return self._after_cancelled_fetch(indices)
        if len(indices) > 1:  # in halves, which narrows it down to the strand at fault
            self._backlog.put_back(indices[len(indices) // 2 :])
            return self._submit(indices[: len(indices) // 2])
        self._attempts[indices[0]] += 1
        if self._attempts[indices[0]] < ATTEMPTS:
            return self._submit(indices)
        strand = self._plan.strand(indices[0])
        cause = (
            "its workers keep dying"
            if isinstance(error, KilledWorker)
            else f"{type(error).__name__}: {error}"
        )
        raise EnsembleError(
            f"replica {strand.replica} at {self._plan.label(strand.point)} cannot be run ({cause}); "
            "check the memory, walltime and logs of the workers, then run again"
        ) from error

    def _after_cancelled_fetch(self, indices: Array) -> None:
        """Try again, unless other code has cancelled a gather and so broken the client for good."""
        self._cancelled_fetches += 1
        if self._cancelled_fetches > FETCHED_AT_ONCE:  # which one cancellation can hit
            raise EnsembleError(
                "the Dask client can no longer fetch results, as one of its gathers was cancelled; "
                "finished work is kept, so close it, and run again with a new Client"
            )
        self._backlog.put_back(indices)
