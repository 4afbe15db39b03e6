"""What `Tiling.cross` of `sheet/ground.py` does, for the few particles that may have touched a seam."""

from typing import NamedTuple

import numpy as np

from ensemble.arrays import Array
from ensemble.physics import seam
from ensemble.physics.seam import seam_shift
from ensemble.stepper.compiled.jit import kernel
from ensemble.stepper.sheet.ground import Tiling

for _formula in seam_shift, seam._conormal:
    kernel(_formula)


class SeamArrays(NamedTuple):
    tiling: Tiling
    D_dt: float
    normals: Array  # (2, particles)
    ground_values: Array  # of the last reading; those of the whole sheet if there are no waves
    starts: Array  # (2, particles)
    wave_slopes: Array  # at those
    leeway: Array  # (particles,), scratch


@kernel
def note_starts(seams: SeamArrays, positions: Array, values: Array) -> None:
    ground_values, starts, wave_slopes = seams.ground_values, seams.starts, seams.wave_slopes
    for axis in range(2):
        for i in range(positions.shape[1]):
            starts[axis, i] = positions[axis, i]
            wave_slopes[axis, i] = values[1 + axis, i] - ground_values[1 + axis, i]


@kernel
def cross_seams(seams: SeamArrays, ends: Array) -> None:
    (edge, size, slopes), D_dt, normals, _, starts, wave_slopes, leeway = seams
    for axis in range(2):
        other, first_line, side = 1 - axis, edge[axis], size[axis]
        for i in range(ends.shape[1]):  # a loop of its own, as this one takes vectors
            start, end = _from_seam(starts[axis, i], ends[axis, i], first_line, side)
            leeway[i] = start * end - D_dt * _exponential(normals, i)
        for i in range(ends.shape[1]):
            if not leeway[i] < 0:
                continue
            start, end = _from_seam(starts[axis, i], ends[axis, i], first_line, side)
            last, inward = (1, -1) if start < 0 else (0, 1)
            turns = ((starts[other, i] + ends[other, i]) / 2 - edge[other]) / size[other]
            sample = int(np.floor(turns * slopes.shape[2])) % slopes.shape[2]
            across, along = wave_slopes[axis, i], wave_slopes[other, i]
            here, beyond = slopes[axis, last, sample] + along, slopes[axis, 1 - last, sample] + along
            uniform = np.exp(-_exponential(normals, i))
            shift = seam_shift(D_dt, inward * start, inward * end, inward * across, here, beyond, uniform)
            ends[axis, i] += inward * shift[0]
            ends[other, i] += shift[1]


@kernel
def _from_seam(start: float, end: float, first_line: float, side: float) -> tuple[float, float]:
    """Measure both ends of a step from the seam that is nearest to its middle."""
    line = first_line + side * np.rint(((start + end) / 2 - first_line) * (1 / side))
    return start - line, end - line


@kernel
def _exponential(normals: Array, particle: int) -> float:
    first, second = np.float64(normals[0, particle]), np.float64(normals[1, particle])
    return (first * first + second * second) / 2
