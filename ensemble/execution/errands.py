"""Independent tasks on a pool, a few at a time. An errand is short, so one that is lost begins again."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
from distributed import Future, KilledWorker
from zict import LRU

from ensemble.errors import EnsembleError
from ensemble.execution.driver import ATTEMPTS, SHARED_BYTES, TICK
from ensemble.execution.pools import Pool
from ensemble.execution.tasks import guarded
from ensemble.execution.window import Window

KEPT_SHARED = 4  # large inputs that stay on the cluster


class Errand(NamedTuple):
    name: str
    shared: bytes  # an input that others have too; a large one travels once
    own: bytes


class Errands:
    """These call function(shared, own) of this package, which must not return text."""

    def __init__(self, pool: Pool, function: Callable[..., Any], tick: Callable[[], int]) -> None:
        """`tick` is called several times a second, and tells about how many errands are unfinished."""
        self._pool, self._function, self._tick = pool, guarded(function), tick
        self._running: dict[int, Errand] = {}
        self._shared: LRU[bytes, Future] = LRU(KEPT_SHARED, {})
        self._attempts: Counter[int] = Counter()

    def answers(self, errands: Iterable[Errand]) -> Iterator[tuple[str, Any]]:
        """Yield each name with its answer, or with the error that says why there is none.

        The next errand is asked for only when there is room for it, and the pool starts with the first.
        """
        waiting = enumerate(errands)
        if (first := next(waiting, None)) is None:
            return
        with closing(Window(self._pool.connect(max(1, self._tick()), 0))) as self._window:
            try:
                self._submit(*first)
                while self._running:
                    self._tend()
                    yield from self._received(TICK)
                    while len(self._running) < self._pool.room and (following := next(waiting, None)):
                        self._submit(*following)
            except Exception:
                self._pool.require_scheduler()
                raise
            finally:
                self._shared.clear()

    def _tend(self) -> None:
        self._pool.require_scheduler()
        self._pool.tend(max(len(self._running), self._tick()))
        if self._pool.stuck and self._pool.able:
            for (number,) in self._window.held_by(self._pool.stuck):
                self._shared.clear()
                self._submit(number, self._running[number], workers=self._pool.able, allow_other_workers=True)

    def _submit(self, number: int, errand: Errand, **options: Any) -> None:
        inputs, size = [], len(errand.own) + SHARED_BYTES
        if len(errand.shared) >= SHARED_BYTES:
            if (sent := self._shared.get(errand.shared)) is None or sent.status in ("cancelled", "error"):
                sent = self._window.send(
                    bytes, errand.shared, key=("shape",), size=len(errand.shared), **options
                )
            self._shared[errand.shared], inputs = sent, [sent]
        arguments = inputs[0] if inputs else errand.shared, errand.own
        future = self._window.send(
            self._function, *arguments, key=("errand", errand.name), size=size, **options
        )
        self._running[number] = errand
        self._window.add(np.array([number]), future, inputs)

    def _received(self, timeout: float) -> Iterator[tuple[str, Any]]:
        for (number,), answer in self._window.answers(timeout):
            errand = self._running.pop(number)
            if isinstance(answer, str):
                raise EnsembleError(answer)
            if isinstance(answer, CancelledError | asyncio.CancelledError | OSError):  # the cluster's fault
                self._pool.require_scheduler()
                self._attempts[number] += 1
                if self._attempts[number] < ATTEMPTS:
                    self._submit(number, errand)
                    continue
            if isinstance(answer, KilledWorker):
                answer = EnsembleError("its workers keep dying; check their memory, walltime and logs")
            elif isinstance(answer, BaseException):
                answer = EnsembleError(f"it could not be run ({type(answer).__name__}: {answer})")
            yield errand.name, answer
