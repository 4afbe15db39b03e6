"""The local kernels of `stepper/fields.py`: values at points from the nodes of a transform."""

import numpy as np

from ensemble.physics.modes import Array
from ensemble.stepper.compiled.jit import kernel
from ensemble.stepper.compiled.lanes import Vector, load, splat, store, total
from ensemble.stepper.fields import SPLINE_POLYNOMIALS, SPLINE_WIDTH
from ensemble.stepper.noise import LANES
from ensemble.stepper.transform import HALO

_PIECES = np.pad(SPLINE_POLYNOMIALS[0], [(0, 0), (0, LANES - SPLINE_WIDTH)]).astype(np.float32)


@kernel
def locate(point: float, cells: int, length: float) -> tuple[int, float]:
    """The periodic cell and the fraction of it. A point that blew up must not index out of bounds."""
    turns = point / length
    scaled = (turns - np.floor(turns)) * cells
    if not 0 <= scaled < cells:
        scaled = 0.0
    return int(scaled), scaled - int(scaled)


@kernel
def _spline_weights(fraction: float, scale: float) -> tuple[Vector, Vector, Vector]:
    """B, B' and B'' for the twelve nodes, by Horner's rule."""
    value = slope = half_curvature = splat(0)
    for power in range(SPLINE_WIDTH - 1, -1, -1):
        half_curvature, slope = half_curvature * fraction + slope, slope * fraction + value
        value = value * fraction + load(_PIECES, power * LANES)
    return value, slope * scale, half_curvature * (2 * scale * scale)


@kernel
def spline_values(
    nodes: Array, size: tuple[float, float], points: Array, scratch: Array, values: Array
) -> None:
    """Σ_j B(y - j) Σ_i B(x - i) nodes[j, i] and its derivatives"""
    rows, columns, stride = nodes.shape[1] - HALO, nodes.shape[2] - HALO, nodes.shape[2]
    for point in range(points.shape[1]):
        column, fraction_x = locate(points[0, point], columns, size[0])
        row, fraction_y = locate(points[1, point], rows, size[1])
        for order, weights in enumerate(_spline_weights(fraction_y, rows / size[1])):
            store(scratch, order * LANES, weights)
        # Subtracting the local height keeps the weights' rounding out of the derivatives.
        level = nodes[0, row + SPLINE_WIDTH // 2, column + SPLINE_WIDTH // 2]
        y0 = y1 = y2 = splat(0)
        for j in range(SPLINE_WIDTH):
            line = load(nodes, (row + j) * stride + column) - level
            y0, y1, y2 = y0 + scratch[0, j] * line, y1 + scratch[1, j] * line, y2 + scratch[2, j] * line
        x0, x1, x2 = _spline_weights(fraction_x, columns / size[0])
        values[0, point] = total(y0 * x0) + level
        values[1, point], values[2, point] = total(y0 * x1), total(y1 * x0)
        values[3, point], values[4, point], values[5, point] = total(y0 * x2), total(y2 * x0), total(y1 * x1)


@kernel
def bilinear_values(nodes: Array, size: tuple[float, float], points: Array, values: Array) -> None:
    """(1 - ν) [(1 - μ) f₀₀ + μ f₁₀] + ν [(1 - μ) f₀₁ + μ f₁₁] for each field f"""
    for point in range(points.shape[1]):
        i, u = locate(points[0, point], nodes.shape[2] - HALO, size[0])
        j, v = locate(points[1, point], nodes.shape[1] - HALO, size[1])
        for field in range(len(nodes)):
            below = (1 - u) * nodes[field, j, i] + u * nodes[field, j, i + 1]
            above = (1 - u) * nodes[field, j + 1, i] + u * nodes[field, j + 1, i + 1]
            values[field, point] = (1 - v) * below + v * above
