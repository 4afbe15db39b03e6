"""A model of the time and the memory that a sheet's stepper takes.

The times were fitted to `make bench ONLY=steps` on one machine, and are never measured in a run. They order
and group the tasks. They also decide results: whether a `precision` takes more frames or more replicas, and
how much is simulated behind a true D. So a new fit changes those results, within their errors.
"""

from ensemble.numerics.scheme import Scheme
from ensemble.physics.system import System
from ensemble.stepper.noise import LANES
from ensemble.stepper.sheet.base import direct_sum_is_cheaper

# Nanoseconds of the compiled step.
STEP = 200
READING = 25  # of one field at one particle
SPRING = 0.2  # for each mode; a protein reads twice and pushes once
MODE_UPDATE, MODE_SUM = 0.4, 0.5  # for each mode; the sum is for each vector of particles
TRANSFORM_CALL = 30_000
MODE_TRANSFORM = {"spectral": 4, "bilinear": 25}
NUMPY_CALLS, NUMPY_SLOWNESS = 40_000, 4  # that the reference adds, and its factor on the rest

# Bytes, on the safe side.
PER_NODE, PER_PARTICLE, PER_PAIR_OF_ANCHORS, PER_SPRING_AND_SITE = 200, 3000, 32, 120


def step_seconds(system: System, scheme: Scheme) -> float:
    sheet, modes, particles = system.sheet, system.sheet.lattice**2, system.particles
    anchors, proteins = _spring_counts(system)
    fields = 2 if sheet.surface and sheet.membrane else 1
    readings = 2 * fields if scheme.walk == "geodesic" else fields
    springs = 3 * proteins + (anchors if sheet.moving else 0)
    nanoseconds = STEP + READING * readings * particles + SPRING * modes * springs
    if direct_sum_is_cheaper(system):
        nanoseconds += modes * (MODE_UPDATE + MODE_SUM * -(-particles // LANES))
    elif sheet.moving:
        nanoseconds += TRANSFORM_CALL + modes * MODE_TRANSFORM[scheme.interpolation]
    return 1e-9 * (nanoseconds if scheme.backend == "numba" else NUMPY_CALLS + NUMPY_SLOWNESS * nanoseconds)


def stepper_bytes(system: System) -> int:
    sheet, (anchors, proteins) = system.sheet, _spring_counts(system)
    pixels = sheet.surface.grid.rows * sheet.surface.grid.columns if sheet.surface else 0
    springs = PER_PAIR_OF_ANCHORS * anchors**2 + PER_SPRING_AND_SITE * (anchors + proteins) * sheet.lattice
    return PER_NODE * (sheet.lattice**2 + pixels) + PER_PARTICLE * system.particles + springs


def _spring_counts(system: System) -> tuple[int, int]:
    """Count the springs that are anchored, and those that ride on particles."""
    anchored, riding = (system.sheet.springs(anchored=kind) for kind in (True, False))
    return len(anchored.anchors) if anchored else 0, system.particles if riding else 0
