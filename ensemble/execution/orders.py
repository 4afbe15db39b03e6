"""From strands of a plan to what a task needs to know of them."""

from collections.abc import Sequence
from itertools import groupby

from ensemble.description.parameters import NANOMETRES_PER_MICROMETRE
from ensemble.execution.tasks import Order, Start
from ensemble.planning.costs import step_seconds
from ensemble.planning.plan import Plan, Point, Strand


class Orders:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._mean_height = float(plan.height_map.heights.mean()) if plan.height_map else 0.0

    def of(self, strands: Sequence[Strand], states: Sequence[bytes | None]) -> list[tuple[Point, Order]]:
        """One for each stretch of strands that share a point."""
        found = []
        for _, stretch in groupby(zip(strands, states, strict=True), lambda pair: pair[0].point.key):
            pairs = list(stretch)
            starts = [Start(strand.stream, state, len(strand.particles)) for strand, state in pairs]
            found.append((pairs[0][0].point, self._order(pairs[0][0].point, starts)))
        return found

    def _order(self, point: Point, starts: list[Start]) -> Order:
        plan, per_frame = self._plan, point.scheme.steps_per_frame
        return Order(
            scheme=point.scheme,
            seed=plan.seed or 0,
            starts=starts,
            end=plan.end(point),
            steps_per_snapshot=plan.frames_per_snapshot and plan.frames_per_snapshot * per_frame,
            saves_drift=plan.saves_drift,
            spacing=point.spacing / NANOMETRES_PER_MICROMETRE,
            mean_height=self._mean_height / NANOMETRES_PER_MICROMETRE,
            step_seconds=step_seconds(point.strand_system, point.scheme),
        )
