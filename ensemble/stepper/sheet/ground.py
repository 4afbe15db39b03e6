"""A fixed surface as particles meet it. It is set up once in a process, and only read after that."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ensemble.arrays import Array
from ensemble.physics.seam import on_map, seam_shift
from ensemble.physics.system import Surface
from ensemble.stepper.sheet.fields import Bilinear, Spline

SAMPLES_PER_PIXEL = 8  # of the slope along a seam


class Tiling(NamedTuple):
    """A tiling lays copies of one map side by side.

    Its mirrored series gives the slopes, but only within the map.
    """

    edge: Array  # (axis,): where the map begins, half a pixel before the first one
    size: Array  # (axis,)
    slopes: Array  # (axis that a seam cuts, the map's first or last edge, sample): the slope along the seam

    def places(self, points: Array) -> Array:
        return on_map(points, self.edge[:, None], self.size[:, None])

    def cross(self, D_dt: float, starts: Array, ends: Array, wave_slopes: Array, normals: Array) -> None:
        """Amend the ends of steps for the nearest seam across x, and then across y."""
        uniform = np.exp(-np.sum(normals.astype(float) ** 2, axis=0) / 2)
        samples = self.slopes.shape[2]
        for axis, other in (0, 1), (1, 0):
            turns = ((starts + ends) / 2 - self.edge[:, None]) / self.size[:, None]
            seam = self.edge[axis] + self.size[axis] * np.rint(turns[axis])
            last = (starts[axis] < seam).astype(int)
            inward = np.where(last, -1, 1)
            sample = np.floor(turns[other] * samples).astype(int) % samples
            here, beyond = self.slopes[axis, [last, 1 - last], sample] + wave_slopes[other]
            start, end = inward * (starts[axis] - seam), inward * (ends[axis] - seam)
            away, along = seam_shift(D_dt, start, end, inward * wave_slopes[axis], here, beyond, uniform)
            ends[axis] += inward * away
            ends[other] += along


@lru_cache(maxsize=1)
def ground_field(surface: Surface, interpolation: str) -> Spline | Bilinear:
    field = (Spline if interpolation == "spectral" else Bilinear)(surface.grid)
    field.fix(surface.coefficients().astype(np.float32))
    return field


@lru_cache(maxsize=1)
def tiling(surface: Surface, interpolation: str) -> Tiling:
    pixel = np.array([surface.pixel_x, surface.pixel_y], float)
    edge, size = -pixel / 2, pixel * surface.heights.shape[::-1]
    samples = SAMPLES_PER_PIXEL * max(surface.heights.shape)
    slopes = np.empty((2, 2, samples))
    for axis, last in np.ndindex(2, 2):
        turns = np.full((2, samples), float(last))
        turns[1 - axis] = (np.arange(samples) + 0.5) / samples
        points = edge[:, None] + size[:, None] * turns
        slopes[axis, last] = ground_field(surface, interpolation)(points)[2 - axis]
    return Tiling(edge, size, slopes)
