"""Lays out a system's arrays for the compiled loop, and drives it."""

import numpy as np

from ensemble.arrays import Array
from ensemble.numerics.scheme import Scheme
from ensemble.physics.modes import lattice_basis
from ensemble.physics.spectrum import Helfrich
from ensemble.physics.system import Membrane, Sheet, System
from ensemble.stepper.base import State
from ensemble.stepper.compiled.lanes import whole_vectors, zeros
from ensemble.stepper.noise import LANES
from ensemble.stepper.sheet.base import SUMS, SheetStepper, direct_sum_is_cheaper
from ensemble.stepper.sheet.compiled.heights import NodeArrays, SeriesArrays
from ensemble.stepper.sheet.compiled.local import SplineScratch
from ensemble.stepper.sheet.compiled.loop import Constants, ModeArrays, loop_for
from ensemble.stepper.sheet.compiled.particles import ParticleArrays
from ensemble.stepper.sheet.compiled.springs import SpringArrays
from ensemble.stepper.sheet.compiled.transform import LaneTransform
from ensemble.stepper.sheet.coupling import Coupling
from ensemble.stepper.sheet.fields import SPLINE_WIDTH, DirectSum, OnNodes, Spline
from ensemble.stepper.sheet.ground import Tiling


class NumbaStepper(SheetStepper):
    def __init__(self, system: System, scheme: Scheme) -> None:
        super().__init__(system, scheme)
        self._normals = zeros(self.normals_per_step)
        self._modes = self._mode_arrays()
        padded = whole_vectors(system.particles)
        self._scratch = zeros(2, 2, 6, padded), np.zeros((2, system.particles)), zeros(len(SUMS), padded)
        self._anchors = len(self.anchored.gain) if self.anchored else 0
        thermal_force = self.thermal_force.weights * self.spread if self.thermal_force else zeros(0, 0)
        springs = (
            _spring_arrays(self.riding, system.particles, thermal_force),
            _spring_arrays(self.anchored, self._anchors, zeros(0, 0)),
        )
        self._parts = (
            self._series_arrays(),
            self._node_arrays(),
            springs if self.riding or self.anchored else None,
        )
        self._loop = loop_for(*(part is not None for part in self._parts))

    def sums_directly(self) -> bool:
        return direct_sum_is_cheaper(self.system)

    def spline(self) -> Spline:
        return Spline(self.grid, LaneTransform) if self.moving else super().spline()

    def _advance(self, state: State, steps: int, frames: Array) -> None:
        positions, coefficients, sums = (state.arrays[name] for name in ("positions", "coefficients", "sums"))
        self._modes.coefficients[...] = coefficients
        particles = ParticleArrays(positions, sums, *self._scratch)
        constants = Constants(
            self.scheme.steps_per_frame,
            self.D_dt,
            self.geodesic,
            self.control_offset(coefficients),
            self.thermal_force.share if self.thermal_force else 1.0,
            self.averaged,
            self.mode_normals + positions.size + self._anchors,
        )
        arguments = constants, state.generators, self._normals, particles, self._modes, *self._parts
        # A transform is called from Python, between steps. At the sizes that need one, that costs little.
        transforms = self.moving and not isinstance(self.waves, DirectSum)
        batch = 1 if transforms else max(1, steps)
        for first in range(state.step, state.step + steps, batch):
            if transforms and self.waves:
                self.waves.update(self._modes.coefficients)
            filled = self._loop(first, first + batch, *arguments, frames)
            frames = frames[filled:]
        coefficients[...] = self._modes.coefficients

    def _mode_arrays(self) -> ModeArrays:
        size = self.loss.size
        flat = zeros(whole_vectors(size) + 2 * LANES)
        before = zeros(len(flat) if self.riding else 0)
        constants = [zeros(self.mode_normals) for _ in range(3)]
        if self.moving:
            for padded, values in zip(constants, (self.loss, self.spread, self.control.weights), strict=True):
                padded[:size] = values.ravel()
        return ModeArrays(flat[:size].reshape(self.loss.shape), flat, before, *constants)

    def _series_arrays(self) -> SeriesArrays | None:
        if not isinstance(self.waves, DirectSum):
            return None
        sites, at_sites = self.grid.rows, zeros(0, 0)
        if self.scheme.interpolation == "bilinear":
            at_sites = np.ascontiguousarray(lattice_basis(sites, sites).T.reshape(sites, -1), np.float32)
        return SeriesArrays(at_sites, zeros(2, sites, 3, LANES))

    def _node_arrays(self) -> NodeArrays | None:
        surface = self.system.sheet.surface
        if isinstance(self.waves, DirectSum) and not surface:
            return None
        grids = self.grid, surface.grid if surface else self.grid
        waves, ground = (
            field.nodes if isinstance(field, OnNodes) else zeros(0, 0, 0)
            for field in (self.waves, self.ground)
        )
        scratch = (
            zeros(2, LANES),
            zeros(LANES),
            zeros(2, SPLINE_WIDTH * 3 * LANES),
            zeros(3, LANES, LANES),
        )
        return NodeArrays(
            self.scheme.interpolation == "bilinear",
            self.waves is not None,
            np.array([[grid.length_x, grid.length_y] for grid in grids], float),
            (waves, ground),
            SplineScratch(np.zeros((2, LANES), np.int32), *scratch),
            self.tiling or Tiling(np.empty(0), np.empty(0), np.empty((0, 0, 0))),
            *np.zeros((2, 2, self.system.particles)),
        )


def compile_free_membrane() -> None:
    """Load or compile the loop that most studies need, by taking one step of a tiny membrane."""
    stepper = NumbaStepper(System(Sheet(membrane=Membrane(3, Helfrich(1.0), 1.0)), 1, 1.0), Scheme(1.0))
    stepper.advance(stepper.start(np.random.SeedSequence(0)), 1)


def _spring_arrays(coupling: Coupling | None, points: int, thermal_force: Array) -> SpringArrays:
    """Lay out one set of springs.

    Without a coupling the arrays are empty, so that one compiled loop serves both kinds of spring.
    """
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
    weights = zeros(len(thermal_force), width)
    weights[:, : len(thermal_force)] = thermal_force
    scratch = *np.zeros((2, 3, points)), zeros(points), filters[2]
    return SpringArrays(*constants, filters[0], filters[1], weights, basis, gain, *scratch)
