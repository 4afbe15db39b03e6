"""What the two backends share: the constants of a step, the start, and the interface."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from ensemble.arrays import Array, Pair
from ensemble.numerics.scheme import Scheme
from ensemble.numerics.timestep import can_follow_geodesics
from ensemble.physics.averaging import averaged_drift, averaged_factors, log_density
from ensemble.physics.brownian import drift, metric
from ensemble.physics.modes import Grid, to_heights
from ensemble.physics.relaxation import Relaxation, anchor_mismatch, relaxation, riding_force
from ensemble.physics.splitting import Gentler, gentler_surface
from ensemble.physics.system import System
from ensemble.physics.theory import slope_variance
from ensemble.stepper.base import Layout, State, Stepper
from ensemble.stepper.noise import whole_rounds
from ensemble.stepper.sheet.control import SlopeControl, slope_control, thermal_force
from ensemble.stepper.sheet.coupling import Coupling
from ensemble.stepper.sheet.fields import Bilinear, DirectSum, Spline
from ensemble.stepper.sheet.ground import ground_field, tiling

DERIVATIVES = "hx", "hy", "hxx", "hyy", "hxy"
OBSERVED = "x", "y", "z", *DERIVATIVES  # in each frame
SUMS = "kick_x", "kick_y", "loss_xx", "loss_yy", "loss_xy"  # and then these, if the scheme sums the kicks
CANDIDATES = 1024  # for a start, drawn at once beyond those that are wanted
RUNAWAY_SLOPE = 1e4  # no stable membrane comes near it
# Timed: a particle's direct sum costs as much as its spline at 500 modes, and the sums for 64 particles as
# much as a transform, whose overhead is that of 60,000 terms.
MODES_PER_SPLINE, PARTICLES_PER_TRANSFORM, TRANSFORM_OVERHEAD = 500, 64, 60_000
# Before FFTW pays, which Python calls, it takes 9 log₂ N² + 600,000/N² particles.
FFTW_PARTICLES_PER_BIT, FFTW_OVERHEAD = 9, 600_000


class SheetStepper(Stepper):
    """Both backends share these constants of a step, and the start.

    A step reads the surface at the particles, moves the membrane, then moves the particles. It takes its
    normals in this order: the coefficients, the particles' x, their y, the anchors, two for each
    particle at the seams, and two for the remainder of a split step.
    """

    def __init__(self, system: System, scheme: Scheme) -> None:
        super().__init__(scheme, system.particles, OBSERVED + SUMS if scheme.sums_kicks else OBSERVED)
        self.system = system
        surface, membrane = system.sheet.surface, system.sheet.membrane
        self.grid, self.moving = membrane.grid if membrane else Grid(0, 0, 0, 0), system.sheet.moving

        # The modes, and the springs that act on them.
        update = Relaxation(*np.zeros((3, *self.grid[:2])))
        if membrane and self.moving:
            update = relaxation(membrane, scheme.time_step, scheme.integrator)
        self.loss, self.spread = update.loss.astype(np.float32), update.spread.astype(np.float32)
        self.riding = self._coupling(update, anchored=False) if system.particles else None
        self.anchored = self._coupling(update, anchored=True) if self.moving else None

        # The particles.
        self.D_dt, self.geodesic = float(system.diffusion * scheme.time_step), scheme.walk == "geodesic"
        if self.geodesic and not can_follow_geodesics(system, scheme.interpolation):
            raise ValueError("only free particles on a smooth sheet that stands still can follow geodesics")
        fast = system.sheet.averaged_slopes
        self.averaged = averaged_factors(fast) if fast else np.empty((0, 0))
        self.splits = self.geodesic and fast > 0
        self.gentler = gentler_surface(fast) if self.splits else Gentler()
        has_seams = bool(surface and surface.mirror and scheme.tiles_map)
        reading = surface, scheme.interpolation, scheme.spline_width
        self.tiling = tiling(*reading, self.gentler.scale) if has_seams else None

        # The normals of a step.
        anchors = len(self.anchored.springs.anchors) if self.anchored else 0
        for_particles = 2 * (1 + has_seams + self.splits) * system.particles
        self.mode_normals = whole_rounds(self.loss.size) if self.moving else 0
        self.normals_per_step = self.mode_normals + whole_rounds(for_particles + anchors)

        # What the running sums know beyond the kicks.
        self.control = self._control()
        proteins = self.riding if self.moving and scheme.sums_kicks else None
        self.thermal_force = thermal_force(system, self.D_dt, update, proteins) if proteins else None

        # The sheet is the sum of two fields, either of which may be absent.
        self.ground = ground_field(*reading) if surface else None
        self.waves: DirectSum | Spline | Bilinear | None = None
        if self.sums_directly():
            self.waves = DirectSum(self.grid.rows, system.particles)
        elif membrane:
            self.waves = self.spline() if scheme.interpolation == "spectral" else Bilinear(self.grid)
        self._shown = np.empty((0, 0), np.float32)

    @abstractmethod
    def sums_directly(self) -> bool:
        """Tell whether the series is summed at each particle, in place of a transform."""

    def spline(self) -> Spline:
        """Make the spline of the waves. A backend may bring a transform of its own."""
        return Spline(self.grid)

    def advance(self, state: State, steps: int) -> tuple[State, Array]:
        self._show_frozen(state.arrays["coefficients"])
        return super().advance(state, steps)

    def snapshot(self, state: State) -> Array:
        return to_heights(state.arrays["coefficients"], self.grid)

    def has_run_away(self, frames: Array) -> bool:
        slopes = frames[:, OBSERVED.index("hx") : OBSERVED.index("hy") + 1]
        return self.waves is not None and np.abs(slopes).max(initial=0) > RUNAWAY_SLOPE

    def sheet_at(self, points: Array) -> Array:
        """Return h and its five derivatives at the points, with the waves as they were last updated."""
        if not self.waves:
            return self.ground_at(points)
        return self.waves(points) + self.ground_at(points) if self.ground else self.waves(points)

    def ground_at(self, points: Array) -> Array:
        assert self.ground
        return self.ground(self.tiling.places(points) if self.tiling else points)

    def drift(self, frames: Array) -> Pair:
        """Return b_x and b_y, each as [frame, particle]."""
        observed = self.by_name(frames)
        derivatives = [observed[name] for name in DERIVATIVES]
        return averaged_drift(self.averaged, *derivatives) if len(self.averaged) else drift(*derivatives)

    def control_offset(self, coefficients: Array) -> float:
        """Return the part of the slope control that no step changes.

        On a membrane that stands still, that is all.
        """
        fixed = 0.0 if self.moving else float(np.sum(self.control.weights * coefficients.astype(float) ** 2))
        return fixed - self.control.mean + (self.thermal_force.square if self.thermal_force else 0)

    def _start(self, random: np.random.Generator) -> dict[str, Array]:
        """Draw from equilibrium. With proteins that is approximate, and the warm-up completes it."""
        positions = self._anywhere(random, self.system.particles)
        coefficients = self._draw_membrane(random, positions).astype(np.float32)
        if self.system.particles and (self.ground or not self.moving):
            self._show_frozen(coefficients)
            positions = self._settled(random, coefficients)
        sums = np.zeros((len(SUMS) if self.scheme.sums_kicks else 0, self.system.particles))
        return {"positions": positions, "coefficients": coefficients, "sums": sums}

    def _anywhere(self, random: np.random.Generator, count: int) -> Array:
        """Draw points evenly over the patch of the membrane, widened to whole periods of any surface."""
        size = np.array([[self.grid.length_x], [self.grid.length_y]])
        if surface := self.system.sheet.surface:
            period = np.array([[surface.grid.length_x], [surface.grid.length_y]])
            size = period * np.maximum(1, np.ceil(size / period))
        return size * random.random((2, count))

    def _settled(self, random: np.random.Generator, coefficients: Array) -> Array:
        """Draw positions by rejection from `_log_density`, whose bound is the largest value met so far."""
        wanted, kept, marks, bound = self.system.particles, np.empty((2, 0)), np.empty(0), -np.inf
        while len(marks) < wanted:
            candidates = self._anywhere(random, min(CANDIDATES + wanted, 16 * CANDIDATES))
            density = np.nan_to_num(self._log_density(coefficients, candidates))
            bound = max(bound, density.max())
            marks = np.r_[marks, density + random.exponential(size=len(density))]
            kept, marks = np.hstack([kept, candidates])[:, marks >= bound], marks[marks >= bound]
        return np.ascontiguousarray(kept[:, :wanted])

    def _draw_membrane(self, random: np.random.Generator, positions: Array) -> Array:
        if not self.waves:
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
        assert self.system.sheet.membrane
        forever = relaxation(self.system.sheet.membrane, np.inf)
        return forever.spread, self._coupling(forever, anchored=False), self._coupling(forever, anchored=True)

    def _control(self) -> SlopeControl:
        """Make the slope control.

        It is zero where its mean is not known: under Euler's update, and under proteins that bend the sheet.
        """
        bent = self.riding and self.riding.springs.acts_on_membrane
        unknown = self.moving and (bent or self.scheme.integrator == "euler")
        if unknown or not (self.scheme.sums_kicks and self.system.sheet.membrane and self.system.particles):
            return SlopeControl(np.zeros(self.grid[:2], np.float32), 0.0)
        spread, _, anchored = self._equilibrium
        return slope_control(self.system, spread**2, anchored)

    def _coupling(self, update: Relaxation, *, anchored: bool) -> Coupling | None:
        springs = self.system.sheet.springs(anchored=anchored)
        return Coupling(springs, self.grid, update.response) if springs else None

    def _log_density(self, coefficients: Array, points: Array) -> Array:
        """Return the logarithm of the particles' density.

        That is ln √g - H₁ on a sheet that stands still, and else the average over its waves.
        """
        sheet = self.system.sheet
        if self.ground and (self.moving or sheet.averaged_slopes):
            variance = sheet.averaged_slopes + (slope_variance(sheet.membrane)[0] if sheet.membrane else 0)
            return log_density(np.hypot(*self.ground_at(points)[1:3]), variance)
        density = np.log(metric(*self.sheet_at(points)[1:3].astype(float))) / 2
        if self.riding:
            self.riding.place(points)
            density -= self.riding.springs.energy(self.riding.read(coefficients))
        return density

    def _show_frozen(self, coefficients: Array) -> None:
        """Transform a frozen membrane, unless the field already holds it."""
        if self.waves and not self.moving and not np.array_equal(coefficients, self._shown):
            self._shown = coefficients.copy()
            self.waves.update(self._shown)


def state_layout(lattice: int, particles: int, sums_kicks: bool) -> Layout:
    return {
        "positions": ("<f8", (2, particles)),  # x and y, never wrapped
        "coefficients": ("<f4", (lattice, lattice)),  # of the thermal modes; empty without any
        "sums": ("<f8", (len(SUMS) if sums_kicks else 0, particles)),
    }


def direct_sum_is_cheaper(system: System, scheme: Scheme) -> bool:
    """Compare particles × N² with the cost of a transform.

    The rule is fixed and not timed, and is the same for both backends, since the route changes the last bits.
    """
    sites, particles = system.sheet.lattice**2, system.particles
    if not system.sheet.moving:
        return False
    if scheme.transforms_sooner:
        return particles * (sites - MODES_PER_SPLINE) <= PARTICLES_PER_TRANSFORM * sites + TRANSFORM_OVERHEAD
    return particles <= FFTW_PARTICLES_PER_BIT * np.log2(sites) + FFTW_OVERHEAD / sites
