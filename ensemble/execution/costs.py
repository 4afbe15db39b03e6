"""Rough costs of a plan, known before it runs. They order and group the work, and change no result."""

from ensemble.errors import EnsembleError
from ensemble.planning.costs import stepper_bytes
from ensemble.planning.plan import Plan, Point
from ensemble.stepper.controller import SEGMENT_BYTES
from ensemble.storage.checkpoints import sealed_size
from ensemble.wording import bytes_text

PROCESS_BYTES = 250e6  # Python with Dask and Numba
START_SECONDS = 5e-4  # to take up a strand, however small
SHARED_TASK_BYTES = 2**22  # of output, for the strands of one task together


def steps(plan: Plan, point: Point) -> int:
    return plan.end(point) + point.scheme.warm_up_steps


def strand_bytes(plan: Plan, point: Point) -> int:
    """Of its checkpoint, when it is finished."""
    tracks = 8 * plan.frames * len(plan.tracked) * point.strand_width
    return sealed_size(point) + tracks + 4 * plan.snapshots * point.system.sheet.lattice**2


def task_bytes(plan: Plan) -> int:
    """For the largest strand, with its output on the way."""
    output = max(SHARED_TASK_BYTES, *(strand_bytes(plan, point) for point in plan.points))
    return max(stepper_bytes(point.strand_system) for point in plan.points) + 6 * min(SEGMENT_BYTES, output)


def require_worker_memory(needed: float, available: float) -> None:
    if needed > available:
        raise EnsembleError(
            f"a membrane of this study needs about {bytes_text(needed)} of memory, and a worker's thread has "
            f"{bytes_text(available)}; use fewer workers or more memory, or lower lattice or count"
        )
