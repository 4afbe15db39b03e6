"""How far a running job has come."""

from time import monotonic

import numpy as np

from ensemble.execution.costs import core_seconds, steps
from ensemble.physics.modes import Array
from ensemble.planning.plan import Plan
from ensemble.storage.output import NOT_STARTED
from ensemble.wording import seconds_text


class Progress:
    """The step of each member. One thread writes it, and any may read."""

    def __init__(self, plan: Plan) -> None:
        def by_member(values: list) -> Array:
            return np.repeat(values, plan.replicas)

        self.steps = np.full(plan.size, NOT_STARTED)
        self.failed: list[int] = []
        self.phase = "starting"
        self._ends = by_member([plan.end(point) for point in plan.points])
        self._totals = by_member([steps(plan, point) for point in plan.points])
        self._costs = by_member([core_seconds(plan, point) for point in plan.points])
        self._first_result: tuple[float, float] | None = None

    def finished(self) -> Array:
        return np.flatnonzero(self.steps == self._ends)

    def unfinished(self) -> Array:
        """The costliest first."""
        order = np.argsort(-self._costs, kind="stable")
        return order[self.steps[order] != self._ends[order]]

    def advance(self, index: int, step: int) -> None:
        self.steps[index] = step
        self._first_result = self._first_result or (monotonic(), self.fraction())

    def complete(self) -> None:
        self.steps = self._ends

    def fraction(self) -> float:
        """Of the expected core time."""
        left = (self._ends - np.maximum(self.steps, self._ends - self._totals)) / self._totals
        return float(1 - np.sum(left * self._costs) / np.sum(self._costs))

    def text(self) -> str:
        fraction = self.fraction()
        parts = [f"{int(100 * fraction):3d}%", f"{len(self.finished())}/{len(self.steps)} membranes"]
        if self.failed:
            parts.append(f"{len(self.failed)} failed")
        if self.phase != "running":
            parts.append(self.phase)
        elif self._first_result and fraction > self._first_result[1]:
            began, start = self._first_result
            parts.append(f"{seconds_text((monotonic() - began) * (1 - fraction) / (fraction - start))} left")
        return "  ".join(parts)
