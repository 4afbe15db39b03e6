"""Whether a system makes physical sense. Errors stop a study, and doubts are returned as warnings."""

from collections.abc import Iterator

import numpy as np

from ensemble.description.systems import lattice_factor
from ensemble.errors import EnsembleError
from ensemble.physics.proteins import ProteinResponse
from ensemble.physics.system import Membrane
from ensemble.physics.theory import height_variance, slope_variance
from ensemble.units import Scales

STEEP = 1.0  # rms slope, beyond which the energy of a nearly flat sheet means little
NEAR = 1 / 3  # rms height over the distance to a wall, from which the membrane would touch it
STICKY = 1.0  # kT, of two proteins in one place


def require_stable(membrane: Membrane, scales: Scales) -> None:
    """Every mode needs E_k > 0, which only a negative tension can spoil."""
    if membrane.tension >= 0:
        return
    # E/k² is least at k⁴ = γ/κ. For each wave along y, only the two along x around that k can be the weakest.
    unit, top = 2 * np.pi / membrane.lattice, membrane.lattice // 2
    weakest = np.sqrt(membrane.stiffness(np.array(0.0)) / membrane.kappa) / unit**2
    along_y = np.arange(min(top, int(np.sqrt(weakest)) + 1) + 1)
    along_x = np.minimum(np.floor(np.sqrt(np.maximum(weakest - along_y**2, 0))) + np.array([[0], [1]]), top)
    k2 = unit**2 * (along_x**2 + along_y**2)
    margin = np.min(membrane.stiffness(k2[k2 > 0]) / k2[k2 > 0])
    if margin <= 1e-10 * abs(membrane.tension):
        unit = lattice_factor("tension", scales)
        raise EnsembleError(
            f"membrane.tension: {membrane.tension / unit:g} mN/m makes a mode unstable; "
            f"keep it above {(membrane.tension - margin) / unit:.4g} mN/m, or add confinement"
        )


def doubts(membrane: Membrane, particles: int) -> Iterator[tuple[str, str]]:
    """Pairs of a key and what is doubtful about it."""
    if (slope := np.sqrt(slope_variance(membrane)[0])) > STEEP:
        yield (
            "membrane.kappa",
            f"the rms slope is {slope:.2g}, too steep to trust a model of a nearly flat sheet",
        )
    if (
        membrane.wall_distance
        and (height := np.sqrt(height_variance(membrane))) > NEAR * membrane.wall_distance
    ):
        yield (
            "membrane.wall_distance",
            f"the rms height is {height / membrane.wall_distance:.2g} of this distance, and the wall only "
            "slows the waves, it does not repel them; add confinement or tension",
        )
    tethers, springs = (membrane.springs(anchored=anchored) for anchored in (True, False))
    for key, wide in ("tethers.radius", tethers), ("particles.radius", springs):
        if wide and wide.radius > membrane.lattice / 4:
            yield key, "this is over a quarter of the periodic patch; check the unit, or enlarge the lattice"
    if tethers and np.abs(tethers.anchors).max() > membrane.lattice * (1 + 1e-9):
        yield "tethers.positions", "a point lies outside the patch, and is folded into it; check the unit"
    if not springs or not particles:
        return
    protein = ProteinResponse(membrane, springs)
    if protein.stiffening() <= 0:
        raise EnsembleError("particles.rigidity: the membrane under so soft a protein is unstable; raise it")
    if springs.radius < 0.5:
        yield (
            "particles.radius",
            "the lattice cannot resolve a protein under half its spacing; refine the lattice",
        )
    if (slope := protein.mean_slope()) > STEEP:
        yield (
            "particles.spontaneous_curvature",
            f"the slope around a protein is {slope:.2g}, too steep to trust",
        )
    if particles > 1 and protein.bends:
        yield from _clumping(protein, particles, membrane.lattice)


def _clumping(protein: ProteinResponse, count: int, lattice: int) -> Iterator[tuple[str, str]]:
    pair, all_together = (protein.free_energy(1) * n - protein.free_energy(n) for n in (2, count))
    entropy = max(1, np.log(lattice**2 / (np.pi * protein.springs.radius**2)))
    if pair > STICKY or all_together > (count - 1) * entropy:
        collapse = "" if np.isfinite(all_together) else ", and a clump this soft is unstable"
        yield (
            "particles.count",
            f"the proteins may clump: they have no excluded volume, two bind by {pair:.2g} kT{collapse}; "
            "use count = 1 and more replicas",
        )
