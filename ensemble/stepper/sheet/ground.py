"""A fixed surface as particles meet it. It is set up once in a process, and only read after that."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ensemble.arrays import Array
from ensemble.physics.modes import continuable, wavenumbers
from ensemble.physics.seam import on_map, seam_shift
from ensemble.physics.system import Surface
from ensemble.stepper.sheet.fields import WIDEST_SPLINE, Bilinear, Spline, node_counts

SAMPLES_PER_PIXEL = 8  # of the slope along a seam
NARROW_SPLINES = 4, 8  # their widths in nodes
CURVATURE_ERROR = 7e-4  # the relative rms error of a narrow spline, from each axis
MOST_NODES = 2**20  # that a narrow spline may have, unless the widest has as many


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
def ground_field(surface: Surface, interpolation: str, width: int) -> Spline | Bilinear:
    shape = _narrow_shapes(surface)[width] if width < WIDEST_SPLINE else None
    is_spline = interpolation == "spectral"
    field = Spline(surface.grid, width=width, shape=shape) if is_spline else Bilinear(surface.grid)
    field.fix(surface.coefficients().astype(np.float32))
    return field


@lru_cache(maxsize=1)
def tiling(surface: Surface, interpolation: str, width: int, scale: float) -> Tiling:
    """Tile the plane with a map, whose heights the seams take times this scale."""
    pixel = np.array([surface.pixel_x, surface.pixel_y], float)
    edge, size = -pixel / 2, pixel * surface.heights.shape[::-1]
    samples = SAMPLES_PER_PIXEL * max(surface.heights.shape)
    slopes = np.empty((2, 2, samples))
    for axis, last in np.ndindex(2, 2):
        turns = np.full((2, samples), float(last))
        turns[1 - axis] = (np.arange(samples) + 0.5) / samples
        points = edge[:, None] + size[:, None] * turns
        slopes[axis, last] = ground_field(surface, interpolation, width)(points)[2 - axis]
    return Tiling(edge, size, scale * slopes)


def narrowest_spline(surface: Surface) -> int:
    """Return the width of the quickest spline whose aliases on this surface are small enough."""
    most = max(MOST_NODES, node_counts(surface.grid.rows)[0] * node_counts(surface.grid.columns)[0])
    fitting = [width for width, (rows, columns) in _narrow_shapes(surface).items() if rows * columns <= most]
    return min(fitting, default=WIDEST_SPLINE)


@lru_cache(maxsize=2)
def _narrow_shapes(surface: Surface) -> dict[int, tuple[int, int]]:
    """Return the rows and columns of nodes that each narrow spline needs.

    A wave with f periods from node to node has two aliases, with (f/(1 ∓ f))^(width - 2) of its curvature.
    """
    grid = surface.grid
    power = surface.coefficients() ** 2 * continuable(grid)
    along_y = power.sum(axis=1) * wavenumbers(grid.rows, grid.length_y) ** 4
    along_x = power.sum(axis=0) * wavenumbers(grid.columns, grid.length_x) ** 4
    allowed = CURVATURE_ERROR**2 * (along_y.sum() + along_x.sum())

    def fewest(curvatures: Array, width: int) -> int:
        periods = wavenumbers(len(curvatures), 2 * np.pi)
        for nodes in node_counts(len(curvatures)):
            if 2 * curvatures @ (periods / (nodes - periods)) ** (2 * width - 4) <= allowed:
                break
        return nodes

    return {width: (fewest(along_y, width), fewest(along_x, width)) for width in NARROW_SPLINES}
