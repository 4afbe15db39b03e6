"""The `numpy` backend: the whole step in vectorised NumPy and FFTW. Read this one first."""

import numpy as np

from ensemble.physics.geometry import drift, projected_force, projected_kick
from ensemble.physics.modes import Array
from ensemble.physics.relaxation import anchor_mismatch, riding_force
from ensemble.physics.system import System
from ensemble.stepper.base import Scheme, Stepper, direct_sum_is_cheaper
from ensemble.stepper.noise import Normals
from ensemble.stepper.state import State

NORMALS_PER_DRAW = 200_000  # many steps' worth, so that NumPy's overhead vanishes
SMALL_SUM = 10**6  # sites × particles below which one matrix product beats gathering spline nodes


class NumpyStepper(Stepper):
    def __init__(self, system: System, scheme: Scheme) -> None:
        super().__init__(system, scheme)
        self._normals = Normals()

    def sums_directly(self) -> bool:
        small = self.grid.rows * self.grid.columns * self.system.particles <= SMALL_SUM
        cheaper = (small and self.moving) or direct_sum_is_cheaper(self.system)
        return cheaper and self.scheme.interpolation == "spectral"

    def _advance(self, state: State, steps: int, frames: Array) -> None:
        unfilled, end = iter(frames), state.step + steps
        batch = max(1, NORMALS_PER_DRAW // max(1, self.normals_per_step))
        for first in range(state.step, end, batch):
            count = min(batch, end - first)
            normals = self._normals.draw(state.generators, count * self.normals_per_step)
            for step, noise in enumerate(normals.reshape(count, self.normals_per_step), first):
                if self.moving:
                    self.field.update(state.coefficients)
                local = self.field(state.positions).astype(np.float64)
                if step >= 0 and step % self.scheme.steps_per_frame == 0:
                    np.concatenate([state.positions, local], out=next(unfilled))
                force = self._move_membrane(state, noise)
                self._move_particles(state.positions, local, force, noise[self.mode_normals :])

    def _move_membrane(self, state: State, noise: Array) -> Array | None:
        """Returns the force of the membrane on the proteins, if there are any."""
        c, riding, anchored = state.coefficients, self.riding, self.anchored
        before = c.copy() if riding else c
        if self.moving:
            c += self.spread * noise[: c.size].reshape(c.shape) - self.loss * c
        if riding:
            riding.place(state.positions)
            forces = riding_force(riding.read((before + c) / 2), *riding.springs[:2], riding.compliance)
            c += riding.displacement(forces)
        if anchored:
            kicks = noise[self.mode_normals + state.positions.size :][: len(anchored.gain)]
            c += anchored.displacement(
                anchored.gain @ anchor_mismatch(anchored.read(c), kicks, *anchored.springs[:2])
            )
        if not riding:
            return None
        middle = (before + c) / 2
        return forces * np.array([riding.read(middle, order_x=1), riding.read(middle, order_y=1)])

    def _move_particles(self, positions: Array, local: Array, force: Array | None, noise: Array) -> None:
        """R += D Δt (b + g⁻¹ f) + √(2DΔt) G ξ"""
        hop = self.system.diffusion * self.scheme.time_step
        _, hx, hy, hxx, hyy, hxy = local
        kicks = np.sqrt(2 * hop) * noise[: positions.size].reshape(positions.shape)
        positions += projected_kick(hx, hy, *kicks)
        positions += np.multiply(hop, drift(hx, hy, hxx, hyy, hxy))
        if force is not None:
            positions += np.multiply(hop, projected_force(hx, hy, *force))
