"""How far a running job has come."""

from time import monotonic

import numpy as np

from ensemble.execution.costs import START_SECONDS, steps
from ensemble.physics.modes import Array
from ensemble.planning.costs import step_seconds
from ensemble.planning.growth import expected
from ensemble.planning.plan import Plan
from ensemble.storage.checkpoints import NOT_STARTED
from ensemble.wording import seconds_text


class Progress:
    """The step of each strand of a plan. One thread writes it, and any may read."""

    def __init__(self, plan: Plan, round_number: int = 1) -> None:
        self._round = f"round {round_number}" if plan.precision else ""
        self.steps = np.full(plan.first_strands[-1], NOT_STARTED)
        self.places = np.repeat(np.arange(len(plan.points), dtype=np.int32), np.diff(plan.first_strands))
        self.failed: list[int] = []
        self.phase = "starting"
        strands = np.repeat([point.strands for point in plan.points], np.diff(plan.first_members))
        self._first_strands = np.cumsum(strands) - strands
        self._ends = np.array([plan.end(point) for point in plan.points])
        self._totals = np.array([steps(plan, point) for point in plan.points])
        self._step_seconds = np.array(
            [step_seconds(point.strand_system, point.scheme) for point in plan.points]
        )
        self._whole = self._left = self._seconds_left()
        self._later = self._whole * (
            _work(expected(plan)) / _work(plan) - 1
        )  # in rounds that theory foresees
        self._first_result: tuple[float, float] | None = None

    def begin(self, steps: Array) -> None:
        self.steps = steps
        self._left = self._seconds_left()

    def complete(self) -> None:
        self.begin(self._ends[self.places])
        self._later = 0

    def advance(self, indices: Array, steps: Array) -> None:
        before = self.seconds(indices).sum()
        self.steps[indices] = steps
        self._left += self.seconds(indices).sum() - before
        self._first_result = self._first_result or (monotonic(), self.fraction())

    def seconds(self, indices: Array | slice) -> Array:
        """The core time that each of these strands is expected still to take."""
        places = self.places[indices]
        ends = self._ends[places]
        left = ends - np.maximum(self.steps[indices], ends - self._totals[places])
        return np.where(left > 0, START_SECONDS + left * self._step_seconds[places], 0)

    def finished(self) -> Array:
        """The members whose strands all are."""
        return np.flatnonzero(
            np.logical_and.reduceat(self.steps == self._ends[self.places], self._first_strands)
        )

    def unfinished(self) -> Array:
        """The strands, the costliest first."""
        seconds = self.seconds(slice(None))
        return np.argsort(-seconds, kind="stable")[: np.count_nonzero(seconds)]

    def fraction(self) -> float:
        """Of the expected core time."""
        left = self._left + self._later
        return 1.0 if left < START_SECONDS / 2 else max(0.0, float(1 - left / (self._whole + self._later)))

    def text(self) -> str:
        fraction = self.fraction()
        parts = [f"{int(100 * fraction):3d}%", f"{len(self.finished())}/{len(self._first_strands)} membranes"]
        parts += [self._round] if self._round else []
        if self.failed:
            parts.append(f"{len(self.failed)} failed")
        if self.phase != "running":
            parts.append(self.phase)
        elif self._first_result and fraction > self._first_result[1]:
            began, start = self._first_result
            parts.append(f"{seconds_text((monotonic() - began) * (1 - fraction) / (fraction - start))} left")
        return "  ".join(parts)

    def _seconds_left(self) -> float:
        return float(self.seconds(slice(None)).sum())


def _work(plan: Plan) -> float:
    return sum(
        point.replicas * steps(plan, point) * step_seconds(point.system, point.scheme)
        for point in plan.points
    )
