"""What is simulated: a sheet, thermal or measured, and the particles on it."""

from dataclasses import dataclass, field
from functools import cached_property
from hashlib import sha256

import numpy as np

from ensemble.physics.modes import Array, Grid, to_coefficients
from ensemble.physics.terms import Springs, Term


@dataclass(frozen=True)
class Membrane:
    """A Helfrich membrane in a viscous fluid, on a square lattice of unit spacing."""

    lattice: int
    kappa: float
    tension: float
    viscosity: float
    frozen: bool = False
    terms: tuple[Term, ...] = ()

    @property
    def grid(self) -> Grid:
        return Grid(self.lattice, self.lattice, float(self.lattice), float(self.lattice))

    def stiffness(self, k2: Array) -> Array:
        """E_k = κk⁴ + σk² + what the terms add"""
        return self.kappa * k2**2 + self.tension * k2 + sum(term.mode_stiffness(k2) for term in self.terms)

    def mobility(self, k2: Array) -> Array:
        """Λ_k = 1/(4ηk)"""
        return 1 / (4 * self.viscosity * np.sqrt(k2))

    def rate(self, k2: Array) -> Array:
        """1/τ_k = Λ_k E_k"""
        return self.mobility(k2) * self.stiffness(k2)

    def springs(self, *, anchored: bool) -> Springs | None:
        """The springs at fixed points, or those that ride on the particles."""
        every = (term.springs(self.kappa) for term in self.terms)
        found = [springs for springs in every if springs and bool(springs.anchors) == anchored]
        if len(found) > 1:
            raise NotImplementedError("a membrane takes one set of anchored springs and one that rides")
        return found[0] if found else None


@dataclass(frozen=True, eq=False)
class Surface:
    """A fixed height map. heights[row, column] lies at x = column·pixel_x, y = row·pixel_y."""

    heights: Array = field(repr=False)
    pixel_x: float
    pixel_y: float
    mirror: bool
    frozen = True

    @property
    def grid(self) -> Grid:
        rows, columns = (sites * (1 + self.mirror) for sites in self.heights.shape)
        return Grid(rows, columns, rows * self.pixel_y, columns * self.pixel_x)

    def coefficients(self) -> Array:
        """The Fourier series of one period, about the mean height."""
        heights = self.heights - self.heights.mean()
        if self.mirror:
            heights = np.pad(heights, [(0, sites) for sites in heights.shape], mode="symmetric")
        return to_coefficients(heights, self.grid)

    def springs(self, *, anchored: bool) -> None:
        return None

    @cached_property
    def digest(self) -> str:
        layout = repr((self.heights.shape, self.pixel_x, self.pixel_y, self.mirror)).encode()
        return sha256(layout + self.heights.astype("<f4").tobytes()).hexdigest()[:16]

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Surface) and self.digest == other.digest


@dataclass(frozen=True)
class System:
    sheet: Membrane | Surface
    particles: int
    diffusion: float
