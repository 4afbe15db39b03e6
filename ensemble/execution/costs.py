"""Rough costs of a plan, known before it runs."""

from ensemble.errors import EnsembleError
from ensemble.planning.costs import step_seconds, stepper_bytes
from ensemble.planning.plan import Plan, Point
from ensemble.stepper.controller import SEGMENT_BYTES
from ensemble.storage.layout import bulk_bytes
from ensemble.wording import bytes_text

PROCESS_BYTES = 250e6  # Python with Dask and Numba


def steps(plan: Plan, point: Point) -> int:
    return plan.end(point) + point.scheme.warm_up_steps


def core_seconds(plan: Plan, point: Point) -> float:
    """For one membrane."""
    return steps(plan, point) * step_seconds(point.system, point.scheme)


def task_bytes(plan: Plan) -> int:
    """For the largest membrane, with its output on the way."""
    return max(stepper_bytes(point.system) for point in plan.points) + 6 * min(
        SEGMENT_BYTES, bulk_bytes(plan)
    )


def require_worker_memory(needed: float, available: float) -> None:
    if needed > available:
        raise EnsembleError(
            f"a membrane of this study needs about {bytes_text(needed)} of memory, and a worker's thread has "
            f"{bytes_text(available)}; use fewer workers or more memory, or lower lattice or count"
        )
