"""Averages over a measured surface, taken on the Fourier series that the particles really move on."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ensemble.arrays import Array
from ensemble.physics.brownian import drift, metric
from ensemble.physics.modes import Grid, basis, continuable, squared_wavenumbers, wavenumbers
from ensemble.physics.system import Surface

SAMPLES = 1021  # along each axis; a prime, so that the samples do not keep step with the pixels
SPECTRUM_SAMPLES = 375  # likewise, but quick to transform
SHELLS = 399  # of the slope spectrum; a multiple of `crossover.SHELLS_TOGETHER`
SHELLS_PER_E = 20  # of p², in the spectrum of the conductance


class SurfaceAverages(NamedTuple):
    area: float  # Z = <√g>
    squared_drift: float  # <|b|²> where the particles are
    k2: Array  # of the shells of the slope spectrum
    slopes: Array  # each shell's share of <|∇h|²>


@lru_cache(maxsize=2)
def surface_averages(surface: Surface) -> SurfaceAverages:
    grid, coefficients = surface.grid, surface.coefficients()
    hx, hy, *curvatures = sampled_derivatives(
        grid, coefficients, SAMPLES, [(1, 0), (0, 1), (2, 0), (0, 2), (1, 1)]
    )
    g = metric(hx, hy)
    density = np.sqrt(g)

    k2 = squared_wavenumbers(grid)
    slopes = k2 * coefficients**2 * continuable(grid) / (grid.length_x * grid.length_y)
    edges = np.geomspace(min(k2[0, 1], k2[1, 0]) * 0.99, k2.max() * 1.01, SHELLS + 1)
    return SurfaceAverages(
        area=float(density.mean()),
        squared_drift=float(np.average(np.hypot(*drift(hx, hy, *curvatures)) ** 2, weights=density)),
        k2=np.sqrt(edges[1:] * edges[:-1]),
        slopes=np.histogram(k2, edges, weights=slopes)[0],
    )


@lru_cache(maxsize=2)
def conductance_spectrum(surface: Surface) -> tuple[Array, Array]:
    """Return p² and Σ |a_p·p|²/p² for shells of wavevectors p.

    With a = √g g⁻¹, these are the patterns of the drift by their size.
    """
    hx, hy = sampled_derivatives(surface.grid, surface.coefficients(), SPECTRUM_SAMPLES, [(1, 0), (0, 1)])
    xx, yy, xy = np.fft.fft2(np.array([1 + hy**2, 1 + hx**2, -hx * hy]) / np.sqrt(metric(hx, hy)))
    waves = 2 * np.pi * np.fft.fftfreq(SPECTRUM_SAMPLES, 1 / SPECTRUM_SAMPLES)
    px, py = waves / surface.grid.length_x, waves[:, None] / surface.grid.length_y
    p2 = (px**2 + py**2).ravel()[1:]
    power = (abs(px * xx + py * xy) ** 2 + abs(px * xy + py * yy) ** 2).ravel()[1:] / p2
    shells = (SHELLS_PER_E * np.log(p2 / p2.min())).astype(int)
    sizes = np.bincount(shells)
    return np.bincount(shells, p2)[sizes > 0] / sizes[sizes > 0], np.bincount(shells, power)[sizes > 0]


def sampled_derivatives(
    grid: Grid, coefficients: Array, samples: int, orders: list[tuple[int, int]]
) -> Array:
    """Sample derivatives on an even grid over one period.

    `orders` has those along x and y, up to the third.
    """
    along_y, along_x = _basis(grid.rows, grid.length_y, samples), _basis(grid.columns, grid.length_x, samples)
    summed = coefficients @ along_x[: 1 + max(i for i, _ in orders)]
    return np.array([along_y[j].T @ summed[i] for i, j in orders])


def _basis(sites: int, length: float, samples: int) -> Array:
    """Sample φ and its first three derivatives along one axis."""
    functions = basis(sites, length, np.arange(samples) * length / samples)
    return np.array([*functions, -(wavenumbers(sites, length)[:, None] ** 2) * functions[1]])
