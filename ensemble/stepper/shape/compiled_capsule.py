"""The step on a capsule, compiled. It draws the numbers of `reference.py`, and differs by rounding alone."""

from math import atan2, copysign, cos, factorial, sin, sqrt

import numpy as np

from ensemble.arrays import Array
from ensemble.stepper.base import State
from ensemble.stepper.compiled.jit import entry_point, kernel
from ensemble.stepper.compiled.random import fill_normals, polynomial
from ensemble.stepper.shape.reference import CapsuleStepper

# Taylor coefficients in θ², highest power first. They are right to 1e-11 up to one radian.
_COSINE = tuple((-1) ** n / factorial(2 * n) for n in range(6, -1, -1))
_SINC = tuple((-1) ** n / factorial(2 * n + 1) for n in range(6, -1, -1))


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
            mx = nx * cosine + vx * sinc
            my = ny * cosine + vy * sinc
            mz = nz * cosine + vz * sinc
            new = old + radius * sliding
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
