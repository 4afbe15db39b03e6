"""Terms of the energy beyond bending and tension. docs/methods/architecture.md shows how to add one."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ensemble.arrays import Array


class Springs(NamedTuple):
    """Springs have the energy H = Σ_i ½ stiffness s_i² - load s_i, with s_i the filtered height at point i.

    The filter is a Gaussian of the given radius, after a Laplacian if `on_curvature`. The points are the
    `anchors`, as (x, y), or the particles if there are none.
    """

    stiffness: float
    load: float
    radius: float
    on_curvature: bool = False
    anchors: tuple[tuple[float, float], ...] = ()
    acts_on_membrane: bool = True

    def filter(self, k2: Array) -> Array:
        """Return the filter of each mode, w_k = exp(-k² r²/4), times -k² for springs on the curvature."""
        return np.exp(-k2 * self.radius**2 / 4) * (-k2 if self.on_curvature else 1)

    def energy(self, s: Array) -> Array:
        return (self.stiffness * s / 2 - self.load) * s


class Term:
    """A term stiffens the modes, adds springs at points, or both."""

    def mode_stiffness(self, k2: Array) -> Array | float:
        """Return what the term adds to E_k."""
        return 0.0

    def springs(self, kappa: float) -> Springs | None:
        return None


@dataclass(frozen=True)
class Confinement(Term):
    """A support holds the membrane near its plane, with H = (γ/2) ∫ h²."""

    strength: float

    def mode_stiffness(self, k2: Array) -> float:
        return self.strength


@dataclass(frozen=True)
class Tethers(Term):
    """Tethers hold the membrane at the points r_i, with H = (K/2) Σ_i (W∗h)(r_i)²."""

    positions: tuple[tuple[float, float], ...]
    stiffness: float
    radius: float

    def springs(self, kappa: float) -> Springs:
        return Springs(self.stiffness, 0.0, self.radius, anchors=self.positions)


@dataclass(frozen=True)
class Proteins(Term):
    """Proteins at R_i prefer the curvature C, and have the rigidity m:

    H = (π r²/2) Σ_i [m (c_i - C)² - κ c_i²], with c_i = (W∗∇²h)(R_i)
    """

    radius: float
    spontaneous_curvature: float
    rigidity: float
    back_reaction: bool = True

    def springs(self, kappa: float) -> Springs:
        area = np.pi * self.radius**2
        return Springs(
            stiffness=area * (self.rigidity - kappa),
            load=area * self.rigidity * self.spontaneous_curvature,
            radius=self.radius,
            on_curvature=True,
            acts_on_membrane=self.back_reaction,
        )
