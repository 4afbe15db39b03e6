"""The strands that wait for a task, and how many of them share one."""

from math import sqrt

import numpy as np

from ensemble.arrays import Array
from ensemble.execution.costs import SHARED_TASK_BYTES, strand_bytes
from ensemble.execution.progress import Progress
from ensemble.study.plan import Plan

MOST_SHARING = 4096
FILL = 0.7  # of a task's time; a worker hands back what it has had no time to begin
LEAST_SECONDS = 0.05  # a task is not made shorter just to even out the end of a run


class Backlog:
    def __init__(self, plan: Plan, progress: Progress) -> None:
        self._progress = progress
        self._bytes = np.array([strand_bytes(plan, point) for point in plan.points])
        self._stack: list[Array] = []  # the last is next
        self._count, self._seconds = 0, 0.0
        self._slowness = 1.0  # measured seconds for an expected one
        self.put_back(progress.unfinished())
        self._whole = self._seconds

    def __len__(self) -> int:
        return self._count

    def put_back(self, indices: Array) -> None:
        """Put strands on top of the backlog. They are taken next, and share a task with no others."""
        if len(indices):
            self._stack.append(indices)
            self._count += len(indices)
            self._seconds += self._progress.seconds(indices).sum()

    def take(self, seconds: float, window: int) -> Array:
        """Take the strands for a task of so many seconds.

        The task is shorter if that helps to fill the window.
        """
        share = max(self._seconds / window, min(LEAST_SECONDS / self._slowness, self._whole / window))
        waiting = self._stack.pop()
        candidates = waiting[:MOST_SHARING]
        costs = np.cumsum(self._progress.seconds(candidates))
        sizes = np.cumsum(self._bytes[self._progress.places[candidates]])
        fits = (costs <= min(share, FILL * seconds / self._slowness)) & (sizes <= SHARED_TASK_BYTES)
        count = max(1, int(np.count_nonzero(fits)))
        if count < len(waiting):
            self._stack.append(waiting[count:])
        self._count -= count
        self._seconds -= costs[count - 1]
        return waiting[:count]

    def learn(self, expected: float, measured: float) -> None:
        if expected > 0 and measured > 0:
            self._slowness = sqrt(self._slowness * measured / expected)
