"""What the two backends share: the constants of a step, the start, and the interface."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ensemble.physics.geometry import metric
from ensemble.physics.modes import Array
from ensemble.physics.relaxation import Relaxation, anchor_mismatch, relaxation, riding_force
from ensemble.physics.system import Membrane, Surface, System
from ensemble.stepper.coupling import Coupling
from ensemble.stepper.fields import Bilinear, DirectSum, Spline
from ensemble.stepper.noise import seed_generators, whole_rounds
from ensemble.stepper.state import State

OBSERVED = "x", "y", "h", "hx", "hy", "hxx", "hyy", "hxy"
CANDIDATES = 1024


@dataclass(frozen=True)
class Scheme:
    """How a system is integrated."""

    time_step: float
    steps_per_frame: int = 1
    warm_up_steps: int = 0
    integrator: str = "exact"
    interpolation: str = "spectral"
    backend: str = "numba"


class Stepper(ABC):
    """Advances states of one system. It owns plans and buffers, so it belongs to one thread.

    A step reads the surface at the particles, moves the membrane, then moves the particles. It takes its
    normals in this order: the coefficients, the particles' x, their y, the anchors.
    """

    def __init__(self, system: System, scheme: Scheme) -> None:
        self.system, self.scheme = system, scheme
        sheet = system.sheet
        self.grid, self.moving = sheet.grid, not sheet.frozen
        still = np.zeros((self.grid.rows, self.grid.columns) if isinstance(sheet, Membrane) else (0, 0))
        exact = Relaxation(still, still, still)
        if isinstance(sheet, Membrane) and self.moving:
            exact = relaxation(sheet, scheme.time_step, scheme.integrator)
        self.loss, self.spread = exact.loss.astype(np.float32), exact.spread.astype(np.float32)
        self.riding = self._coupling(exact, anchored=False) if system.particles else None
        self.anchored = self._coupling(exact, anchored=True) if self.moving else None
        self.mode_normals = whole_rounds(self.loss.size * self.moving)
        anchors = len(self.anchored.springs.anchors) if self.anchored else 0
        self.normals_per_step = self.mode_normals + whole_rounds(2 * system.particles + anchors)

        self.field: DirectSum | Spline | Bilinear
        if self.sums_directly():
            self.field = DirectSum(self.grid.rows, system.particles)
        else:
            self.field = (Spline if scheme.interpolation == "spectral" else Bilinear)(self.grid)
        if isinstance(sheet, Surface):
            self.field.update(sheet.coefficients().astype(np.float32))
        self._shown = np.empty((0, 0), np.float32)

    @abstractmethod
    def sums_directly(self) -> bool:
        """Whether the series is summed at each particle, in place of a transform."""

    @abstractmethod
    def _advance(self, state: State, steps: int, frames: Array) -> None:
        """Change the state's arrays in place, and fill `frames`."""

    def advance(self, state: State, steps: int) -> tuple[State, Array]:
        """The state after so many steps, and the frames on the way, shape (frames, OBSERVED, particles).

        A frame is taken at the start of each step whose number is a multiple of `steps_per_frame`.
        """
        count = self.frames_before(state.step + steps) - self.frames_before(state.step)
        frames = np.empty((count, len(OBSERVED), self.system.particles))
        state = State(state.step, state.generators.copy(), state.positions.copy(), state.coefficients.copy())
        self._show_frozen(state.coefficients)
        self._advance(state, steps, frames)
        return state._replace(step=state.step + steps), frames

    def frames_before(self, step: int) -> int:
        return max(0, -(-step // self.scheme.steps_per_frame))

    def start(self, seed: np.random.SeedSequence) -> State:
        """A draw from equilibrium. With proteins it is approximate, and the warm-up completes it."""
        for_start, for_steps = seed.spawn(2)
        random = np.random.Generator(np.random.SFC64(for_start))
        positions = self._anywhere(random, self.system.particles)
        coefficients = self._draw_membrane(random, positions).astype(np.float32)
        if not self.moving and self.system.particles:
            self._show_frozen(coefficients)
            positions = self._settled(random, coefficients)
        return State(-self.scheme.warm_up_steps, seed_generators(for_steps), positions, coefficients)

    def _anywhere(self, random: np.random.Generator, count: int) -> Array:
        return np.array([[self.grid.length_x], [self.grid.length_y]]) * random.random((2, count))

    def _settled(self, random: np.random.Generator, coefficients: Array) -> Array:
        """Positions by rejection from `_log_density`, whose bound is the largest value met so far."""
        wanted, kept, marks, bound = self.system.particles, np.empty((2, 0)), np.empty(0), -np.inf
        while len(marks) < wanted:
            candidates = self._anywhere(random, min(CANDIDATES + wanted, 16 * CANDIDATES))
            density = np.nan_to_num(self._log_density(coefficients, candidates))
            bound = max(bound, density.max())
            marks = np.r_[marks, density + random.exponential(size=len(density))]
            kept, marks = np.hstack([kept, candidates])[:, marks >= bound], marks[marks >= bound]
        return np.ascontiguousarray(kept[:, :wanted])

    def _draw_membrane(self, random: np.random.Generator, positions: Array) -> Array:
        if not isinstance(self.system.sheet, Membrane):
            return np.empty((0, 0))
        spread, riding, anchored = self._equilibrium
        coefficients = spread * random.standard_normal(spread.shape)
        if riding and self.moving:
            riding.place(positions)
            stiffness, load = riding.springs[:2]
            forces = riding_force(riding.read(coefficients), stiffness, load, 2 * riding.compliance)
            coefficients += riding.displacement(forces)
        if anchored:
            noise = random.standard_normal(len(anchored.gain))
            mismatch = anchor_mismatch(anchored.read(coefficients), noise, *anchored.springs[:2])
            coefficients += anchored.displacement(anchored.gain @ mismatch)
        return coefficients

    @cached_property
    def _equilibrium(self) -> tuple[Array, Coupling | None, Coupling | None]:
        assert isinstance(self.system.sheet, Membrane)
        forever = relaxation(self.system.sheet, np.inf)
        return forever.spread, self._coupling(forever, anchored=False), self._coupling(forever, anchored=True)

    def _coupling(self, update: Relaxation, *, anchored: bool) -> Coupling | None:
        springs = self.system.sheet.springs(anchored=anchored)
        return Coupling(springs, self.grid, update.response) if springs else None

    def _log_density(self, coefficients: Array, points: Array) -> Array:
        """ln √g - H₁: where particles are on a surface that stands still."""
        density = np.log(metric(*self.field(points)[1:3].astype(float))) / 2
        if self.riding:
            self.riding.place(points)
            density -= self.riding.springs.energy(self.riding.read(coefficients))
        return density

    def _show_frozen(self, coefficients: Array) -> None:
        """Transform a frozen membrane, unless the field already holds it."""
        if not self.moving and not np.array_equal(coefficients, self._shown):
            self._shown = coefficients.copy()
            self.field.update(self._shown)


def direct_sum_is_cheaper(system: System) -> bool:
    """particles × N² against N² log N. A fixed rule, not a timing: the route changes the last bits."""
    sites = system.sheet.grid.rows * system.sheet.grid.columns
    return not system.sheet.frozen and system.particles <= 9 * np.log2(sites) + 600_000 / sites
