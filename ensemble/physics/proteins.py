"""Linear response of a membrane to one curvature-coupled protein, for small slopes and without tethers."""

import numpy as np

from ensemble.arrays import Array
from ensemble.physics.system import Membrane
from ensemble.physics.terms import Springs
from ensemble.physics.theory import modes

NEGLECTED = 0.1  # of the ratio, and of the slowing: what the formula for it may leave out


class ProteinResponse:
    def __init__(self, membrane: Membrane, springs: Springs) -> None:
        self.springs, self._kept = springs, modes(membrane)
        self.k2 = self._kept.k2
        self.rates = membrane.relaxing(self.k2)
        self.bends = springs.acts_on_membrane and not membrane.frozen
        self._shape = self._kept.weight * springs.filter(self.k2) / membrane.stiffness(self.k2)
        self.compliances = self._shape * springs.filter(self.k2)  # they sum to χ, the bare <c²>

    def stiffening(self, overlapping: int = 1) -> float:
        """Return 1 + nKχ, by which n proteins in one place stiffen the membrane. It must be positive."""
        return 1 + overlapping * self.springs.stiffness * float(self.compliances.sum()) if self.bends else 1.0

    def free_energy(self, overlapping: int) -> float:
        """Return the free energy of n proteins in one place, -(nf)²χ / 2(1 + nKχ) + ½ ln(1 + nKχ)."""
        stiffening = self.stiffening(overlapping)
        if stiffening <= 0:
            return -np.inf
        return (
            np.log(stiffening) - (overlapping * self.springs.load) ** 2 * self.compliances.sum() / stiffening
        ) / 2

    def mean_slope(self) -> float:
        """Return the slope of the mean shape at the protein's rim, where it is about steepest."""
        force = self.springs.load / self.stiffening() if self.bends else 0.0
        return abs(force * float(self._shape @ (self._kept.kx * np.sin(self._kept.kx * self.springs.radius))))

    def trap_stiffnesses(self) -> Array:
        """Return how firmly each mode holds the protein in place, <F²> k_x² w²/(A E)."""
        stiffening = self.stiffening()
        force2 = (
            self.springs.load / stiffening
        ) ** 2 + self.springs.stiffness**2 * self.compliances.sum() / stiffening
        return force2 * self.compliances * self.k2 / 2

    def slowing(self, diffusion: float) -> float:
        """Return D_proj/D = 1/(1 + Dζ), with ζ = (1/A) Σ k_x² |u_k|²/Λ_k of the protein's mean dimple u.

        It is NaN unless that shape keeps up with the protein, and its pull outweighs the fluctuating one.
        """
        if not self.bends:
            return np.nan
        pull = (self.springs.load / self.stiffening()) ** 2 * self.compliances * self.k2 / 2
        slowed = 1 / (1 + diffusion * float(np.sum(pull / self.rates)))
        with_the_rest = 1 / (1 + self.drags(diffusion).sum())
        return slowed if abs(slowed - with_the_rest) <= NEGLECTED * min(slowed, 1 - slowed) else np.nan

    def drags(self, diffusion: float) -> Array:
        """Return each mode's share of Dζ, in D_proj/D = 1/(1 + Dζ)."""
        return diffusion * self.trap_stiffnesses() / (self.rates + diffusion * self.k2)
