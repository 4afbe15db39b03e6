"""Keeps a bounded window of tasks on the cluster, and streams what they return to the checkpoints.

The driver submits each membrane's next segment only after it has stored the last one. So no task depends
on another, and a lost worker costs one segment.
"""

import asyncio
import concurrent.futures
import pickle
import secrets
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from queue import Empty, SimpleQueue
from time import monotonic
from typing import Any

import dask
from distributed import Future, KilledWorker

from ensemble.description.parameters import NANOMETRES_PER_MICROMETRE
from ensemble.errors import EnsembleError, warn
from ensemble.execution.costs import task_bytes
from ensemble.execution.pools import Pool
from ensemble.execution.progress import Progress
from ensemble.execution.tasks import Order, Outcome, guarded_advance, libraries
from ensemble.planning.plan import Member
from ensemble.stepper.state import step_of
from ensemble.storage.checkpoints import Checkpoints
from ensemble.storage.output import NOT_STARTED

TICK = 0.2  # seconds between looks at the user and the cluster
FETCHED_AT_ONCE = 16  # bounds the driver's memory, however large the cluster
ATTEMPTS = 4  # at one segment, while nothing else succeeds
SHARED_BYTES = 100_000  # a larger system is sent to the cluster once, not with each task


class Driver:
    def __init__(
        self, checkpoints: Checkpoints, progress: Progress, pool: Pool, tick: Callable[[], None]
    ) -> None:
        """`tick` is called several times a second, and may raise to stop the work."""
        self._checkpoints, self._plan, self._progress = checkpoints, checkpoints.plan, progress
        self._pool, self._user_tick = pool, tick
        self._waiting = progress.unfinished()
        self._client = pool.connect(len(self._waiting), task_bytes(self._plan))
        self._running: dict[Future, int] = {}
        self._ready: SimpleQueue[Future] = SimpleQueue()
        self._attempts: Counter[int] = Counter()
        self._function, self._libraries = guarded_advance(), {libraries()}
        self._packed_system = lru_cache(maxsize=8)(self._pack_system)
        self._threads, self._ticked = 0, -TICK
        self._mean_height = self._plan.height_map.heights.mean() if self._plan.height_map else 0.0

    def run(self) -> None:
        try:
            while self._running or len(self._waiting):
                self._tick()
                while len(self._waiting) and len(self._running) < 2 * self._threads + 2:
                    self._submit(int(self._waiting[0]))
                    self._waiting = self._waiting[1:]
                self._receive()
        except Exception:
            self._require_scheduler()
            raise
        finally:
            for future in self._running:
                future.release()
            self._packed_system.cache_clear()

    def _tick(self) -> None:
        if monotonic() - self._ticked >= TICK:
            self._require_scheduler()
            self._threads = self._pool.tend(len(self._running) + len(self._waiting))
            self._progress.phase = "running" if self._threads else "waiting for workers"
            self._user_tick()
            self._ticked = monotonic()

    def _require_scheduler(self) -> None:
        if self._client.status != "running":
            raise EnsembleError(
                "the connection to the scheduler was lost; "
                "finished work is kept, so run again on a working cluster"
            ) from None

    def _submit(self, index: int, state: bytes | None = None) -> None:
        member, step = self._plan.member(index), int(self._progress.steps[index])
        if state is None and step != NOT_STARTED:
            state = self._checkpoints.state(member)
        # The token keeps Dask from answering with a failure that it remembers.
        key = "membrane", self._plan.label(member.point), member.replica, max(step, 0), secrets.token_hex(6)
        arguments = (
            self._packed_system(index // self._plan.replicas),
            pickle.dumps(self._order(member, state)),
        )
        future = self._send(self._function, *arguments, key=key)
        self._running[future] = index
        future.add_done_callback(self._ready.put)

    def _order(self, member: Member, state: bytes | None) -> Order:
        plan, point = self._plan, member.point
        assert plan.seed is not None
        return Order(
            scheme=point.scheme,
            stream=(plan.seed, int(point.key, 16), member.replica),
            state=state,
            end=plan.end(point),
            steps_per_snapshot=plan.frames_per_snapshot
            and plan.frames_per_snapshot * point.scheme.steps_per_frame,
            saves_drift=plan.saves_drift,
            spacing=point.spacing / NANOMETRES_PER_MICROMETRE,
            mean_height=self._mean_height / NANOMETRES_PER_MICROMETRE,
            seconds=min(5.0, max(1.0, self._threads / 100)),  # longer where the driver would be the limit
        )

    def _pack_system(self, point: int) -> bytes | Future:
        """A future here is a task, which the scheduler can run again. Scattered data dies with its worker."""
        packed = pickle.dumps(self._plan.points[point].system)
        return (
            packed
            if len(packed) < SHARED_BYTES
            else self._send(bytes, packed, key=("surface", secrets.token_hex(6)))
        )

    def _send(self, function: Callable[..., Any], *arguments: Any, key: Any) -> Future:
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "4GB"}):
            return self._client.submit(function, *arguments, key=key)

    def _receive(self) -> None:
        batch: list[Future] = []
        with suppress(Empty):
            while len(batch) < FETCHED_AT_ONCE:
                batch.append(self._ready.get(timeout=0 if batch else TICK))
        if not batch:
            return
        # A result that is lost on the way is computed again, perhaps by a worker that is yet to be asked for.
        loop: Any = self._client.loop
        fetch = asyncio.run_coroutine_threadsafe(_results(batch), loop.asyncio_loop)
        try:
            while not concurrent.futures.wait([fetch], TICK).done:
                self._tick()
        finally:
            fetch.cancel()
        for future, answer in zip(batch, fetch.result(), strict=True):
            future.release()
            index = self._running.pop(future)
            if isinstance(answer, str):
                raise EnsembleError(answer)
            if isinstance(answer, BaseException):
                self._retry(index, answer)
            else:
                self._store(index, Outcome(*answer))

    def _store(self, index: int, outcome: Outcome) -> None:
        self._attempts.clear()
        if outcome.libraries not in self._libraries:
            self._libraries.add(outcome.libraries)
            warn(f"a worker has {outcome.libraries}, unlike {libraries()} here; the last bits may differ")
        if outcome.state is None:
            self._progress.failed.append(index)
            return
        member, first = self._plan.member(index), self._progress.steps[index] == NOT_STARTED
        self._checkpoints.append(member, outcome.state, outcome.tracks, outcome.heights, first=first)
        self._progress.advance(index, step_of(outcome.state))
        if self._progress.steps[index] < self._plan.end(member.point):
            self._submit(index, outcome.state)

    def _retry(self, index: int, error: BaseException) -> None:
        self._require_scheduler()
        self._attempts[index] += 1
        if self._attempts[index] < ATTEMPTS:
            return self._submit(index)
        point, replica = self._plan.member(index)
        cause = (
            "its workers keep dying"
            if isinstance(error, KilledWorker)
            else f"{type(error).__name__}: {error}"
        )
        raise EnsembleError(
            f"replica {replica} at {self._plan.label(point)} cannot be run ({cause}); "
            "check the memory, walltime and logs of the workers, then run again"
        ) from error


async def _results(futures: list[Future]) -> list[Any]:
    """Each one's result, or the exception in its place."""

    async def result(future: Future) -> Any:
        return await future

    return await asyncio.gather(*map(result, futures), return_exceptions=True)
