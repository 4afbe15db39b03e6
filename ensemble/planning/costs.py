"""What a step and a running membrane cost, roughly. It orders the work and makes the estimates."""

from ensemble.physics.system import System
from ensemble.stepper.base import Scheme, direct_sum_is_cheaper


def step_seconds(system: System, scheme: Scheme) -> float:
    """On a current core."""
    sites, particles = system.sheet.lattice**2, system.particles
    anchors, proteins = _springs(system)
    looks = 2 if scheme.walk == "geodesic" else 1
    if system.sheet.surface and system.sheet.membrane:
        looks *= 2
    nanoseconds = (
        200 + 25 * looks * particles + 0.2 * sites * (3 * proteins + (anchors if system.sheet.moving else 0))
    )
    if direct_sum_is_cheaper(system):
        nanoseconds += sites * (0.4 + 0.5 * -(-particles // 16))
    elif system.sheet.moving:
        nanoseconds += 30_000 + sites * (4 if scheme.interpolation == "spectral" else 25)
    return 1e-9 * (nanoseconds if scheme.backend == "numba" else 40_000 + 4 * nanoseconds)


def stepper_bytes(system: System) -> int:
    """A bound on the memory of one running membrane."""
    sheet, (anchors, proteins) = system.sheet, _springs(system)
    pixels = sheet.surface.grid.rows * sheet.surface.grid.columns if sheet.surface else 0
    couplings = 32 * anchors**2 + 120 * (anchors + proteins) * sheet.lattice
    return 200 * (sheet.lattice**2 + pixels) + 3000 * system.particles + couplings


def _springs(system: System) -> tuple[int, int]:
    """How many are anchored, and how many ride on particles."""
    anchored, riding = (system.sheet.springs(anchored=kind) for kind in (True, False))
    return len(anchored.anchors) if anchored else 0, system.particles if riding else 0
