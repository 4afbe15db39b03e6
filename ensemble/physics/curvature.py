"""How sharply a still sheet bends, and what that does to a walk on it."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ensemble.physics.geodesic import gaussian_curvature
from ensemble.physics.geometry import drift, metric
from ensemble.physics.modes import Array, Grid, basis, wavenumbers
from ensemble.physics.relaxation import relaxation
from ensemble.physics.system import Sheet, Surface

SAMPLES = 509  # along each axis; a prime, so that the samples do not keep step with the pixels
SHAPE_ORDERS = (1, 0), (0, 1), (2, 0), (0, 2), (1, 1)


class Bending(NamedTuple):
    """Z = <√g>, and means over where the particles are."""

    area: float
    fall: float  # <(1 + 1/g)/2> - 1/Z, the most that D_proj/D falls from short times to long ones
    squared_drift: float  # <|b|²>
    squared_drift_at_seams: float  # the part of that within a pixel of a seam
    squared_drift_gradient: float  # <|∇b|²>, along the sheet
    squared_curvature: float  # <K²>


def geodesic_bias(sheet: Sheet, hop: float) -> float:
    """2.6 hop <|b|²> Z^-0.7 z/(1 + z) + 0.065 hop² <K²> Z^2.7, with z = (hop <|∇b|²> / 3.5 <|b|²>)^1.8

    The first part is what two looks miss of the drift, and the second what is left of the curvature's effect.
    It is about twice a fit to the exact bias on ridges, egg cartons, bumps and random sheets.
    """
    area, _, drift2, _, gradient2, curvature2 = bending(sheet)
    z = (hop * gradient2 / (3.5 * drift2)) ** 1.8 if drift2 else 0.0
    return 2.6 * hop * drift2 * area**-0.7 * z / (1 + z) + 0.065 * hop**2 * curvature2 * area**2.7


def seam_bias(surface: Surface, hop: float) -> float:
    """0.3 hop <|b|²> near the seams, where the curvature jumps. It is fitted on maps of a few pixels."""
    return 0.3 * hop * bending(Sheet(surface)).squared_drift_at_seams


@lru_cache(maxsize=4)
def bending(sheet: Sheet) -> Bending:
    """A frozen membrane is stood for by one whose every mode has its rms amplitude."""
    parts = [(sheet.surface.grid, sheet.surface.coefficients())] if sheet.surface else []
    if membrane := sheet.membrane:
        spread = relaxation(membrane, np.inf).spread
        parts.append((membrane.grid, spread * np.random.default_rng(0).choice([-1, 1], spread.shape)))
    orders = [(i + di, j + dj) for di, dj in ((0, 0), (1, 0), (0, 1)) for i, j in SHAPE_ORDERS]
    derivatives = np.sum([sampled_derivatives(*part, SAMPLES, orders) for part in parts], axis=0)
    shape, along_x, along_y = np.split(derivatives, 3)
    g, b = metric(*shape[:2]), np.array(drift(*shape))
    nudge = 1e-6 / (1 + abs(shape).max())
    bx, by = ((drift(*shape + nudge * change) - b) / nudge for change in (along_x, along_y))
    gradient2 = bx**2 + by**2 - (shape[0] * bx + shape[1] * by) ** 2 / g
    drift2 = np.sum(b**2, axis=0)
    squares = (
        drift2,
        np.where(_near_seams(sheet.surface), drift2, 0),
        gradient2.sum(axis=0),
        gaussian_curvature(tuple(shape)) ** 2,
    )
    density = np.sqrt(g)
    short_time, *means = (float(np.average(each, weights=density)) for each in ((1 + 1 / g) / 2, *squares))
    area = float(density.mean())
    return Bending(area, short_time - 1 / area, *means)


def _near_seams(surface: Surface | None) -> Array:
    """Which samples are within a pixel of one. The period of the series holds two maps."""
    if not (surface and surface.mirror):
        return np.zeros((SAMPLES, SAMPLES), bool)
    pixels = np.array(surface.heights.shape)[:, None]
    reach = np.maximum(1, pixels / SAMPLES)  # on a large map, the samples are further apart than that
    near_y, near_x = (2 * pixels * np.arange(SAMPLES) / SAMPLES + 0.5 + reach) % pixels < 2 * reach
    return near_y[:, None] | near_x


def sampled_derivatives(
    grid: Grid, coefficients: Array, samples: int, orders: list[tuple[int, int]]
) -> Array:
    """Of these orders along x and y, up to the third, on an even grid over one period."""
    along_y, along_x = _basis(grid.rows, grid.length_y, samples), _basis(grid.columns, grid.length_x, samples)
    summed = coefficients @ along_x[: 1 + max(i for i, _ in orders)]
    return np.array([along_y[j].T @ summed[i] for i, j in orders])


def _basis(sites: int, length: float, samples: int) -> Array:
    """φ and its first three derivatives."""
    functions = basis(sites, length, np.arange(samples) * length / samples)
    return np.array([*functions, -(wavenumbers(sites, length)[:, None] ** 2) * functions[1]])
