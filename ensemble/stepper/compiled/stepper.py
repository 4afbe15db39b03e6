"""Lays out a system's arrays for the compiled loop, and drives it."""

import numpy as np

from ensemble.physics.modes import Array, lattice_basis
from ensemble.physics.system import System
from ensemble.stepper.base import Scheme, Stepper, direct_sum_is_cheaper
from ensemble.stepper.compiled.arrays import whole_vectors, zeros
from ensemble.stepper.compiled.local import SplineScratch
from ensemble.stepper.compiled.loop import ModeArrays, run_steps
from ensemble.stepper.compiled.particles import ParticleArrays
from ensemble.stepper.compiled.sheet import SheetArrays
from ensemble.stepper.compiled.springs import SpringArrays
from ensemble.stepper.compiled.transform import LaneTransform
from ensemble.stepper.control import Jostling
from ensemble.stepper.coupling import Coupling
from ensemble.stepper.fields import SPLINE_WIDTH, Bilinear, DirectSum, Spline
from ensemble.stepper.ground import Tiling
from ensemble.stepper.noise import LANES
from ensemble.stepper.state import SUMS, State


class NumbaStepper(Stepper):
    def __init__(self, system: System, scheme: Scheme) -> None:
        super().__init__(system, scheme)
        self._normals = zeros(self.normals_per_step)
        self._modes = self._mode_arrays()
        self._sheet = self._sheet_arrays()
        padded = whole_vectors(system.particles)
        self._scratch = zeros(2, 2, 6, padded), np.zeros((2, system.particles)), zeros(SUMS, padded)
        self._riding = _spring_arrays(self.riding, system.particles, self.jostling)
        self._anchored = _spring_arrays(self.anchored, len(self.anchored.gain) if self.anchored else 0)

    def sums_directly(self) -> bool:
        return direct_sum_is_cheaper(self.system)

    def spline(self) -> Spline:
        return Spline(self.grid, LaneTransform) if self.moving else super().spline()

    def _advance(self, state: State, steps: int, frames: Array) -> None:
        self._modes.coefficients[...] = state.coefficients
        particles = ParticleArrays(state.positions, state.sums, *self._scratch)
        constants = self.hop, self.geodesic, self.control_offset(state.coefficients), self.averaged
        sheet = self._modes, self._sheet, self._riding, self._anchored
        arguments = (
            self.scheme.steps_per_frame,
            *constants,
            state.generators,
            self._normals,
            particles,
            *sheet,
        )
        # A transform is called from Python, between steps. At the sizes that need one, that costs little.
        transforms = self.moving and not isinstance(self.waves, DirectSum)
        batch = 1 if transforms else max(1, steps)
        for first in range(state.step, state.step + steps, batch):
            if transforms and self.waves:
                self.waves.update(self._modes.coefficients)
            filled = run_steps(first, first + batch, *arguments, frames)
            frames = frames[filled:]
        state.coefficients[...] = self._modes.coefficients

    def _mode_arrays(self) -> ModeArrays:
        size = self.loss.size
        flat, before = zeros(whole_vectors(size) + 2 * LANES), zeros(whole_vectors(size) + 2 * LANES)
        constants = [zeros(self.mode_normals) for _ in range(3)]
        if self.moving:
            for padded, values in zip(constants, (self.loss, self.spread, self.control.weights), strict=True):
                padded[:size] = values.ravel()
        return ModeArrays(flat[:size].reshape(self.loss.shape), flat, before, *constants)

    def _sheet_arrays(self) -> SheetArrays:
        bilinear, surface = self.scheme.interpolation == "bilinear", self.system.sheet.surface
        sites = self.grid.rows if isinstance(self.waves, DirectSum) else 0
        at_sites = zeros(0, 0)
        if sites and bilinear:
            at_sites = np.ascontiguousarray(lattice_basis(sites, sites).T.reshape(sites, -1), np.float32)
        grids = self.grid, surface.grid if surface else self.grid
        waves, ground = (
            field.nodes if isinstance(field, Spline | Bilinear) else zeros(0, 0, 0)
            for field in (self.waves, self.ground)
        )
        scratch = (
            zeros(2, LANES),
            zeros(LANES),
            zeros(2, SPLINE_WIDTH * 3 * LANES),
            zeros(3, LANES, LANES),
        )
        return SheetArrays(
            bilinear,
            np.array([[grid.length_x, grid.length_y] for grid in grids], float),
            (waves, ground),
            at_sites,
            zeros(2, sites, 3, LANES),
            SplineScratch(np.zeros((2, LANES), np.int32), *scratch),
            self.tiling or Tiling(np.empty(0), np.empty(0), np.empty((0, 0, 0))),
            *np.zeros((2, 2, self.system.particles)),
        )


def _spring_arrays(coupling: Coupling | None, points: int, jostling: Jostling | None = None) -> SpringArrays:
    """Without a coupling the arrays are empty, so that one compiled loop serves every case."""
    sites, points = (len(coupling.filter), points) if coupling else (0, 0)
    width = whole_vectors(sites)
    filters, basis, gain = zeros(3, sites, width), zeros(points, 2, 2, width), np.zeros((0, 0))
    constants = 0.0, 0.0, 0.0
    if coupling:
        constants = float(coupling.springs.stiffness), float(coupling.springs.load), coupling.compliance
        filters[:2, :, :sites] = coupling.filter, coupling.push
        if coupling.springs.anchors:
            basis[..., :sites] = np.stack([coupling.along_x[:2], coupling.along_y[:2]]).transpose(3, 0, 1, 2)
            gain = np.ascontiguousarray(coupling.gain)
    share, weights = jostling.share if jostling else 1.0, zeros(sites if jostling else 0, width)
    if jostling:
        weights[:, :sites] = jostling.weights
    scratch = *np.zeros((2, 3, points)), zeros(points), filters[2]
    return SpringArrays(*constants, filters[0], filters[1], share, weights, basis, gain, *scratch)
