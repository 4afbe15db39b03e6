"""Averages over a measured surface, taken on the Fourier series that the particles really move on."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ensemble.physics.geometry import drift, metric
from ensemble.physics.modes import Array, basis, continuable, squared_wavenumbers
from ensemble.physics.system import Surface

SAMPLES = 1021  # along each axis; a prime, so that the samples do not keep step with the pixels


class SurfaceAverages(NamedTuple):
    area: float  # Z = <√g>
    anisotropy: float  # half the difference of the eigenvalues of <g⁻¹>
    squared_drift: float  # <|b|²> where the particles are
    k2: Array  # of the shells of the slope spectrum
    slopes: Array  # each shell's share of <|∇h|²>


@lru_cache(maxsize=2)
def surface_averages(surface: Surface) -> SurfaceAverages:
    grid, coefficients = surface.grid, surface.coefficients()
    places = np.arange(SAMPLES) / SAMPLES
    along_y = basis(grid.rows, grid.length_y, places * grid.length_y).transpose(0, 2, 1)
    summed = coefficients @ basis(grid.columns, grid.length_x, places * grid.length_x)
    hx, hy, *curvatures = (along_y[j] @ summed[i] for i, j in ((1, 0), (0, 1), (2, 0), (0, 2), (1, 1)))
    g = metric(hx, hy)
    density = np.sqrt(g)

    k2 = squared_wavenumbers(grid)
    slopes = k2 * coefficients**2 * continuable(grid) / (grid.length_x * grid.length_y)
    edges = np.geomspace(min(k2[0, 1], k2[1, 0]) * 0.99, k2.max() * 1.01, 400)
    return SurfaceAverages(
        area=float(density.mean()),
        anisotropy=float(abs(np.average((hx + 1j * hy) ** 2 / g, weights=density))) / 2,
        squared_drift=float(np.average(np.hypot(*drift(hx, hy, *curvatures)) ** 2, weights=density)),
        k2=np.sqrt(edges[1:] * edges[:-1]),
        slopes=np.histogram(k2, edges, weights=slopes)[0],
    )
