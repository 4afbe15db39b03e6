"""The `numpy` backend: the whole step in vectorised NumPy and FFTW. Read this one first."""

from collections.abc import Iterator

import numpy as np

from ensemble.physics.geometry import displacement, projected_force
from ensemble.physics.modes import Array
from ensemble.physics.relaxation import anchor_mismatch, riding_force
from ensemble.physics.system import System
from ensemble.stepper.base import Scheme, Stepper, direct_sum_is_cheaper
from ensemble.stepper.noise import Normals
from ensemble.stepper.state import State

NORMALS_PER_DRAW = 100_000  # many steps' worth, to spread NumPy's overhead, but few enough for the cache


class NumpyStepper(Stepper):
    def __init__(self, system: System, scheme: Scheme) -> None:
        super().__init__(system, scheme)
        self._steps_per_draw = max(1, NORMALS_PER_DRAW // max(1, self.normals_per_step))
        self._normals = Normals(self._steps_per_draw * self.normals_per_step)
        self._hop = float(system.diffusion * scheme.time_step)

    def sums_directly(self) -> bool:
        return direct_sum_is_cheaper(self.system) and self.scheme.interpolation == "spectral"

    def _advance(self, state: State, steps: int, frames: Array) -> None:
        unfilled, positions, c = iter(frames), state.positions, state.coefficients
        with self._normals.continuing(state.generators):
            for step, (on_modes, on_particles, on_anchors) in enumerate(self._noise(steps), state.step):
                if self.moving:
                    self.field.update(c)
                local = self.field(positions)
                if step >= 0 and step % self.scheme.steps_per_frame == 0:
                    np.concatenate([positions, local], out=next(unfilled))
                force = self._move_membrane(c, positions, on_modes, on_anchors)
                slopes = local[1], local[2]
                moves = displacement(
                    self._hop, on_particles[0], on_particles[1], *slopes, local[3], local[4], local[5]
                )
                positions += np.array(moves, float)
                if force is not None:
                    positions += np.multiply(self._hop, projected_force(*slopes, *force))

    def _noise(self, steps: int) -> Iterator[tuple[Array, Array, Array]]:
        """For each step: spread·ξ on the modes, √(2DΔt) ξ on the particles, and ξ on the anchors."""
        spread, particles = self.spread if self.moving else self.spread[:0], self.system.particles
        for first in range(0, steps, self._steps_per_draw):
            count = min(self._steps_per_draw, steps - first)
            normals = self._normals.draw(count * self.normals_per_step).reshape(count, self.normals_per_step)
            modes, _, kicks, anchors = np.split(
                normals, [spread.size, self.mode_normals, self.mode_normals + 2 * particles], axis=1
            )
            modes *= spread.ravel()
            kicks *= (2 * self._hop) ** 0.5
            yield from zip(
                modes.reshape(count, *spread.shape), kicks.reshape(count, 2, particles), anchors, strict=True
            )

    def _move_membrane(self, c: Array, positions: Array, on_modes: Array, on_anchors: Array) -> Array | None:
        """c += spread·ξ - loss·c, then the springs push. Returns the force on any proteins."""
        riding, anchored = self.riding, self.anchored
        before = c.copy() if riding else c
        if self.moving:
            on_modes -= self.loss * c
            c += on_modes
        if riding:
            riding.place(positions)
            forces = riding_force(riding.read((before + c) / 2), *riding.springs[:2], riding.compliance)
            c += riding.displacement(forces)
        if anchored:
            mismatch = anchor_mismatch(
                anchored.read(c), on_anchors[: len(anchored.gain)], *anchored.springs[:2]
            )
            c += anchored.displacement(anchored.gain @ mismatch)
        if not riding:
            return None
        middle = (before + c) / 2
        return forces * np.array([riding.read(middle, order_x=1), riding.read(middle, order_y=1)])
