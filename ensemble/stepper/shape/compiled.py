"""The steps of `reference.py`, compiled. They draw the same numbers, and differ by rounding alone."""

from math import atan2, copysign, cos, factorial, sin, sqrt
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ensemble.arrays import Array
from ensemble.numerics.scheme import Scheme
from ensemble.physics.mesh import Mesh, next_side
from ensemble.stepper.base import State
from ensemble.stepper.compiled.jit import entry_point, kernel
from ensemble.stepper.compiled.random import fill_normals, polynomial
from ensemble.stepper.shape.reference import CapsuleStepper, MeshStepper

# Taylor coefficients in θ², highest power first. They are right to 1e-11 up to one radian.
_COSINE = tuple((-1) ** n / factorial(2 * n) for n in range(6, -1, -1))
_SINC = tuple((-1) ** n / factorial(2 * n + 1) for n in range(6, -1, -1))
# All that a crossing reads, in half a cache line. A way is twice the side that it leads in by, plus 1 if that
# is mirrored. They are those across this side itself, the next and the previous.
_SIDE = np.dtype([("apex", "c16"), ("per_length", "f4"), ("ways", "u4", 3)])
_tables: WeakKeyDictionary[Mesh, Array] = WeakKeyDictionary()


class CompiledCapsuleStepper(CapsuleStepper):
    def _advance(self, state: State, steps: int, frames: Array) -> None:
        sizes = self.capsule.radius, self.capsule.half_axis, self.spread / self.capsule.radius
        buffers = np.empty(self.drawn, np.float32), np.empty(self.particles, np.int64)
        clock = state.step, steps, self.scheme.steps_per_frame
        _on_capsule(
            state.arrays["centre"], state.arrays["normal"], state.generators, *sizes, *clock, frames, *buffers
        )


@entry_point
def _on_capsule(
    centre: Array,
    normal: Array,
    generators: Array,
    radius: float,
    end: float,
    spread: float,
    first: int,
    steps: int,
    steps_per_frame: int,
    frames: Array,
    kicks: Array,
    is_pending: Array,
) -> None:
    """Most steps stay on the cylinder or on one cap, and take a loop without branches. The rest follow."""
    count, frame = len(centre), 0
    all_x, all_y, all_z = normal[0], normal[1], normal[2]
    kick_x, kick_y, kick_z = kicks[:count], kicks[count : 2 * count], kicks[2 * count :]
    for step in range(first, first + steps):
        if step % steps_per_frame == 0:
            x, y, z = frames[frame, 0], frames[frame, 1], frames[frame, 2]
            for i in range(count):
                x[i], y[i], z[i] = centre[i] + radius * all_x[i], radius * all_y[i], radius * all_z[i]
            frame += 1
        fill_normals(generators, kicks)
        for i in range(count):
            nx, ny, nz, old = all_x[i], all_y[i], all_z[i], centre[i]
            vx, vy, vz = _tangential(kick_x[i], kick_y[i], kick_z[i], nx, ny, nz, spread)
            sliding = vx if nx == 0 else 0.0
            vx -= sliding
            square = vx * vx + vy * vy + vz * vz
            cosine, sinc = polynomial(_COSINE, square), polynomial(_SINC, square)
            mx, my, mz, new = (
                nx * cosine + vx * sinc,
                ny * cosine + vy * sinc,
                nz * cosine + vz * sinc,
                old + radius * sliding,
            )
            to_unit = 1.5 - 0.5 * (mx * mx + my * my + mz * mz)
            stays = (square < 1) & ((nx * mx > 0) | ((nx == 0) & (abs(new) < end)))
            all_x[i] = mx * to_unit if stays else nx
            all_y[i] = my * to_unit if stays else ny
            all_z[i] = mz * to_unit if stays else nz
            centre[i] = new if stays else old
            is_pending[i] = not stays
        for i in range(count):
            if is_pending[i]:
                nx, ny, nz = all_x[i], all_y[i], all_z[i]
                vx, vy, vz = _tangential(kick_x[i], kick_y[i], kick_z[i], nx, ny, nz, spread)
                centre[i], all_x[i], all_y[i], all_z[i] = _in_legs(
                    centre[i], nx, ny, nz, vx, vy, vz, radius, end
                )


@kernel
def _tangential(
    x: float, y: float, z: float, nx: float, ny: float, nz: float, spread: float
) -> tuple[float, ...]:
    outward = x * nx + y * ny + z * nz
    return spread * (x - outward * nx), spread * (y - outward * ny), spread * (z - outward * nz)


@kernel
def _in_legs(
    centre: float, nx: float, ny: float, nz: float, vx: float, vy: float, vz: float, radius: float, end: float
) -> tuple[float, ...]:
    """Take any step on a capsule. The velocity is in radii."""
    on_cap, left = nx != 0, 1.0
    while left > 0:
        sliding = 0.0 if on_cap else vx
        vx -= sliding
        rate = max(sqrt(vx * vx + vy * vy + vz * vz), 1e-300)
        if on_cap:
            time = min(left, atan2(abs(nx) * rate, -vx * copysign(1, nx if nx else vx)) / rate)
        else:
            time = min(left, (copysign(end, sliding) - centre) / (radius * sliding)) if sliding else left
        cosine, sine = cos(rate * time), sin(rate * time)
        nx, vx = nx * cosine + vx * (sine / rate), vx * cosine - nx * rate * sine + sliding
        ny, vy = ny * cosine + vy * (sine / rate), vy * cosine - ny * rate * sine
        nz, vz = nz * cosine + vz * (sine / rate), vz * cosine - nz * rate * sine
        centre += radius * sliding * time
        nx = 0.0 if time < left else nx
        on_cap, left = not on_cap, left - time
    to_unit = 1.5 - 0.5 * (nx * nx + ny * ny + nz * nz)
    return centre, nx * to_unit, ny * to_unit, nz * to_unit


class _Walkers(NamedTuple):
    """This is the work space of one step, in each particle's own plane, where the step runs from 0 to 1."""

    left: Array  # the ends of the edge by which it would leave its triangle
    right: Array
    ways: Array  # across that edge
    moving: Array  # begins with the particles that do cross it
    crosses: Array  # whether it does


class CompiledMeshStepper(MeshStepper):
    def __init__(self, mesh: Mesh, scheme: Scheme, particles: int, diffusion: float) -> None:
        super().__init__(mesh, scheme, particles, diffusion)
        if mesh not in _tables:  # the points of a sweep share one
            _tables[mesh] = _table_of(mesh)
        self._shape = _tables[mesh], mesh.vertices, mesh.triangles.ravel(), mesh.normals

    def _advance(self, state: State, steps: int, frames: Array) -> None:
        kicks, count = np.empty(self.drawn, np.float32), self.particles
        (left, right), (ways, moving) = np.empty((2, count), complex), np.empty((2, count), np.uint32)
        walkers = _Walkers(left, right, ways, moving, np.empty(count, bool))
        clock = state.step, steps, self.scheme.steps_per_frame
        _on_mesh(
            state.arrays["side"],
            state.arrays["place"],
            state.generators,
            *self._shape,
            self.spread,
            self.most_crossings,
            *clock,
            frames,
            kicks,
            walkers,
        )


def _table_of(mesh: Mesh) -> Array:
    table, ways = np.empty(len(mesh.twins), _SIDE), (2 * mesh.twins + mesh.is_mirrored).reshape(-1, 3)
    table["apex"], table["per_length"] = mesh.apexes, 1 / mesh.lengths
    for turn in range(3):
        table["ways"][:, turn] = np.roll(ways, -turn, axis=1).ravel()
    return table


_next_side = kernel(next_side)


@entry_point
def _on_mesh(
    sides: Array,
    places: Array,
    generators: Array,
    table: Array,
    vertices: Array,
    corners: Array,
    normals: Array,
    spread: float,
    most_crossings: int,
    first: int,
    steps: int,
    steps_per_frame: int,
    frames: Array,
    kicks: Array,
    walkers: _Walkers,
) -> None:
    """Let the particles cross one edge each in turn, without branches, so that none waits for the memory."""
    count, frame = len(sides), 0
    for step in range(first, first + steps):
        if step % steps_per_frame == 0:
            for i in range(count):
                start, end = vertices[corners[sides[i]]], vertices[corners[_next_side(sides[i])]]
                normal = normals[sides[i] // 3]
                for axis, second, third in (0, 1, 2), (1, 2, 0), (2, 0, 1):
                    inward = normal[second] * (end[third] - start[third]) - normal[third] * (
                        end[second] - start[second]
                    )
                    along = end[axis] - start[axis]
                    frames[frame, axis, i] = start[axis] + places[i].real * along + places[i].imag * inward
            frame += 1
        fill_normals(generators, kicks)
        moving = _set_out(table, sides, places, kicks, spread, walkers)
        for _ in range(most_crossings):
            if not moving:
                break
            moving = _cross(table, sides, places, walkers, moving)
        for i in walkers.moving[:moving]:
            places[i] = 0.5


@kernel
def _set_out(
    table: Array, sides: Array, places: Array, kicks: Array, spread: float, walkers: _Walkers
) -> int:
    """Take each step as if the triangle were endless, and count the particles that have left it."""
    count = len(sides)
    for i in range(count):
        own = table[np.uint64(sides[i])]
        x, y = spread * own.per_length * kicks[i], spread * own.per_length * kicks[np.uint64(count + i)]
        per_square = 1 / (x * x + y * y)
        turn = complex(x * per_square, -y * per_square)
        start = -places[i] * turn
        end, apex = start + turn, start + own.apex * turn
        by_next, by_previous = (end.imag <= 0) & (apex.imag > 0), (apex.imag <= 0) & (start.imag > 0)
        has_exit = by_next | by_previous | ((start.imag <= 0) & (end.imag > 0))
        right = _either(by_next, end, _either(by_previous, apex, start))
        left = _either(by_next, apex, _either(by_previous, start, end))
        walkers.right[i], walkers.left[i], walkers.ways[i] = (
            right,
            left,
            own.ways[np.uint64(by_next + 2 * by_previous)],
        )
        places[i] += complex(x * has_exit, y * has_exit)
        walkers.moving[i], walkers.crosses[i] = i, has_exit & _is_beyond(left, right)
    return _keep_crossing(walkers, count)


@kernel
def _cross(table: Array, sides: Array, places: Array, walkers: _Walkers, moving: int) -> int:
    """Take these particles into their next triangles, and count those that leave them too."""
    for place in range(moving):
        i = walkers.moving[place]
        way, left, right = walkers.ways[i], walkers.left[i], walkers.right[i]
        if way & 1:
            left, right = right.conjugate(), left.conjugate()
        edge, own = right - left, table[np.uint64(way >> 1)]
        rest, per_square = (1 - left) * edge.conjugate(), 1 / (edge.real**2 + edge.imag**2)
        sides[i], places[i] = way >> 1, complex(rest.real * per_square, rest.imag * per_square)
        apex = left + own.apex * edge
        is_left = apex.imag > 0
        left, right = _either(is_left, apex, left), _either(is_left, right, apex)
        walkers.left[i], walkers.right[i], walkers.ways[i] = left, right, own.ways[np.uint64(2 - is_left)]
        walkers.crosses[place] = _is_beyond(left, right)
    return _keep_crossing(walkers, moving)


@kernel
def _keep_crossing(walkers: _Walkers, moving: int) -> int:
    kept = 0
    for place in range(moving):
        walkers.moving[np.uint64(kept)] = walkers.moving[place]
        kept += walkers.crosses[place]
    return kept


@kernel
def _either(condition: bool, first: complex, second: complex) -> complex:
    """Choose by arithmetic, as the compiler would make a branch that is mispredicted half the time."""
    share = np.float64(condition)
    return complex(
        share * first.real + (1 - share) * second.real, share * first.imag + (1 - share) * second.imag
    )


@kernel
def _is_beyond(left: complex, right: complex) -> bool:
    """Tell whether the end of the step, at 1, lies beyond the edge between these two points."""
    return (left.real - 1) * right.imag > (right.real - 1) * left.imag
